"""What the adapter of a new array library must supply, where the standard's own calls do not serve."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ._arrays import Array, DType
from ._memory import host_memory

# The frameworks raise their own kinds of RuntimeError.
_OUT_OF_MEMORY = (
    "out of memory",
    "RESOURCE_EXHAUSTED",
    "can't allocate memory",
    "Unable to allocate",
    "USM allocation failed",
)


class Essentials:
    """Arrays, devices and types. An adapter that gets these right gives right results."""

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp

    def adopt(self, array: Array) -> Array:
        """A user's array in the form that the library computes with, without a copy."""
        return array

    def device(self, array: Array) -> Any:
        """The device on which to create arrays that will meet this one."""
        return array.device

    def asarray(self, values: Any, like: Array, dtype: DType = None) -> Array:
        """Host values on the device of `like`."""
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def place(self, values: np.ndarray, device: str | None) -> Array:
        """Host values on a device named as on a command line."""
        if device not in (None, "cpu"):
            raise ValueError(f"{self.name} has no device {device!r}; use cpu.")
        return self.xp.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        return np.from_dlpack(array, device="cpu")

    def synchronize(self, array: Array) -> None:
        """Wait until the array has been computed."""

    def widest_float(self, like: Array) -> DType:
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device(like), kind="real floating")
        return floats.get("float64", self.xp.float32)

    def float_type(self, array: Array) -> DType:
        """The type to compute in: float32 if it holds every value, and None for data that is not real."""
        xp = self.xp
        if xp.isdtype(array.dtype, "bool"):
            return xp.float32
        if xp.isdtype(array.dtype, "integral"):
            return xp.float32 if xp.iinfo(array.dtype).bits <= 16 else self.widest_float(array)
        if xp.isdtype(array.dtype, "real floating"):
            return xp.float32 if xp.finfo(array.dtype).bits <= 32 else xp.float64
        return None

    def holds_integers(self, array: Array) -> bool:
        return self.xp.isdtype(array.dtype, "integral")

    def memory(self, like: Array) -> int:
        """The bytes that the device of `like` can hold."""
        return host_memory()

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY)

    def computing(self, like: Array, shape: tuple[int, ...]) -> AbstractContextManager[Any]:
        """The context of a whole computation on data of this shape: full precision, and thread settings."""
        # Non-finite values are found from the results and reported with their place.
        return np.errstate(all="ignore")

    def on_device(self, like: Array) -> AbstractContextManager[Any]:
        """What any operation on this array needs. `computing` includes it."""
        return nullcontext()

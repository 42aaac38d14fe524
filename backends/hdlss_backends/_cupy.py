"""CuPy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from ._arrays import Array
from ._numpy import NUMPY
from ._settings import SharedSetting
from ._standard import Backend, amended
from .tuned.cutoffs import ByDigits, BySorting
from .tuned.triton_forms.on_cupy import OnCupy

_DEFAULT_COMPUTE_TYPE, _PEDANTIC_COMPUTE_TYPE = 1, 2


@contextmanager
def _exact_float32_products() -> Iterator[None]:
    """CUPY_TF32=1 makes TF32 the type of every float32 product in the process."""
    before = cupy._core.get_compute_type(np.float32)
    try:
        if before != _PEDANTIC_COMPUTE_TYPE:
            cupy._core.set_compute_type(np.float32, _DEFAULT_COMPUTE_TYPE)
        yield
    finally:
        cupy._core.set_compute_type(np.float32, before)


_PRECISION = SharedSetting(_exact_float32_products)


def _vecdot(first: Array, second: Array) -> Array:
    """As a sum, where the emulation makes a batch of 1 x 1 products."""
    return (first * second).sum(axis=-1)


class CupyBackend(Backend):
    forms = (OnCupy(), ByDigits(), BySorting())

    def place(self, values: np.ndarray, device: str | None) -> Array:
        kind, _, index = (device or "cuda").partition(":")
        if kind not in ("cuda", "gpu"):
            raise ValueError(f"cupy has no device {device!r}; use cuda or cuda:N.")
        with cupy.cuda.Device(int(index or 0)):
            return cupy.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        with self.on_device(array):
            values = cupy.asnumpy(array)
        return values.astype(np.float32) if values.dtype.name == "bfloat16" else values

    def synchronize(self, array: Array) -> None:
        array.device.synchronize()

    def widest_float(self, like: Array) -> Any:
        return cupy.float64

    def hardware(self, like: Array) -> str:
        return cupy.cuda.runtime.getDeviceProperties(like.device.id)["name"].decode()

    def memory(self, like: Array) -> int:
        with self.on_device(like):
            return cupy.get_default_memory_pool().get_limit() or like.device.mem_info[1]

    def free_memory(self, like: Array) -> int:
        with self.on_device(like):
            pool = cupy.get_default_memory_pool()
            # The driver counts the pool's idle blocks as taken.
            return min(like.device.mem_info[0] + pool.free_bytes(), self.memory(like) - pool.used_bytes())

    def float_type(self, array: Array) -> Any:
        return NUMPY.float_type(array)

    def holds_integers(self, array: Array) -> bool:
        return NUMPY.holds_integers(array)

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        with self.on_device(like):
            return self.xp.asarray(values, dtype=dtype)

    def pinned(self, n_bytes: int, like: Array) -> np.ndarray | None:
        with self.on_device(like):
            return cupyx.empty_pinned(n_bytes, np.uint8)

    def sent(self, staged: np.ndarray, like: Array) -> tuple[Array, Callable[[], Any]]:
        with self.on_device(like):
            stream = cupy.cuda.get_current_stream()
            array = cupy.empty(staged.shape, staged.dtype)
            array.set(staged, stream)
            return array, stream.record().synchronize

    def linalg(self, name: str, *arrays: Array) -> Any:
        if not name.startswith("eig") or arrays[0].ndim == 2 or arrays[0].dtype != cupy.float32:
            return super().linalg(name, *arrays)
        # A stack is solved by Jacobi's method, which in float32 leaves errors of 7e-5 at 200 rows.
        found = super().linalg(name, arrays[0].astype(cupy.float64))
        return (
            found.astype(cupy.float32) if name == "eigvalsh" else tuple(a.astype(cupy.float32) for a in found)
        )

    def on_device(self, like: Array) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(like.device.id)

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        # Without the error state, a solver that fails returns garbage silently.
        with self.on_device(like), cupyx.errstate(linalg="raise"), _PRECISION.hold():
            yield

    def _count(self, indices: Array, size: int) -> Array:
        return cupy.bincount(indices, minlength=size)


CUPY = CupyBackend("cupy", amended(array_api_compat.cupy, clip=cupy.clip, sign=cupy.sign, vecdot=_vecdot))

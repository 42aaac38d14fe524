"""MLX, for Apple's GPUs. Its arrays have no device: all of them live in one memory."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import mlx.core as mx
import numpy as np

from ._arrays import Array
from ._standard import Backend, amended


def _without(keyword: str, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given, **named: function(
        *given, **{key: value for key, value in named.items() if key != keyword}
    )


class MlxBackend(Backend):
    indexes_by_masks = False

    def device(self, array: Array) -> Any:
        return None

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        values = np.asarray(values)
        return mx.array(np.array(values, values.dtype.newbyteorder("="), order="C"), dtype)

    def place(self, values: np.ndarray, device: str | None) -> Array:
        if device is not None:
            mx.set_default_device(getattr(mx, device))
        return mx.array(values)

    def to_host(self, array: Array) -> np.ndarray:
        return np.array(mx.stop_gradient(array.astype(mx.float32) if array.dtype == mx.bfloat16 else array))

    def synchronize(self, array: Array) -> None:
        mx.eval(array)

    def hardware(self, like: Array) -> str:
        return str(mx.device_info().get("device_name", super().hardware(like)))

    def evaluate(self, *arrays: dict[str, Array]) -> None:
        mx.eval(*arrays)

    def free_memory(self, like: Array) -> int:
        return self.memory(like) - mx.get_active_memory()

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        with super().computing(like, shape), ExitStack() as stack:
            # MLX multiplies in TF32 where the hardware has it. Older versions have no switch at run time.
            if hasattr(mx, "config"):
                stack.enter_context(mx.config.scoped_update(MLX_ENABLE_TF32=0))
            yield

    def widest_float(self, like: Array) -> Any:
        return mx.float64 if like.dtype == mx.float64 else mx.float32

    def tracks_gradient(self, array: Array) -> bool:
        # An array does not show whether it is inside `mx.grad`.
        return True

    def stop_gradient(self, array: Array) -> Array:
        return mx.stop_gradient(array)

    def linalg(self, name: str, *arrays: Array) -> Any:
        return getattr(mx.linalg, name)(*arrays, stream=mx.cpu)


MLX = MlxBackend(
    "mlx",
    amended(
        mx,
        **{
            name: _without("device", getattr(mx, name))
            for name in ("arange", "asarray", "eye", "ones", "zeros")
        },
        **{name: _without("stable", getattr(mx, name)) for name in ("sort", "argsort")},
        astype=_without("copy", mx.astype),
        vecdot=lambda first, second: mx.sum(first * second, axis=-1),  # its own does not broadcast
        bool=mx.bool_,
        linalg=SimpleNamespace(diagonal=lambda matrix: mx.diagonal(matrix, axis1=-2, axis2=-1)),
    ),
)

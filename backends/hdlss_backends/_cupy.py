"""CuPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from ._blocks import Array
from ._selection import cutoff_by_sorting
from ._standard import Backend, amended


class CupyBackend(Backend):
    def place(self, values: np.ndarray, device: str | None) -> Array:
        kind, _, index = (device or "cuda").partition(":")
        if kind not in ("cuda", "gpu"):
            raise ValueError(f"cupy has no device {device!r}; use cuda or cuda:N.")
        with cupy.cuda.Device(int(index or 0)):
            return cupy.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def synchronize(self, array: Array) -> None:
        array.device.synchronize()

    def widest_float(self, like: Array) -> Any:
        return cupy.float64

    def memory(self, like: Array) -> int:
        return like.device.mem_info[1]

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        # Without the error state, a solver that fails returns garbage silently.
        with cupy.cuda.Device(like.device.id), cupyx.errstate(linalg="raise"):
            yield

    def _mass_cutoff(self, values: Array, mass: Array) -> Array:
        return cutoff_by_sorting(self.xp, values, mass, cupy.float64)

    def _count(self, indices: Array, size: int) -> Array:
        return cupy.bincount(indices, minlength=size)


CUPY = CupyBackend("cupy", amended(array_api_compat.cupy, clip=cupy.clip))

"""Steps of a coding that tuned forms know, and so can take without a copy of the block."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Array, DType
from ._registry import backend_of


def _as_float32(code: float) -> float:
    return float(np.float32(code)) if abs(code) <= float(np.finfo(np.float32).max) else code


@dataclass(frozen=True)
class GapCode:
    """A step that puts NaN for `code`."""

    code: float

    def _matches(self, floats: Array) -> Array:
        # A float is compared in its own type, which rounds the code as it rounded the data. Float64 data
        # may have been float32 before, as are some columns of a mixed frame.
        found = floats == self.code
        narrow = backend_of(floats).constant(_as_float32, self.code)
        return found | (floats == narrow) if narrow != self.code and "64" in str(floats.dtype) else found

    def __call__(self, stored: Array, dtype: DType) -> Array:
        backend = backend_of(stored)
        values = backend.xp.astype(stored, dtype, copy=False)
        is_integer = backend.holds_integers(stored)
        if is_integer and isinstance(stored, np.ndarray):  # `values` is a copy already
            code = int(self.code) if self.code.is_integer() else self.code
            np.copyto(values, np.nan, where=stored == code)
            return values
        return backend.xp.where(self._matches(values if is_integer else stored), backend.xp.nan, values)

    def on_sparse(self, matrix: Any) -> Any:
        """Return the matrix, or None if it has gaps and so must be made dense."""
        return None if self.code == 0 or self._matches(matrix.data).any() else matrix


@dataclass(frozen=True)
class TakeRows:
    """A step that keeps these rows, in this order."""

    rows: tuple[int, ...]

    @functools.cached_property
    def positions(self) -> np.ndarray:
        return np.array(self.rows)

    def __call__(self, stored: Array, dtype: DType) -> Array:
        if isinstance(stored, np.ndarray):
            return stored[..., self.positions, :]
        backend = backend_of(stored)
        return backend.xp.take(stored, backend.asarray(self.rows, stored), axis=stored.ndim - 2)

    def on_sparse(self, matrix: Any) -> Any:
        return matrix[self.positions]

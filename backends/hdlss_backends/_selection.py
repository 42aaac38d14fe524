"""Ways to find the smallest of the largest values whose sum reaches a given mass.

Each takes non-negative `values` (..., d) and `mass` (..., 1), and returns the cutoff (..., 1).
The cutoff is zero when all the values together fall short.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._blocks import Array

_SHORT_ROW = 8192
_SAMPLE_SIZE = 2048


def cutoff_by_sorting(xp: Any, values: Array, mass: Array, sum_dtype: Any) -> Array:
    descending = xp.flip(xp.sort(values, axis=-1, stable=False), axis=-1)
    reached = xp.cumulative_sum(descending, axis=-1, dtype=sum_dtype) >= mass
    return xp.max(xp.where(reached, descending, xp.zeros_like(mass)), axis=-1, keepdims=True)


def cutoff_by_bisection(xp: Any, values: Array, mass: Array, iterate: Callable[..., Any]) -> Array:
    """Uses only sums, so it needs no float64 and leaves a sharded array where it is."""
    eps = float(xp.finfo(values.dtype).eps)
    zero = xp.zeros_like(mass)

    def reaches(level: Array) -> Array:
        return xp.sum(xp.where(values >= level, values, zero), axis=-1, keepdims=True) >= mass

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = xp.sqrt(low) * xp.sqrt(high)
        enough = reaches(middle)
        return xp.where(enough, middle, low), xp.where(enough, high, middle)

    largest = xp.max(values, axis=-1, keepdims=True)
    low, _ = iterate(halve, (largest * eps**3, largest * 2), 8 - round(math.log2(eps)))
    cutoff = xp.min(xp.where(values >= low, values, largest), axis=-1, keepdims=True)
    return xp.where(reaches(low), cutoff, zero)


def cutoff_by_sampling(values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Sorts only the values above a floor, which is lowered through a sample until they suffice."""
    length = values.shape[-1]
    if length <= _SHORT_ROW:
        return cutoff_by_sorting(np, values, mass, np.float64)
    cutoffs = np.zeros_like(mass)
    for index in np.ndindex(values.shape[:-1]):
        row = values[index]
        sample = np.sort(row[:: length // _SAMPLE_SIZE])
        for floor in (sample[-len(sample) // 64], sample[-len(sample) // 8], sample[len(sample) // 2], 0):
            candidates = np.compress(row >= floor, row)
            if candidates.sum(dtype=np.float64) >= mass[index][0]:
                cutoffs[index] = cutoff_by_sorting(np, candidates, mass[index], np.float64)
                break
    return cutoffs

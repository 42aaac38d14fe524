"""Ways to find the smallest of the largest values whose sum reaches a given mass.

A cutoff function takes non-negative `values` (..., d) and positive `mass` (..., 1), and returns the
cutoff (..., 1). That is zero when all the values together fall short.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array

_SAMPLE_SIZE = 2048
N_DIGITS = 2**16


def cutoff_by_sorting(xp: Any, values: Array, mass: Array, sum_dtype: Any) -> Array:
    descending = xp.flip(xp.sort(values, axis=-1, stable=False), axis=-1)
    totals = xp.cumulative_sum(descending, axis=-1, dtype=sum_dtype)
    short = xp.sum(totals < mass, axis=-1, keepdims=True)
    last = xp.take_along_axis(descending, xp.clip(short, 0, values.shape[-1] - 1), axis=-1)
    return xp.where(short < values.shape[-1], last, xp.zeros_like(mass))


def cutoff_by_digits(xp: Any, values: Array, mass: Array) -> Array:
    """Radix selection, for libraries with NumPy's `view` and `add.at`. It reads nothing back from a device.

    Non-negative floats are ordered as their bits are. Each round sums the values that share the cutoff's
    digits so far by their next 16 bits, and so finds its next digit.
    """
    stack = values.shape[:-1]
    n_places = values.dtype.itemsize // 2
    digits = xp.reshape(xp.ascontiguousarray(values).view(np.uint16), (*values.shape, n_places))
    # Bins run from the largest digit down, and each row has its own.
    size = math.prod(stack) * N_DIGITS
    found = list[Array]()
    last_bins = xp.reshape(xp.arange(N_DIGITS - 1, size, N_DIGITS, dtype=np.int32), (*stack, 1))
    for place in reversed(range(n_places)):  # little-endian
        totals = xp.zeros(size, dtype=np.float64)
        xp.add.at(totals, last_bins - digits[..., place], values)
        above = xp.cumulative_sum(xp.reshape(totals, (*stack, N_DIGITS))[..., :-1], axis=-1)
        enough = above >= mass
        found.insert(0, xp.sum(enough, axis=-1, keepdims=True, dtype=np.uint16))
        if place:
            mass = mass - xp.max(xp.where(enough, 0.0, above), axis=-1, keepdims=True)
            values = xp.multiply(values, digits[..., place] == found[0], dtype=np.float64)
    return xp.concat(found, axis=-1).view(f"f{2 * n_places}")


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


def keep_mass_by_sampling(row: np.ndarray, mass: np.ndarray, tolerance: float) -> None:
    """Zero in place the entries of one row whose squares are below the cutoff by more than `tolerance`.

    It sorts only the entries above a floor, which is lowered through a sample until they suffice.
    """
    sample = np.sort(np.abs(row[:: len(row) // _SAMPLE_SIZE]))
    for floor in (sample[-len(sample) // 64], sample[-len(sample) // 8], sample[len(sample) // 2], 0):
        places = np.flatnonzero((row >= floor) | (row <= -floor))
        squares = row[places] ** 2
        level = cutoff_by_sorting(np, squares, mass, np.float64) * (1 - tolerance)
        if floor == 0 or level > floor**2:
            places = places[squares >= level]
            kept = row[places]
            row.fill(0)
            row[places] = kept
            return

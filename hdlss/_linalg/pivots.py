"""Quantiles of the laws behind the intervals. Tables are made on the host, and read on the data's device."""

import functools
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of

from .vectors import look_up, positions

# Rows run over 1 / (the denominator's degrees of freedom), from 0 to 1/2, and are densest near 0.
_ROWS = 65
_LARGEST_INVERSE = 0.5
_LOGIT_REACH = 16.0


class Bounds(NamedTuple):
    low: Array
    high: Array


@functools.lru_cache(maxsize=16)
def _table(degrees: int, level: float, n_rows: int) -> np.ndarray:
    """For each way to share the tails of F(degrees, .): log low, log high, and the log ratio of densities."""
    from scipy import special

    logits = np.linspace(-_LOGIT_REACH, _LOGIT_REACH, 8193 if n_rows == 1 else 513)
    lower = (1 - level) * special.expit(logits)
    upper = (1 - level) * special.expit(-logits)
    rows = []
    for inverse in _LARGEST_INVERSE * np.linspace(0, 1, n_rows) ** 2:
        if inverse == 0:
            ends = np.stack(
                [special.gammaincinv(degrees / 2, lower), special.gammainccinv(degrees / 2, upper)]
            )
            ends *= 2 / degrees
            decay = degrees * ends / 2
        else:
            other = 1 / inverse
            ends = np.stack([special.fdtri(degrees, other, lower), 1 / special.fdtri(other, degrees, upper)])
            decay = (degrees + other) / 2 * np.log1p(degrees * ends * inverse)
        log_density = (degrees / 2 - 1) * np.log(ends) - decay
        rows.append([*np.log(ends), log_density[0] - log_density[1]])
    return np.moveaxis(np.array(rows), 1, 0)


def f_bounds(
    degrees: int, level: float, odds: Array, inverse_degrees: Array | None, shortest: bool
) -> Bounds:
    """Bounds that hold F(degrees, 1 / inverse_degrees) with probability `level`; None means chi-squared.

    They have equal tails, or if `shortest` they minimise odds / (low + odds) - odds / (high + odds).
    """
    backend = backend_of(odds)
    xp = backend.xp
    host_table = _table(degrees, level, 1 if inverse_degrees is None else _ROWS)
    width = host_table.shape[-1]
    tables = [backend.asarray(part.ravel(), odds, odds.dtype) for part in host_table]
    column = xp.zeros_like(odds, dtype=positions(1, odds).dtype)
    if inverse_degrees is not None:
        place = xp.clip(inverse_degrees / _LARGEST_INVERSE, 0.0, 1.0) * (_ROWS - 1) ** 2
        row = xp.clip(xp.astype(xp.sqrt(backend.stop_gradient(place)), column.dtype), 0, _ROWS - 2)
        row_share = (place - xp.astype(row**2, place.dtype)) / xp.astype(2 * row + 1, place.dtype)

    def entries(column: Array) -> list[Array]:
        if inverse_degrees is None:
            return [look_up(table, column) for table in tables]
        index = row * width + column
        return [(1 - row_share) * look_up(t, index) + row_share * look_up(t, index + width) for t in tables]

    def slope(log_low: Array, log_high: Array, log_densities: Array) -> Array:
        # Zero at the shortest interval, where density * (bound + odds)^2 is the same at both ends.
        return log_densities + 2 * xp.log((xp.exp(log_low) + odds) / (xp.exp(log_high) + odds))

    if not shortest:
        log_low, log_high, _ = entries(column + width // 2)
        return Bounds(xp.exp(log_low), xp.exp(log_high))
    for power in range((width - 1).bit_length() - 2, -1, -1):
        column = xp.where(slope(*entries(column + 2**power)) < 0, column + 2**power, column)
    left = entries(column)
    right = entries(column + 1)
    share = xp.clip(-slope(*left) / xp.clip(slope(*right) - slope(*left), 1e-12, None), 0.0, 1.0)
    return Bounds(*(xp.exp(left[end] + share * (right[end] - left[end])) for end in range(2)))


@functools.lru_cache(maxsize=64)
def root_product_bounds(first_degrees: int, second_degrees: int, level: float) -> Bounds:
    """Equal-tailed bounds for the root of a product of two independent chi-squared means."""
    from scipy import optimize, special

    # The trapezoid rule on the logit scale converges fast, also in the tails.
    logits = np.linspace(-36, 36, 1441)
    weights = special.expit(logits) * special.expit(-logits)
    first = special.chdtri(first_degrees, special.expit(logits)) / first_degrees

    def quantile(probability: float) -> float:
        def excess(log_bound: float) -> float:
            below = special.chdtr(second_degrees, second_degrees * np.exp(2 * log_bound) / first)
            return float(np.average(below, weights=weights)) - probability

        return float(np.exp(optimize.brentq(excess, -50, 10, xtol=1e-13)))

    return Bounds(quantile((1 - level) / 2), quantile((1 + level) / 2))

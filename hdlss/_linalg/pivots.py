"""Quantiles of the laws behind the intervals. Tables are made on the host, and read on the data's device."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of

from .vectors import epsilon, look_up, positions

_TERMS = 24  # of each Chebyshev series, which give a quantile to about seven digits
_MOST_VARIANCE = 4.0  # The degrees of freedom are at least its inverse.
_LOGIT_REACH = 16.0


class Bounds(NamedTuple):
    low: Array
    high: Array


@functools.lru_cache(maxsize=64)
def _series(probability: float, degrees: int) -> np.ndarray:
    """Return the Chebyshev coefficients of a log quantile of F, in the two coordinates of `f_quantile`."""
    from scipy.special import fdtri

    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    places = (1 + np.cos(angles)) / 2
    first = degrees / (_MOST_VARIANCE * degrees) ** places
    second = degrees / np.expm1(places * math.log1p(degrees))
    cosines = np.cos(np.outer(np.arange(_TERMS), angles)) * np.r_[1, [2] * (_TERMS - 1)][:, None] / _TERMS
    return cosines @ np.log(fdtri(first[:, None], second, probability)) @ cosines.T


def _chebyshev(places: Array) -> Array:
    """Return the polynomials (..., terms) at places (..., 1) from 0 to 1."""
    xp = backend_of(places).xp
    inside = 1 - 2 * epsilon(places)  # At the ends, the angle has no derivative.
    return xp.cos(xp.acos(xp.clip(2 * places - 1, -inside, inside)) * positions(_TERMS, places, places.dtype))


def f_quantile(probability: float, degrees: int, first: Array, second: Array | None = None) -> Array:
    """Return a quantile (..., 1) of F with 1 / `first` and 1 / `second` degrees of freedom.

    `first` is at least 1 / `degrees`, and `second` at most 1. Without `second` it is the mean of squared
    normals. It is a series, so that it can be traced and differentiated.
    """
    backend = backend_of(first)
    xp = backend.xp
    second = xp.zeros_like(first) if second is None else second
    rows = _chebyshev(xp.log(first * degrees) / math.log(_MOST_VARIANCE * degrees))
    columns = _chebyshev(xp.log1p(second * degrees) / math.log1p(degrees))
    series = backend.asarray(_series(probability, degrees), first, first.dtype)
    return xp.exp(xp.sum(rows[..., None] * series * columns[..., None, :], axis=(-2, -1)))[..., None]


@functools.lru_cache(maxsize=16)
def _table(degrees: int, level: float) -> np.ndarray:
    """For each way to share the tails of a mean of squared normals: log low, log high, and the log ratio of
    their densities.
    """
    from scipy import special

    logits = np.linspace(-_LOGIT_REACH, _LOGIT_REACH, 8193)
    lower = special.gammaincinv(degrees / 2, (1 - level) * special.expit(logits))
    upper = special.gammainccinv(degrees / 2, (1 - level) * special.expit(-logits))
    ends = np.stack([lower, upper]) * 2 / degrees
    log_density = (degrees / 2 - 1) * np.log(ends) - degrees * ends / 2
    return np.array([*np.log(ends), log_density[0] - log_density[1]])


def chi_squared_bounds(degrees: int, level: float, odds: Array, shortest: bool) -> Bounds:
    """Bounds that hold a chi-squared variable over its `degrees` with probability `level`.

    They have equal tails, or if `shortest` they minimise odds / (low + odds) - odds / (high + odds).
    """
    backend = backend_of(odds)
    xp = backend.xp
    tables = [backend.asarray(part, odds, odds.dtype) for part in _table(degrees, level)]
    width = tables[0].shape[0]
    column = xp.zeros_like(odds, dtype=positions(1, odds).dtype)

    def entries(column: Array) -> list[Array]:
        return [look_up(table, column) for table in tables]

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

"""Adjustments of many p-values, along the last axis. What was not `tested` has p = 1, and does not count."""

import math

from hdlss_backends import Array, backend_of

from .vectors import count_true, positions


def qvalues(pvalues: Array, tested: Array) -> Array:
    """Benjamini and Hochberg's, which bound the expected share of false findings."""
    backend = backend_of(pvalues)
    xp = backend.xp
    order = xp.argsort(-pvalues, axis=-1, stable=False)
    ranks = pvalues.shape[-1] - positions(pvalues.shape[-1], pvalues, pvalues.dtype)
    count = count_true(tested, pvalues.dtype)
    scaled = xp.where(ranks <= count, xp.take_along_axis(pvalues, order, axis=-1) * (count / ranks), 1.0)
    return backend.unsorted(backend.running_minimum(scaled), order)


def holm(pvalues: Array, tested: Array) -> Array:
    """Holm's, which bound the chance of any false finding."""
    backend = backend_of(pvalues)
    xp = backend.xp
    order = xp.argsort(pvalues, axis=-1, stable=False)
    remaining = count_true(tested, pvalues.dtype) - positions(pvalues.shape[-1], pvalues, pvalues.dtype)
    scaled = xp.take_along_axis(pvalues, order, axis=-1) * xp.clip(remaining, 1.0, None)
    return backend.unsorted(xp.clip(-backend.running_minimum(-scaled), None, 1.0), order)


def count_reaching(statistics: Array, null: Array) -> Array:
    """Return, for each statistic (..., d), how many of `null` (..., count) are as large, up to rounding."""
    xp = backend_of(null).xp
    n_problems = math.prod(null.shape[:-1])
    ascending = xp.reshape(xp.sort(null, axis=-1, stable=False), (n_problems, -1))
    lowered = xp.reshape(statistics * (1 - 1e-5), (n_problems, -1))
    below = [xp.searchsorted(ascending[row, :], lowered[row, :]) for row in range(n_problems)]
    return null.shape[-1] - xp.reshape(xp.astype(xp.stack(below), null.dtype), statistics.shape)

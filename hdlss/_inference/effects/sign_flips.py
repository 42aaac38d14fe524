"""The test of a whole effect on a Gram matrix: its statistic, and its p-value by flipping signs."""

import math
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of

from ..._linalg.vectors import median, trace
from ..resampling import Resamples, entries_at_once, null_distribution, rank_among
from .either_way import away_and_along, has_own_clusters, larger_score, normal_scores
from .layout import Layout
from .manova_statistics import (
    Regression,
    Statistic,
    decorrelated,
    explained_share,
    least_favorable,
    small_ridge,
    spectrum_of,
    sum_of_squares,
)
from .units import Samples, Subjects

_ENTRIES_AT_ONCE = 2**20  # of the sign patterns in hand: enough for BLAS to reach its speed


class Flipped(NamedTuple):
    """The statistics are in the unit of the Gram matrix, except the scores of `"auto"`, which have none."""

    statistic: Array  # (..., 1)
    null_distribution: Array  # (..., count)
    pvalue: Array  # (..., 1)
    r_squared: Array  # (..., 1)


def _quadratic_forms(terms: Array, signs: Resamples) -> Array:
    """Return s' W s, (..., count), for each pattern s."""
    backend = backend_of(terms)
    xp = backend.xp
    stack = terms.shape[:-2]
    n_units = terms.shape[-1]
    of_diagonal = trace(terms)
    entries = entries_at_once(_ENTRIES_AT_ONCE, terms)

    if 2 * math.prod(stack) <= n_units:

        def directly(patterns: Array) -> Array:
            flips = xp.astype(patterns, terms.dtype)
            return xp.vecdot(flips @ terms, flips)

        at_once = max(16, entries // (math.prod(stack) * n_units))
        return null_distribution(of_diagonal, signs, directly, at_once)

    # For a tall stack, one product with the pairs of signs takes half the operations.
    first, second = np.triu_indices(n_units, 1)
    flat = xp.reshape(terms + terms.mT, (-1, n_units * n_units))
    of_pairs = backend.take_columns(flat, first * n_units + second)

    def by_pairs(patterns: Array) -> Array:
        products = backend.take_columns(patterns, first) * backend.take_columns(patterns, second)
        return of_diagonal + xp.reshape(of_pairs @ xp.astype(products, terms.dtype).mT, (*stack, -1))

    return null_distribution(of_diagonal, signs, by_pairs, max(16, entries // len(first)))


def regression_of(gram: Array, covariates: np.ndarray, effect: np.ndarray) -> Regression:
    """Put the designs beside the Gram matrix, in its type and on its device."""
    backend = backend_of(gram)
    return Regression(
        gram, backend.asarray(covariates, gram, gram.dtype), backend.asarray(effect, gram, gram.dtype)
    )


def _flipped(statistic: Statistic, signs: Resamples, r_squared: Array) -> Flipped:
    null = _quadratic_forms(statistic.terms, signs)
    return Flipped(statistic.value, null, rank_among(statistic.value, null, signs, statistic.size), r_squared)


def flip_signs(gram: Array, root: Array | None, layout: Layout, kind: str, rounding: float) -> Flipped:
    """Test an effect on an unweighted Gram matrix (..., n, n).

    `root` (..., 1, n) holds the roots of any given weights. `rounding` is the relative error of the type in
    which the Gram matrix was summed.
    """
    xp = backend_of(gram).xp
    units = layout.units
    signs = layout.signs
    regression = regression_of(gram, layout.effect.null, layout.effect.columns)
    if root is not None:
        root = xp.astype(root, gram.dtype)
        # The scale of the weights sets only the statistic's unit. It is that of the median sample, except in
        # sums of squares with subjects, whose unit is that of the weighted covariance.
        if kind != "sum_of_squares" or not isinstance(units, Subjects):
            root = root * xp.sqrt(median(root**-2))
        regression = regression.times(Samples(root.shape[-1]), root.mT)

    r_squared = explained_share(regression)[..., None]
    if kind == "sum_of_squares":
        return _flipped(sum_of_squares(regression, units), signs, r_squared)

    resolution = rounding**0.75
    values = spectrum_of(regression, resolution)
    as_given = regression, units, values
    if isinstance(units, Subjects):
        regression = decorrelated(regression, units, values)
        values = spectrum_of(regression, resolution)
    if kind == "lfd":
        return _flipped(least_favorable(regression, units, values, small_ridge(values)), signs, r_squared)

    both = away_and_along(regression, units, values)
    drawn = xp.concat([both.value, _quadratic_forms(both.terms, signs)], axis=-1)
    scores = larger_score(normal_scores(drawn, both.terms), has_own_clusters(*as_given))
    observed = scores[..., :1]
    null = scores[..., 1:]
    return Flipped(observed, null, rank_among(observed, null, signs, 1.0), r_squared)

"""The test of a whole effect on a Gram matrix: its statistic, and its p-value by flipping signs."""

import math
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, spans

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
_MANY_UNITS, _BLOCKS = 400, 6
_FLOAT64_ROUNDING = 1e-10


class Flipped(NamedTuple):
    """The statistics are in the unit of the Gram matrix, except the scores of `"auto"`, which have none."""

    statistic: Array  # (..., 1)
    null_distribution: Array  # (..., count)
    pvalue: Array  # (..., 1)
    r_squared: Array  # (..., 1)


def _of_a_triangle(terms: Array, signs: Resamples, rounding: float) -> Array:
    """Return s' W s for many units, from the blocks above the diagonal, with the digits of the data."""
    xp = backend_of(terms).xp
    n_units = terms.shape[-1]
    dtype = xp.float32 if rounding > _FLOAT64_ROUNDING else terms.dtype
    of_diagonal = trace(terms)
    upper = xp.astype(xp.triu(terms + terms.mT, k=1), dtype)

    def by_blocks(patterns: Array) -> Array:
        flips = xp.astype(patterns, dtype)
        blocks = spans(n_units, -(-n_units // _BLOCKS))
        sums = sum(xp.vecdot(flips[:, : b.stop] @ upper[..., : b.stop, b], flips[:, b]) for b in blocks)
        return of_diagonal + xp.astype(sums, terms.dtype)

    return null_distribution(
        of_diagonal, signs, by_blocks, max(256, _ENTRIES_AT_ONCE // math.prod(terms.shape[:-1]))
    )


def _quadratic_forms(terms: Array, signs: Resamples, rounding: float) -> Array:
    """Return s' W s, (..., count), for each pattern s."""
    backend = backend_of(terms)
    xp = backend.xp
    stack = terms.shape[:-2]
    n_units = terms.shape[-1]
    if n_units > _MANY_UNITS and backend.on_cpu(terms):
        return _of_a_triangle(terms, signs, rounding)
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


def flip_signs(
    gram: Array, root: Array | None, layout: Layout, kind: str, rounding: float, features: Array | None = None
) -> Flipped:
    """Test an effect on an unweighted Gram matrix (..., n, n).

    `root` (..., 1, n) holds the roots of any given weights. `rounding` is the relative error of the type in
    which the Gram matrix was summed. The `features` (..., n, k) that it is made of save work, if they are
    few.
    """
    backend = backend_of(gram)
    xp = backend.xp
    units = layout.units
    signs = layout.signs
    covariates, effect = (
        backend.asarray(part, gram, gram.dtype) for part in (layout.effect.null, layout.effect.columns)
    )
    is_narrow = (
        features is not None and 2 * features.shape[-1] <= len(layout.rows) - layout.effect.null.shape[1]
    )
    regression = Regression(gram, covariates, effect, features if is_narrow else None)
    if root is not None:
        root = xp.astype(root, gram.dtype)
        # The scale of the weights sets only the statistic's unit. It is that of the median sample, except in
        # sums of squares with subjects, whose unit is that of the weighted covariance.
        if kind != "sum_of_squares" or not isinstance(units, Subjects):
            root = root * xp.sqrt(median(root**-2))
        regression = regression.times(Samples(root.shape[-1]), root.mT)

    r_squared = explained_share(regression)[..., None]

    def flipped(statistic: Statistic) -> Flipped:
        null = _quadratic_forms(statistic.terms, signs, layout.resolution)
        return Flipped(
            statistic.value, null, rank_among(statistic.value, null, signs, statistic.size), r_squared
        )

    if kind == "sum_of_squares":
        return flipped(sum_of_squares(regression, units))

    resolution = rounding**0.75
    values = spectrum_of(regression, resolution)
    as_given = regression, units, values
    if isinstance(units, Subjects):
        regression = decorrelated(regression, units, values)
        values = spectrum_of(regression, resolution)
    if kind == "lfd":
        return flipped(least_favorable(regression, units, values, small_ridge(values)))

    both = away_and_along(regression, units, values)
    drawn = xp.concat([both.value, _quadratic_forms(both.terms, signs, layout.resolution)], axis=-1)
    scores = larger_score(normal_scores(drawn, both.terms), has_own_clusters(*as_given))
    observed = scores[..., :1]
    null = scores[..., 1:]
    return Flipped(observed, null, rank_among(observed, null, signs, 1.0), r_squared)

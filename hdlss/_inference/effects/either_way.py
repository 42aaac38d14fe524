"""The statistic of `kind="auto"`: the larger of two scores, along the large components and away from them.

The manual derives it under "Methods", as (M7) to (M9).
"""

from hdlss_backends import Array, namespace

from ..._linalg.vectors import diagonal, divide_or_zero, epsilon, identity, sqrt_or_zero, trace
from .manova_statistics import (
    Regression,
    Spectrum,
    Statistic,
    contrast_for,
    least_favorable,
    ridged_inverse,
)
from .units import Samples

# These were set by simulation, on 60 null designs and 41 with an effect.
_NET_RIDGE = 0.25  # of the typical eigenvalue: where the least one is put
_DAMPING = 10.0  # eigenvalues of the usual size: a component beyond that is damped
_HEAD_START = 0.3  # of the score that looks away, which so gets two thirds of a level of 5 %
_STEEP = 1e-4  # Nearer to zero, a cube root would blow rounding up, and is replaced by a line.
_OF_SQUARES, _OF_CUBES = 3.0, 1.25  # null deviations, beyond which the groups have clusters of their own


def _standardised(statistic: Statistic) -> Statistic:
    """Return a statistic whose sign flips have the mean 0 and the variance 1."""
    xp = namespace(statistic.terms)
    terms = statistic.terms
    pairs = (terms + terms.mT) / 2 * (1 - identity(terms.shape[-1], terms))
    deviation = sqrt_or_zero(2 * xp.sum(pairs**2, axis=(-2, -1)))[..., None]
    # Flips that differ only by rounding must not be blown up into a distribution.
    deviation = xp.maximum(deviation, epsilon(terms) ** 0.5 * statistic.size)
    value = divide_or_zero(statistic.value - trace(terms), deviation)
    return Statistic(value, divide_or_zero(pairs, deviation[..., None]), xp.ones_like(value))


def away_and_along(regression: Regression, units: Samples, values: Spectrum) -> Statistic:
    """Return the two standardised statistics, stacked on a new first axis."""
    xp = namespace(regression.gram)
    # (M7) The noise of many features is a ridge already, and lets large components leak, so it is taken back.
    away = _NET_RIDGE * values.typical - values.least
    along = _DAMPING * values.mean
    return _standardised(least_favorable(regression, units, values, xp.stack([away, along])))


def normal_scores(values: Array, terms: Array) -> Array:
    """Give standardised values (..., count) a normal tail, by the flips' exact skewness g.

    It is the cube root of Wilson and Hilferty (1931), in a form that holds at g = 0.
    """
    xp = namespace(terms)
    g = 8 * xp.sum(terms @ terms * terms, axis=(-2, -1))[..., None]
    cubes = 1 + g * values / 2
    r = cubes / xp.clip(xp.abs(cubes), _STEEP, None) ** (2 / 3)
    return 3 * values / (1 + r + r**2) + g / 6  # (M8)


def larger_score(scores: Array, has_clusters: Array) -> Array:
    """Join the scores (2, ..., count). A group that misses a cluster of its own looks shifted from away."""
    xp = namespace(scores)
    away = scores[0, ...] + _HEAD_START
    along = scores[1, ...]
    return xp.where(has_clusters, along, xp.maximum(away, along))  # (M9)


def _pooled_variance(contrast: Array, products: Array, n_pairs: int) -> Array:
    xp = namespace(products)
    return 2 * xp.sum(contrast**2, axis=(-2, -1)) * xp.sum(products**2, axis=(-2, -1)) / n_pairs


def _pooled_score(contrast: Array, products: Array, units: Samples) -> Array:
    """Sum C o A over its deviation. That is pooled, since flips cannot find the clusters of a small group."""
    xp = namespace(products)
    means = units.summed(products) / units.summed(xp.ones_like(contrast))
    by_samples = _pooled_variance(contrast, products, units.n_pairs_apart)
    by_units = _pooled_variance(units.summed(contrast), means, units.count * (units.count - 1))
    total = xp.sum(contrast * products, axis=(-2, -1))
    return divide_or_zero(total, sqrt_or_zero(xp.maximum(by_samples, by_units)))[..., None]


def has_own_clusters(regression: Regression, units: Samples, values: Spectrum) -> Array:
    """Return whether (..., 1) the effect changes both the second and the third moments, as clusters do.

    Powers of correlations are inner products of tensor powers, so each test is a sum of squares.
    """
    xp = namespace(regression.gram)
    R = regression.remove_covariates
    remove_all = regression.remove_all

    # Damped, a large component that all share hides nothing. Without the effect, a shift changes no moment.
    c = _DAMPING * values.typical
    damped = R.matrix - c[..., None] * ridged_inverse(regression, values, c)  # P K
    lengths = sqrt_or_zero(diagonal(damped))
    damped = units.hollow(remove_all.sandwich(damped), remove_all)
    correlations = divide_or_zero(damped, lengths[..., None] * lengths[..., None, :])

    squares = correlations * correlations
    powers = R.sandwich(xp.stack([squares, squares * correlations]))
    contrast = contrast_for(regression.effect_projector, regression, units)
    scores = _pooled_score(contrast, units.hollow(powers, R), units)
    return (scores[0, ...] > _OF_SQUARES) & (scores[1, ...] > _OF_CUBES)

"""Feature tests beside factors that nobody recorded, with no number of them to choose.

Across the features, the estimated effect is regressed on all the residual directions. Features that respond
are the outliers of that regression, and a mixture of two t laws keeps them from steering it.

A feature x has the spread s, the residual coordinates a = G x / s, those of the effect b = Q1 x / s, and a
weight u in the regression. The steps are (H1) to (H5) of the manual, under "Methods".
"""

from typing import NamedTuple

import numpy as np

from ...._linalg.moderation import moderate
from ...._linalg.spectrum import inverse_root
from ...._matrix import DataMatrix
from ...._names.choices import Axis
from ...._names.names import listed
from ...._progress import stage
from ...._types import Choice
from .linear_maps import Tested, WeightedDesign, measure, over, scatter

_WHITENING_ROUNDS = 3
_MIXTURE_ROUNDS = 15
_NEGLIGIBLE = 1e-4  # of the median eigenvalue: a residual direction below it is a duplicate's
_FIRST_SHARE = 0.1  # of the features that respond
_LEAST_WIDENING = 9.0  # the responding features' variance over the others'
_HOLLOWING = 4  # degrees of freedom added to the responding features' law, which empty its centre
_MOST_OVER_NOISE = 1.2  # without this limit, an effect that moves most features would pass for the null
_SPARE_FEATURES = 20  # beyond the regression's unknowns
# Estimating the factors costs a share of the degrees of freedom, and so does estimating the null variance
# from a limited number of features. Both constants were set by null studies.
_KEPT_DEGREES = 0.85
_COST_OF_NULL_VARIANCE = 2


def read_controls(data: DataMatrix, controls: Choice) -> np.ndarray:
    """Return a mask of the features that are known not to respond."""
    if isinstance(controls, (str, bytes)):
        raise TypeError("controls must be a list of features' names or positions, or a mask, not one string.")
    positions, absent = Axis(data.features, data.n_features, "features").find(controls, in_doubt="names")
    if absent:
        raise ValueError(f"X has no features {listed(absent)}; leave those out of controls.")
    return np.isin(np.arange(data.n_features), positions)


class _Whitened(NamedTuple):
    directions: np.ndarray  # G, (m, n): residual directions that have equal variance over the features
    spread: np.ndarray  # (d,): each feature's moderated spread along them, or 0 if it is constant
    degrees: float  # f, of that spread
    mean: np.ndarray  # (d,)


def _whiten(data: DataMatrix, tested: np.ndarray, residual: np.ndarray, trend: bool) -> _Whitened:
    """Estimate the features' spreads and the residual directions' variances in turn."""

    def along(directions: np.ndarray) -> _Whitened:
        values, (lengths,), levels, _ = measure(data, tested, directions)
        varies = (lengths > 0) | values.any(axis=0)
        count = len(directions)
        found = moderate(lengths / np.sqrt(count), np.full_like(lengths, count), levels if trend else None)
        return _Whitened(directions, found.spread * varies, float(found.degrees.max()), levels)

    whitened = along(residual)
    for _ in range(_WHITENING_ROUNDS):
        products = scatter(data, residual, over(1.0, whitened.spread))
        variances, axes = np.linalg.eigh(products / max(1, np.count_nonzero(whitened.spread)))
        kept = variances > max(_NEGLIGIBLE * np.median(variances), _NEGLIGIBLE**3 * variances[-1])
        whitened = along((axes[:, kept] / np.sqrt(variances[kept])).T @ residual)
    return whitened


class _Adjusted(NamedTuple):
    """The effect's coordinates, less what the residual directions predict of them."""

    contrast: np.ndarray  # C, (h, n)
    values: np.ndarray  # (h, d): C times each feature
    spread: np.ndarray  # (d,): of those values, up to the null variance that all features share


def _regress(data: DataMatrix, tested: np.ndarray, whitened: _Whitened, weights: np.ndarray) -> _Adjusted:
    """Regress the effect's coordinates on the residual directions, with a weight for each feature."""
    n_tested = len(tested)
    products = scatter(data, np.r_[tested, whitened.directions], over(np.sqrt(weights), whitened.spread))
    root = inverse_root(products[n_tested:, n_tested:])
    orthonormal = root @ whitened.directions

    # (H1) e = b - (sum of u b a') (sum of u a a')^-1 a, as one map of x.
    contrast = tested - products[:n_tested, n_tested:] @ root @ orthonormal
    values, (lengths,), *_ = measure(data, contrast, orthonormal)

    # (H2) z = e / sqrt(k (k + g)). A feature pulls the regression toward itself by its weight, which shrinks
    # its residual to the share k. And the error g of the regression adds to every residual.
    g = over(lengths, whitened.spread) ** 2  # a' (sum of u a a')^-1 a
    k = np.maximum(1 - weights * g, 0)
    return _Adjusted(contrast, values, whitened.spread * np.sqrt(k * (k + g)))


def _distances(scores: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis length of each column."""
    return np.sum(scores * np.linalg.solve(variance, scores), axis=0)


class _Mixture(NamedTuple):
    """The law of the features' scores: a t law for the null ones, and a wider one for those that respond."""

    null_variance: np.ndarray  # T, (h, h)
    share: float = _FIRST_SHARE
    widening: float = _LEAST_WIDENING  # K


def _first_mixture(scores: np.ndarray, degrees: float) -> _Mixture:
    """Start from the variance that gives the median feature the median distance of a null one."""
    from scipy.special import fdtri

    n_tested, count = scores.shape
    variance = scores @ scores.T / count
    null_median = n_tested * fdtri(n_tested, degrees, 0.5)
    return _Mixture(variance * np.median(_distances(scores, variance)) / null_median)


def _update(mixture: _Mixture, scores: np.ndarray, degrees: float) -> tuple[_Mixture, np.ndarray]:
    """Take one step of expectation and maximisation. Return the mixture and the features' new weights."""
    from scipy.special import expit, logit, xlogy

    h = len(scores)
    distances = _distances(scores, mixture.null_variance)
    scale_if_moved = mixture.widening * h / (h + _HOLLOWING)
    distances_if_moved = distances / scale_if_moved

    # (H3) Each feature's expected precision under either law, p0 and p1. The log odds that it responds are
    # the prior's, plus the log ratio of two t densities, plus that of the factor which empties the second's
    # centre.
    if_null = (degrees + h) / (degrees + distances)
    if_moved = (degrees + h) / (degrees + distances_if_moved)
    log_odds = logit(mixture.share) - h / 2 * np.log(scale_if_moved)
    log_odds = log_odds + (degrees + h) / 2 * np.log(if_moved / if_null)
    log_odds = log_odds + xlogy(2, distances_if_moved * if_moved) - np.log(h * (h + 2))
    moved = expit(log_odds)  # w

    # (H4) u = (1 - w) p0 + w p1 / K, and T is the null features' weighted mean of z z'.
    of_null = (1 - moved) * if_null
    of_moved = moved * if_moved
    updated = _Mixture(
        null_variance=scores * of_null @ scores.T / of_null.sum(),
        share=float(np.clip(moved.mean(), 1e-4, 0.5)),
        widening=max(_LEAST_WIDENING, np.average(distances, weights=of_moved) / h),
    )
    return updated, of_null + of_moved / mixture.widening


def _require_features(count: int, n_directions: int, noun: str) -> None:
    if count < n_directions + _SPARE_FEATURES:
        raise ValueError(
            f"hidden_factors needs at least {n_directions + _SPARE_FEATURES} {noun} that vary, to estimate "
            f"{n_directions} residual directions, but there are {count}."
        )


def _require_unpredicted(variance: np.ndarray, noise_of_effect: float) -> None:
    if np.linalg.eigvalsh(variance)[0] <= _NEGLIGIBLE**2 * noise_of_effect:
        raise ValueError(
            "The residuals predict the effect exactly, as when a sample has a duplicate in another group. "
            "hdlss.diagnose lists duplicates; keep one of each."
        )


def with_hidden_factors(
    data: DataMatrix, controls: np.ndarray | None, design: WeightedDesign, trend: bool
) -> Tested:
    """Test each feature. With a mask of `controls`, only those features steer the regression."""
    data.cohort.require_memory((data.n_samples, data.n_samples), 16, "Use fewer samples.")
    tested, residual = design.split()
    n_tested = len(tested)
    with stage("Hidden factors") as report:
        whitened = _whiten(data, tested, residual, trend)
        n_directions = len(whitened.directions)
        used = whitened.spread > 0 if controls is None else controls & (whitened.spread > 0)
        _require_features(int(used.sum()), n_directions, "features" if controls is None else "controls")

        # Each sample's noise variance, in the unit of the whitened directions.
        freedom = np.sum(residual**2, axis=0)
        noise = np.where(freedom > 1e-9, over(freedom, np.sum(whitened.directions**2, axis=0)), 1.0)

        def limited(mixture: _Mixture, contrast: np.ndarray) -> _Mixture:
            """Keep the null variance near what the samples' noise alone would give."""
            excess = np.trace(mixture.null_variance) / (_MOST_OVER_NOISE * np.sum(contrast**2 * noise))
            if controls is None and excess > 1:
                mixture = mixture._replace(null_variance=mixture.null_variance / excess)
            _require_unpredicted(mixture.null_variance, np.sum(tested**2 * noise))
            return mixture

        weights = used.astype(float)
        for turn in range(_MIXTURE_ROUNDS):
            adjusted = _regress(data, tested, whitened, weights)
            scores = over(adjusted.values, adjusted.spread)[:, used]
            if turn == 0:
                _require_unpredicted(scores @ scores.T / used.sum(), np.sum(tested**2 * noise))
                mixture = limited(_first_mixture(scores, whitened.degrees), adjusted.contrast)
            mixture, weights[used] = _update(mixture, scores, whitened.degrees)
            mixture = limited(mixture, adjusted.contrast)
            report(1 / _MIXTURE_ROUNDS)

    # (H5) F = z' T^-1 z / h, on fewer degrees of freedom than s has.
    spare_nulls = max(used.sum() * (1 - mixture.share) - n_directions, _COST_OF_NULL_VARIANCE)
    degrees = 1 / (1 / (_KEPT_DEGREES * whitened.degrees) + _COST_OF_NULL_VARIANCE / spare_nulls)
    to_effect = design.readout @ np.linalg.inv(tested @ design.effect)
    variances = np.sum(to_effect @ mixture.null_variance * to_effect, axis=1)
    return Tested(
        effect=to_effect @ adjusted.values,
        error=np.sqrt(variances)[:, None] * adjusted.spread,
        statistic=_distances(over(adjusted.values, adjusted.spread), mixture.null_variance) / n_tested,
        between=n_tested * (whitened.spread > 0),
        within=np.full_like(whitened.spread, degrees),
        mean=whitened.mean,
    )

"""Feature tests beside factors that nobody recorded, with no number of them to choose.

Across the features, the estimated effect is regressed on all the residual directions. Features that respond
are the outliers of that regression, and a mixture of two t laws keeps them from steering it.
"""

from typing import Any

import numpy as np

from .._labels.columns import in_feature_order
from .._labels.matching import ABSENT, positions_by_name
from .._linalg.moderation import moderate
from .._matrix import CentredMatrix
from .._progress import stage
from .._sources.names import as_list, listed
from .feature_maps import Tested, measure, over, scatter, split_space

_WHITENING_ROUNDS, _MIXTURE_ROUNDS = 3, 15
_NEGLIGIBLE = 1e-4  # of the median eigenvalue: a residual direction below it is a duplicate's
_LEAST_WIDENING = 9  # the responding features' variance over the others'
_MOST_OVER_NOISE = 1.2  # without this limit, an effect that moves most features would pass for the null
_SPARE_FEATURES = 20  # beyond the regression's unknowns
# Estimating the samples' weights or factors costs a share of the degrees of freedom; set by null studies.
KEPT_DEGREES = 0.85


def read_controls(data: CentredMatrix, controls: Any) -> np.ndarray:
    """A mask, from names, positions or a mask."""
    if isinstance(controls, (str, bytes)):
        raise TypeError("controls must be a list of features' names or positions, or a mask, not one string.")
    values, mask = (
        as_list(list(controls) if isinstance(controls, set) else controls),
        np.zeros(data.n_features, bool),
    )
    if values and all(isinstance(value, bool) for value in values):
        mask = in_feature_order(controls, data.features, data.n_features, "controls").astype(bool)
        if len(mask) != data.n_features:
            raise ValueError(
                f"controls is a mask of length {len(mask)}, but X has {data.n_features} features."
            )
        return mask
    names = data.features.shown
    places = np.full(len(values), ABSENT) if names is None else positions_by_name(values, names)
    if (places == ABSENT).all() and all(isinstance(v, int) and 0 <= v < data.n_features for v in values):
        places = np.array(values, int)
    if absent := [value for value, place in zip(values, places, strict=True) if place == ABSENT]:
        raise ValueError(f"X has no features {listed(absent)}; leave those out of controls.")
    mask[places] = True
    return mask


def _whitened(
    data: CentredMatrix, tested: np.ndarray, residual: np.ndarray, trend: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Step 1: residual directions G of equal variance, each feature's spread on them, and its freedom."""
    directions = residual
    for turn in range(_WHITENING_ROUNDS + 1):
        values, (lengths,), levels = measure(data, tested, directions)
        varies, count = (lengths > 0) | values.any(axis=0), len(directions)
        found = moderate(lengths / np.sqrt(count), np.full_like(lengths, count), levels if trend else None)
        spread = found.spread * varies
        if turn < _WHITENING_ROUNDS:
            variances, axes = np.linalg.eigh(scatter(data, residual, over(1.0, spread)) / varies.sum())
            kept = variances > _NEGLIGIBLE * np.median(variances)
            directions = (axes[:, kept] / np.sqrt(variances[kept])).T @ residual
    return directions, spread, float(found.degrees.max())


def with_hidden_factors(
    data: CentredMatrix,
    controls: np.ndarray | None,
    root: np.ndarray,
    null: np.ndarray,
    effect: np.ndarray,
    readout: np.ndarray,
    trend: bool,
) -> Tested:
    from scipy.special import expit, fdtri, logit

    data.require_memory((data.n_samples, data.n_samples), 16, "Use fewer samples.")
    tested, residual = (rows * root for rows in split_space(root[:, None] * null, root[:, None] * effect))
    h, used = len(tested), np.ones(data.n_features, bool) if controls is None else controls
    with stage("Hidden factors") as report:
        directions, spread, freedom = _whitened(data, tested, residual, trend)
        used, m = used & (spread > 0), len(directions)
        if (count := int(used.sum())) < m + _SPARE_FEATURES:
            raise ValueError(
                f"hidden_factors needs at least {m + _SPARE_FEATURES} "
                f"{'features' if controls is None else 'controls'} that vary, to estimate {m} residual "
                f"directions, but there are {count}."
            )
        own, whitened = np.sum(residual**2, axis=0), np.sum(directions**2, axis=0)
        noise = np.where(own > 1e-9, over(own, whitened), 1.0)
        weights, share, widening, null_variance = np.ones(count), 0.1, float(_LEAST_WIDENING), None

        def limited(variance: np.ndarray) -> np.ndarray:
            most = _MOST_OVER_NOISE * np.sum(contrast**2 * noise)
            return variance if controls is not None else variance * min(1.0, most / np.trace(variance))

        def distances(scores: np.ndarray, variance: np.ndarray) -> np.ndarray:
            if np.linalg.eigvalsh(variance)[0] <= _NEGLIGIBLE**2 * np.sum(tested**2 * noise):
                raise ValueError(
                    "The residuals predict the effect exactly, as when a sample has a duplicate in another "
                    "group. hdlss.diagnose lists duplicates; keep one of each."
                )
            return np.sum(scores * np.linalg.solve(variance, scores), axis=0)

        for _ in range(_MIXTURE_ROUNDS):  # step 2
            factors = np.zeros(data.n_features)
            factors[used] = np.sqrt(weights) / spread[used]
            products = scatter(data, np.r_[tested, directions], factors)
            contrast = tested - np.linalg.lstsq(products[h:, h:], products[h:, :h])[0].T @ directions
            values = measure(data, contrast).values
            scores = values[:, used] / spread[used]
            if null_variance is None:
                start = scores @ scores.T / count
                null_variance = limited(
                    start * np.median(distances(scores, start)) / h / fdtri(h, freedom, 0.5)
                )
            far = distances(scores, null_variance)
            if_null, if_moved = (freedom + h) / (freedom + far), (freedom + h) / (freedom + far / widening)
            moved = expit(
                logit(share) - h / 2 * np.log(widening) + (freedom + h) / 2 * np.log(if_moved / if_null)
            )
            of_null, of_moved = (1 - moved) * if_null, moved * if_moved
            weights = of_null + of_moved / widening
            null_variance = limited(scores * of_null @ scores.T / of_null.sum() * count / (count - m))
            widening = max(_LEAST_WIDENING, np.average(far, weights=of_moved) / h)
            share = np.clip(moved.mean(), 1e-4, 0.5)
            report(1 / _MIXTURE_ROUNDS)
    assert null_variance is not None
    variance = null_variance * (1 if controls is None else (count + m) / count)
    to_effect = readout @ np.linalg.inv(tested @ effect)  # step 3
    return Tested(
        to_effect @ values,
        np.sqrt(np.sum(to_effect @ variance * to_effect, axis=1))[:, None] * spread,
        distances(over(values, spread), variance) / h,
        h * (spread > 0),
        np.full_like(spread, KEPT_DEGREES * freedom),
    )

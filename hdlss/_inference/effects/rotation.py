"""The rotation test of a set of features (Langsrud 2005), whose p-values have no floor.

Each feature has N = h + m coordinates: h for the effect, and m for the residuals. For normal samples, every
rotation of them is as likely as any other under the null hypothesis, whatever the correlations in the set.
The members are scaled by numbers that no rotation changes, which keeps the test exact (Lauter 1996).
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import to_host

from ..._linalg.moderation import Prior, fit_prior
from ..._linalg.quadratic_forms import chance_positive
from ..._matrix import CentredMatrix, sample_space, squares_of_images
from ..._matrix.levels import precise_for_noise
from ..._matrix.reporting import feature_means
from ..._samples.levels import uncapped_noise
from ..._samples.shrunken_levels import group_projector
from ..._samples.space import SampleSpace
from .features.doubts import unit_residuals, warn_of_unequal_noise
from .features.linear_maps import WeightedDesign, over
from .features.sampled import some_features
from .features.weights import estimate_levels, standardised_residuals
from .question import Effect

_FEWEST_FOR_LEVELS = 50  # features, and twice the samples, to tell a group's own noise from its factors
_MOST_FOR_WEIGHTS_ALONE = 14  # samples; with more, the test is sharp enough to see what the weights miss
_MOST_PRIOR_DEGREES = 1e6
_SHARED_DIRECTIONS = 3  # of a set, which are left out of its members' variances
_SHIFT_RIDGE = 4  # times the mean eigenvalue
_MIXED_RIDGE = 5  # in the members' own variances
_SHARE_OF_SHIFT = 0.7  # in the combined p-value
_LEAST = np.finfo(float).smallest_normal


class Coordinates(NamedTuple):
    """What the tests of all the sets share."""

    rows: np.ndarray  # (N, n): from a feature to its coordinates, those of the effect first
    n_tested: int  # h
    prior: Prior  # of the features' variances, in the working unit


class Rotated(NamedTuple):
    """Each is (sets,)."""

    statistic: np.ndarray  # the F of the shift
    pvalue: np.ndarray
    shift_pvalue: np.ndarray
    mixed_pvalue: np.ndarray


def given_root(data: CentredMatrix) -> np.ndarray:
    """Return the roots (n,) of the weights that the user gave, or ones."""
    return np.ones(data.n_samples) if data.model.root is None else to_host(data.model.root)[0].astype(float)


def _root_of_weights(data: CentredMatrix, residuals: SampleSpace, effect: Effect) -> np.ndarray:
    """Return the roots (n,) of the samples' weights. `residuals` are the standardised ones."""
    if not data.options.estimates_weights:
        return given_root(data)
    log_levels = to_host(estimate_levels(residuals, effect).log_levels).astype(float)
    if to_host(data.n_varying)[0] >= max(_FEWEST_FOR_LEVELS, 2 * data.n_samples):
        # The test looks away from what a set shares, so a group's level must be that of the rest: of what
        # the other samples cannot predict.
        unpredicted = -2 * np.log(to_host(uncapped_noise(residuals).root).astype(float))
        log_levels = log_levels + group_projector(effect.columns) @ (unpredicted - log_levels)
    return np.exp((log_levels.mean() - log_levels) / 2)


def warn_of_pooled_noise(data: CentredMatrix, effect: Effect) -> None:
    """The test takes the weighted samples as alike."""
    advice = "Pass weights='auto'."
    if data.options.estimates_weights:
        if data.n_samples <= _MOST_FOR_WEIGHTS_ALONE:
            return
        advice = "The weights allow for that only in part, above all in mixed_pvalue. Prefer kind='auto'."
    design = WeightedDesign(given_root(data), effect.null, effect.columns, effect.readout)
    warn_of_unequal_noise(unit_residuals(to_host(some_features(data)).astype(float), design), advice)


def coordinates_for(data: CentredMatrix, effect: Effect) -> Coordinates:
    """Choose the coordinates, and fit the prior to all the features. It takes two passes."""
    residuals = sample_space(precise_for_noise(standardised_residuals(data, effect, with_gram=True)))
    root = _root_of_weights(data, residuals, effect)
    tested, residual = WeightedDesign(root, effect.null, effect.columns, effect.readout).split()

    # The effect's coordinates are tested in turn, so their order must not come from the groups' names.
    sizes = to_host(residuals.unweighted_gram()).diagonal()
    orthonormal = tested / root
    tested = np.linalg.eigh(orthonormal * sizes @ orthonormal.T)[1].T @ tested

    squares = data.for_each_centred(squares_of_images, {"rows": data.cohort.asarray(residual)})["squares"]
    spread = np.sqrt(to_host(squares)[0].astype(float) / len(residual)) * (to_host(data.variances) > 0)
    means = to_host(feature_means(data)).astype(float)
    prior = fit_prior(spread, np.full_like(spread, len(residual)), means)
    # A lone feature has no prior. Any will do, since the test of one member does not depend on its scale.
    prior = Prior(
        np.where(prior.spread > 0, prior.spread, 1.0), np.clip(prior.degrees or 1, 0, _MOST_PRIOR_DEGREES)
    )
    return Coordinates(np.r_[tested, residual], len(tested), prior)


def _eigenpairs(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenpairs of `scores @ scores.mT`. Those of eigenvalue zero may be absent."""
    if scores.shape[-2] <= scores.shape[-1]:
        return np.linalg.eigh(scores @ scores.mT)
    values, directions = np.linalg.eigh(scores.mT @ scores)
    values = np.where(values > 1e-12 * values[..., -1:], values, 0)
    return values, over(scores @ directions, np.sqrt(values)[..., None, :])


def _standardised(members: np.ndarray, prior_squares: np.ndarray, prior_degrees: float) -> np.ndarray:
    """Divide each member by its moderated spread outside the directions that its set shares."""
    n_coordinates = members.shape[-2]
    balanced = over(members, np.sqrt(prior_squares + np.sum(members**2, axis=-2, keepdims=True)))
    shared_axes = _eigenpairs(balanced)[1][..., -_SHARED_DIRECTIONS:]
    own_squares = np.sum((members - shared_axes @ (shared_axes.mT @ members)) ** 2, axis=-2, keepdims=True)
    degrees = prior_degrees + max(n_coordinates - _SHARED_DIRECTIONS, 0)
    return over(members, np.sqrt((prior_squares + own_squares) / degrees))


def _shift(scores: np.ndarray, n_tested: int) -> tuple[np.ndarray, np.ndarray]:
    """Return F and its p-value, for a shift of all the members in one direction."""
    from scipy.special import fdtrc

    # (T1) y = (M + 4 (tr M / N) I)^-1 Y 1, where Y holds the scores and M = Y Y'.
    n_coordinates = scores.shape[-2]
    ridge = _SHIFT_RIDGE * np.sum(scores**2, axis=(-2, -1), keepdims=True) / n_coordinates
    is_narrow = scores.shape[-1] < n_coordinates  # (S S' + c I)^-1 S is also S (S' S + c I)^-1.
    products = scores.mT @ scores if is_narrow else scores @ scores.mT
    ridged = products + np.where(ridge > 0, ridge, 1.0) * np.eye(products.shape[-1])
    ones = np.ones((scores.shape[-1], 1))
    solved = scores @ np.linalg.solve(ridged, ones) if is_narrow else np.linalg.solve(ridged, scores @ ones)
    squares = solved[..., 0] ** 2
    explained = squares[:, :n_tested].mean(axis=-1)
    unexplained = np.maximum(squares[:, n_tested:].mean(axis=-1), np.finfo(float).eps ** 2 * explained)
    statistic = over(explained, unexplained)
    return statistic, fdtrc(n_tested, n_coordinates - n_tested, statistic)


def _mixed(scores: np.ndarray, n_tested: int) -> np.ndarray:
    """Return the p-value for a change in either direction, or of only a part of the members."""
    from scipy.special import chdtrc

    total = np.zeros(len(scores))
    for first in range(n_tested):
        # (T2) An effect makes this coordinate's precision small. After a rotation to the unit vector v, that
        # precision is the mean of the eigenvalues with the weights v^2.
        values, vectors = _eigenpairs(scores[:, first:])
        values = np.maximum(values, 0)
        losses = values / (values + _MIXED_RIDGE) / _MIXED_RIDGE  # of each precision, from the largest
        observed = np.sum(losses * vectors[:, 0] ** 2, axis=-1, keepdims=True)
        n_zeros = scores.shape[1] - first - values.shape[-1]
        weights = np.pad(losses, [(0, 0), (0, n_zeros)]) - observed  # the observed less each eigenvalue
        total -= 2 * np.log(np.where(weights.any(axis=-1), chance_positive(weights), 1.0))
    # The coordinates' p-values are independent, so Fisher's method combines them.
    return chdtrc(2 * n_tested, total)


def rotate(values: np.ndarray, members: np.ndarray, coordinates: Coordinates) -> Rotated:
    """Test a stack of sets, given as `values` (sets, n, width) and as their columns (sets, width).

    Sets are padded with columns of zeros, which change nothing.
    """
    prior = coordinates.prior
    prior_squares = prior.degrees * prior.spread[members][:, None, :] ** 2
    scores = _standardised(coordinates.rows @ values, prior_squares, prior.degrees)
    statistic, shift = _shift(scores, coordinates.n_tested)
    shift = np.maximum(shift, _LEAST)
    mixed = np.maximum(_mixed(scores, coordinates.n_tested), _LEAST)
    pvalue = 1 / (_SHARE_OF_SHIFT / shift + (1 - _SHARE_OF_SHIFT) / mixed)  # (T3)
    return Rotated(statistic, pvalue, shift, mixed)

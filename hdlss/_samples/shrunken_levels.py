"""The samples' noise levels for tests of single features, trusted only as far as the features can show them.

Correlated features are worth far fewer independent ones, so two samples can look quiet by chance. They would
gain weight, the residuals would shrink, and null features would be found. So the effective number of features
is estimated too, and the logarithms of the levels are shrunken to match.
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, namespace

from .._linalg.low_rank import LowRank, squared_entries
from .._linalg.projectors import normal_inverse, residual_projector
from .._linalg.spectrum import eigenpairs, own_levels
from .._linalg.vectors import diagonal, divide_or_zero, trace

_ROUNDS = 10
# Prior standard deviations of a log level: of a sample's own part, and of the part that its group shares.
_OWN_SPREAD = 0.25
_GROUP_SPREAD = 1.5
_OUTLYING = 0.5  # an own part beyond this widens its prior, which sets a clear outlier nearly free
_LEAST_MISFIT = 1e-12
_LOW_LEVERAGE = 0.1  # Even under weights it then stays clear of a half, where Woodbury's identity would fail.


class ShrunkenLevels(NamedTuple):
    log_levels: Array  # theta, (..., n); the weights are exp(-theta)
    effective_features: Array  # nu, (..., 1)
    allowance: Array  # (..., 1): what estimating the weights adds to 1 / (a test's degrees of freedom)


def free_entries(design: np.ndarray) -> int:
    """Return how many entries of the residuals' covariance no choice of levels can fit."""
    n_samples, n_columns = design.shape
    degrees = n_samples - n_columns
    leverages = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
    n_levels = n_samples  # all can be told apart, unless some sample has a leverage of a half
    if leverages.max() > 0.45:
        n_levels = np.linalg.matrix_rank(residual_projector(design) ** 2, rtol=1e-9, hermitian=True)
    return degrees * (degrees + 1) // 2 - int(n_levels)


def _unflattened(gram: Array, degrees: int) -> Array:
    """Undo the flattening of the spectrum that comes of scaling each feature's residuals to one length."""
    xp = namespace(gram)
    values, vectors = eigenpairs(gram, gram.shape[-1])
    relative = xp.clip(divide_or_zero(values, values[..., :1]), 0.0, None)
    return vectors.mT @ (relative[..., None] ** (1 + 2 / degrees) * vectors)


def group_projector(effect: np.ndarray) -> np.ndarray:
    """Return the projector on the constant and the effect's columns, which for labels averages in groups."""
    design = np.c_[np.ones(len(effect)), effect]
    return design @ np.linalg.pinv(design, rtol=1e-10)


def shrunken_levels(
    gram: Array, covariates: np.ndarray, effect: np.ndarray, n_features: Array
) -> ShrunkenLevels:
    """Find the posterior mode of the log levels, by Fisher scoring.

    `gram` (..., n, n) is that of the unweighted residuals under the whole design, with each of the
    `n_features` (..., 1) that vary scaled to one length. `covariates` (n, q) includes the intercept.
    """
    backend = backend_of(gram)
    xp = backend.xp
    n_samples, n_tested = effect.shape
    degrees = n_samples - covariates.shape[1] - n_tested
    n_free = free_entries(np.c_[covariates, effect])
    design = backend.asarray(np.c_[covariates, effect], gram, gram.dtype)
    gram = _unflattened(gram, degrees)

    # For labels, this is 1 within a group and 0 between groups.
    basis, lengths, _ = np.linalg.svd(np.c_[np.ones(n_samples), effect], full_matrices=False)
    members = basis[:, lengths > 1e-10 * lengths[0]]
    members = backend.asarray(members / np.linalg.norm(members, axis=1, keepdims=True), gram, gram.dtype)
    likeness = squared_entries(_GROUP_SPREAD * members, members)
    leverages = np.sum(np.linalg.qr(np.c_[covariates, effect])[0] ** 2, axis=1)
    is_thin = leverages.max() < _LOW_LEVERAGE and 2 * design.shape[1] ** 2 < n_samples

    def score(log_levels: Array, own_parts: Array) -> tuple[Array, Array, ShrunkenLevels]:
        """Take one step from log levels and their own parts, both (..., n, 1)."""
        root = xp.exp(-log_levels / 2)
        weighted = root * design
        estimator = weighted @ normal_inverse(weighted.mT @ weighted)
        leverage = xp.sum(weighted * estimator, axis=-1, keepdims=True)
        projector = LowRank(xp.ones_like(root), -weighted, estimator)  # R
        squares = LowRank(1 - 2 * leverage, *squared_entries(weighted, estimator))  # R o R
        covariance = projector.times(projector.times(root * gram * root.mT).mT)  # S
        covariance = covariance * divide_or_zero(float(degrees), trace(covariance))[..., None]
        expected = 1 - leverage
        excess = diagonal(covariance)[..., None] - expected

        # (N2) The effective number of features comes from the part of S that no levels can explain.
        whole = projector.dense()
        fitted = squares.inverse().times(excess) if is_thin else own_levels(excess.mT, whole).mT
        misfit = xp.sum((covariance - whole) ** 2, axis=(-2, -1))[..., None] - xp.sum(
            fitted * excess, axis=-2
        )
        nu = xp.minimum(n_features, 2 * (n_free - 2) / xp.clip(misfit, _LEAST_MISFIT, None))
        # One feature is spent on the scale, so a single one gives equal weights.
        effective = xp.clip(nu - 1, 0.0, None)
        half = effective[..., None] / 2

        # (N3) One step of Fisher scoring, under the prior covariance T.
        information = squares.plus(LowRank(0 * root, -expected / degrees, expected)).scaled(half)  # J
        own_variances = _OWN_SPREAD**2 + xp.clip(own_parts - _OUTLYING, 0.0, None) ** 2
        prior_precision = LowRank(own_variances, *likeness).inverse()
        slope = half * excess - prior_precision.times(log_levels)
        # An error in the levels moves the logarithm of F by its product with this vector.
        null = weighted[..., :-n_tested]
        of_null = xp.sum(null @ normal_inverse(null.mT @ null) * null, axis=-1, keepdims=True)
        sensitivity = (leverage - of_null) / n_tested - expected / degrees
        targets = xp.concat([slope, sensitivity], axis=-1)
        system = prior_precision.plus(information)
        solved = (
            system.inverse().times(targets) if is_thin else backend.linalg("solve", system.dense(), targets)
        )
        step = solved[..., :1]
        response = solved[..., 1:]

        # (N4) This is half of Satterthwaite's allowance, since the whole costs too much power.
        allowance = (response.mT @ information.times(response))[..., 0] / 4
        log_levels = log_levels + xp.clip(step, -1.0, 1.0)
        own_parts = own_variances * prior_precision.times(log_levels)
        return log_levels, own_parts, ShrunkenLevels(log_levels[..., 0], effective, allowance)

    zeros = xp.zeros_like(gram[..., :1])
    start = (zeros, zeros, ShrunkenLevels(zeros[..., 0], zeros[..., 0, :], zeros[..., 0, :]))
    return backend.iterate(lambda state: score(*state[:2]), start, _ROUNDS)[2]

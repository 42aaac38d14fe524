"""The samples' noise levels for tests of single features, trusted only as far as the features can show them.

Correlated features are worth far fewer independent ones, so two samples can look quiet by chance. They would
gain weight, the residuals would shrink, and null features would be found. So the effective number of features
is estimated too, and the logarithms of the levels are shrunken to match.
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, namespace

from .._linalg.projectors import effect_basis, residual_projector
from .._linalg.spectrum import eigenpairs, hollow
from .._linalg.vectors import diagonal, divide_or_zero, identity, trace

_ROUNDS = 10
# Prior standard deviations of a log level: of a sample's own part, and of the part that its group shares.
_OWN_SPREAD = 0.25
_GROUP_SPREAD = 1.5
_OUTLYING = 0.5  # an own part beyond this widens its prior, which sets a clear outlier nearly free
_LEAST_MISFIT = 1e-12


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


def effective_features(covariance: Array, projector: Array, n_free: int, n_features: Array) -> Array:
    """Return how many independent features (..., 1) would leave as much of a covariance unexplained.

    `covariance` (..., n, n) is that of the residuals, scaled to the trace of their `projector`.
    """
    xp = namespace(covariance)
    misfit = xp.sum(hollow(covariance, projector) ** 2, axis=(-2, -1))[..., None]
    return xp.minimum(n_features, 2 * (n_free - 2) / xp.clip(misfit, _LEAST_MISFIT, None))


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
    groups = group_projector(effect)
    likeness = backend.asarray(groups**2 / np.outer(groups.diagonal(), groups.diagonal()), gram, gram.dtype)

    def score(log_levels: Array, own_parts: Array) -> tuple[Array, Array, ShrunkenLevels]:
        """Take one step from log levels and their own parts, both (..., n, 1)."""
        root = xp.exp(-log_levels / 2)
        projector = residual_projector(root * design)  # R
        covariance = projector @ (root * gram * root.mT) @ projector  # S
        covariance = covariance * divide_or_zero(float(degrees), trace(covariance))[..., None]
        expected = diagonal(projector)[..., None]
        observed = diagonal(covariance)[..., None]

        # One feature is spent on the scale, so a single one gives equal weights.
        effective = xp.clip(effective_features(covariance, projector, n_free, n_features) - 1, 0.0, None)
        half = effective[..., None] / 2
        information = half * (projector**2 - expected * expected.mT / degrees)  # J

        own_variances = _OWN_SPREAD**2 + xp.clip(own_parts - _OUTLYING, 0.0, None) ** 2
        prior = own_variances * identity(n_samples, gram) + _GROUP_SPREAD**2 * likeness  # T
        prior_precision = backend.linalg("inv", prior)
        slope = half * (observed - expected) - prior_precision @ log_levels

        # An error in the levels moves the logarithm of F by its product with this vector.
        basis = effect_basis(root * design[:, -n_tested:], residual_projector(root * design[:, :-n_tested]))
        sensitivity = xp.sum(basis**2, axis=-1, keepdims=True) / n_tested - expected / degrees

        solved = backend.linalg(
            "solve", prior_precision + information, xp.concat([slope, sensitivity], axis=-1)
        )
        step = solved[..., :1]
        response = solved[..., 1:]
        # This is half of Satterthwaite's allowance, since the whole costs too much power.
        allowance = (response.mT @ information @ response)[..., 0] / 4
        log_levels = log_levels + xp.clip(step, -1.0, 1.0)
        own_parts = own_variances * (prior_precision @ log_levels)
        return log_levels, own_parts, ShrunkenLevels(log_levels[..., 0], effective, allowance)

    zeros = xp.zeros_like(gram[..., :1])
    start = (zeros, zeros, ShrunkenLevels(zeros[..., 0], zeros[..., 0, :], zeros[..., 0, :]))
    return backend.iterate(lambda state: score(*state[:2]), start, _ROUNDS)[2]

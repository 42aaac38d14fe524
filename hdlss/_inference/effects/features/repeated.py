"""Feature tests with several samples from each subject."""

import numpy as np

from ...._linalg.moderation import as_chi_squared, log_variances, moderate
from ...._linalg.spectrum import inverse_root
from ...._matrix import DataMatrix
from .linear_maps import Tested, WeightedDesign, measure, over, scatter, split_space

_MOST_RATIO = 1e6  # of the variances: beyond it a subject's samples are copies, and differ only by rounding


_MARGIN = 1e5  # in roundings: a smaller eigenvalue of a subject's residuals is a direction that they lack


def _variance_ratio(data: DataMatrix, residual: np.ndarray, members: np.ndarray) -> float:
    """Return the variance between subjects over that within them, for the typical feature.

    `residual` (m, n) maps a feature to its residuals, and `members` (n, subjects) holds indicators.
    """
    axes, singular_values, _ = np.linalg.svd(residual @ members)
    n_between = int(np.sum(singular_values > 1e-7))
    between, within = np.split(axes.T @ residual, [n_between])
    if not len(between) or not len(within):
        return 0.0

    between_lengths, within_lengths = measure(data, between[:1], between, within).lengths
    used = (between_lengths > 0) & (within_lengths > 0)
    if not used.any():
        return 0.0
    log_between = log_variances(between_lengths[used] ** 2 / len(between), len(between)).mean()
    log_within = log_variances(within_lengths[used] ** 2 / len(within), len(within)).mean()

    samples_per_subject = np.sum((between @ members) ** 2) / n_between
    return float(np.clip(np.expm1(log_between - log_within) / samples_per_subject, 0, _MOST_RATIO))


def with_subjects(data: DataMatrix, codes: np.ndarray, design: WeightedDesign, trend: bool) -> Tested:
    """Test each feature by generalised least squares, with a moderated sandwich variance.

    `codes` numbers each sample's subject. The sandwich is that of Bell and McCaffrey (2002).
    """
    data.cohort.require_memory(
        (data.n_samples, data.n_samples), 16, "Test the means of each subject's samples."
    )
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    together = members @ members.T

    # One correlation for all the features makes the estimates efficient. The sandwich allows for any other.
    ratio = _variance_ratio(data, design.split()[1], members)
    working_covariance = np.eye(len(codes)) + ratio * together * np.outer(design.root, design.root)
    whiten = inverse_root(working_covariance) * design.root
    tested, residual = split_space(whiten @ design.covariates, whiten @ design.effect)
    n_tested = len(tested)

    # A subject's score is `restored` times its residuals. The squared scores of a feature add up to a
    # quadratic form in its residuals, whose eigenvalues are the shares of independent squared normals.
    restored = tested @ inverse_root(residual.T @ residual * together, _MARGIN)
    form = residual @ (restored.T @ restored * together) @ residual.T
    eigenvalues, axes = np.linalg.eigh(form)
    shares = np.maximum(eigenvalues, 0) / eigenvalues.sum()
    own_degrees, bias = as_chi_squared(shares)
    to_spread = np.sqrt(shares / bias)[:, None] * axes.T @ residual @ whiten

    values, (own_spread,), levels = measure(data, tested @ whiten, to_spread)
    varies = (own_spread > 0) | values.any(axis=0)
    moderated = moderate(
        own_spread, np.full_like(own_spread, own_degrees), levels if trend else None, cautious=True
    )
    spread = moderated.spread * varies

    # If the groups differ in noise, the tested columns do, and their squares act as fewer (Box 1954).
    shape = np.eye(n_tested)
    if n_tested > 1 and own_spread.any():
        residual_products = scatter(data, residual.T @ residual @ whiten, over(1.0, spread))
        shape = restored @ (residual_products * together) @ restored.T
        shape *= n_tested / np.trace(shape)
    between = n_tested**2 / np.sum(shape**2)
    within = moderated.degrees - own_degrees + between / (n_tested * np.sum(shares**2))

    to_effect = design.readout @ np.linalg.inv(tested @ whiten @ design.effect)
    return Tested(
        effect=to_effect @ values,
        error=np.sqrt(np.sum(to_effect @ shape * to_effect, axis=1))[:, None] * spread,
        statistic=np.mean(over(values, spread) ** 2, axis=0),
        between=between * varies,
        within=within,
        mean=levels,
    )

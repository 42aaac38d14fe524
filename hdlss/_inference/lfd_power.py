"""The asymptotic local power of the least favorable direction test: Wang and Xu, after Proposition 3."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._errors import check_integer, check_number
from .._labels.columns import in_feature_order, labels_of
from .._linalg.limit_laws import largest_eigenvalue_tail, normal_tail
from .._sources.names import Names
from .groups import contrast_weights

_LOG2_POINTS = 15


def _noise_part(means: np.ndarray, covariance: np.ndarray, n_spikes: int) -> tuple[np.ndarray, np.ndarray]:
    """The means in the covariance's eigenvectors, and its eigenvalues, both without the spikes."""
    n_features = means.shape[1]
    if (
        covariance.shape not in ((), (n_features,), (n_features, n_features))
        or not np.isfinite(covariance).all()
    ):
        raise ValueError(
            f"covariance must be finite: one variance, {n_features} variances, or a full matrix."
        )
    if covariance.ndim == 2:
        if np.abs(covariance - covariance.T).max() > 1e-5 * np.abs(covariance).max():
            raise ValueError("covariance must be symmetric.")
        variances, vectors = np.linalg.eigh(covariance)
        means = means @ vectors
    else:
        variances = np.broadcast_to(covariance, n_features)
    if variances.min() <= 0:
        raise ValueError("covariance must be positive definite.")
    noise = np.argsort(-variances)[n_spikes:]
    return means[:, noise], variances[noise]


def _exceedance(signal: np.ndarray, alpha: float) -> float:
    """The chance that the largest eigenvalue of the signal plus the limit law's matrix is significant."""
    from scipy import optimize, special, stats

    size = len(signal)
    critical = optimize.brentq(
        lambda x: float(largest_eigenvalue_tail(np.array(x), size)) - alpha, -20, 60 + size
    )
    if size == 1:
        return float(normal_tail((critical - signal[0, 0]) / math.sqrt(2)))
    # The matrix's mean diagonal is an independent normal, so only the rest needs quasi-random points.
    rows, columns = np.triu_indices(size)
    points = stats.qmc.Sobol(len(rows), seed=0).random_base2(_LOG2_POINTS)
    total = 0.0
    for some in np.array_split(special.ndtri(points + 2.0**-32), 32):
        noise = np.zeros((len(some), size, size))
        noise[:, columns, rows] = some * np.where(rows == columns, math.sqrt(2), 1)
        largest = np.linalg.eigvalsh(noise + signal)[:, -1] - np.trace(noise, axis1=1, axis2=2) / size
        total += normal_tail((critical - largest) / math.sqrt(2 / size)).sum()
    return float(total / len(points))


def lfd_power(
    means: Any, group_sizes: Sequence[int], covariance: Any = 1.0, *, n_spikes: int = 0, alpha: float = 0.05
) -> float:
    """The asymptotic local power of `lfd_test` against given group means (Wang and Xu, Theorem 1).

    The theorem's random projection is replaced by its expectation: it removes the spikes, and the same
    share of every other direction. This is a calculation for planning, and runs on the host.
    With spikes it overstates the power unless n_spikes * d is well below n^2.

    Args:
        means: The groups' true means, (k, d).
        group_sizes: The k sample sizes.
        covariance: The common covariance: one variance, d variances, or a d x d matrix.
        n_spikes: How many of its largest eigenvalues are spikes.
        alpha: The level of the test, in (0, 1).
    """
    alpha = check_number("alpha", alpha, 0, 1)
    sizes = np.array([check_integer("A group's size", size, 2) for size in group_sizes])
    features = Names.of(labels_of(means, -1))
    means = to_host(means).astype(float)
    if means.ndim != 2 or len(means) != len(sizes) or len(sizes) < 2 or not np.isfinite(means).all():
        raise ValueError(
            f"means must be finite, with one row for each of at least two groups, not {means.shape}."
        )
    degrees, n_features = sizes.sum() - len(sizes), means.shape[1]
    if n_features < sizes.sum() - 1:
        raise ValueError(f"The test needs at least n - 1 = {sizes.sum() - 1} features, not {n_features}.")
    if check_integer("n_spikes", n_spikes, 0) >= degrees:
        raise ValueError(f"n_spikes must be below n - k = {degrees}, not {n_spikes}.")
    covariance = in_feature_order(
        covariance, features, n_features, "covariance", tuple(range(np.ndim(covariance)))
    )
    means, variances = _noise_part(means, covariance.astype(float), n_spikes)
    differences = contrast_weights(sizes) * sizes @ means
    kept_share = (n_features - degrees) / len(variances)
    return _exceedance(kept_share * differences @ differences.T / np.linalg.norm(variances), alpha)

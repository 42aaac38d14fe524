"""The power of the least favorable direction test: by Wang and Xu's limit, or by simulation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdlss_backends import spans, to_host

from ..._errors import check_choice, check_integer, check_number, quietly
from ..._labels.columns import in_feature_order, labels_of
from ..._linalg.limit_laws import largest_eigenvalue_tail, normal_tail
from ..._names.names import Names
from ..._progress import progress_bar, stage
from ..._random import generator
from ..._types import PowerMethod, Seed
from .groups import contrast_weights
from .lfd import lfd_test

_LOG2_POINTS = 15
_ENTRIES_AT_ONCE = 2**21  # of the simulated data in hand
_MOST_AT_ONCE = 50  # studies, which share their permutations


def _in_eigenvectors(means: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means in the covariance's eigenvectors, and its eigenvalues, descending."""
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
    order = np.argsort(-variances)
    return means[:, order], variances[order]


def _exceedance(signal: np.ndarray, alpha: float) -> float:
    """Return Pr(the largest eigenvalue of signal + W > c), where W alone passes c with the chance alpha.

    W is symmetric, with independent normal entries of variance 2 on its diagonal and 1 above it.
    """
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


def _simulated_power(
    means: np.ndarray, variances: np.ndarray, sizes: np.ndarray, alpha: float, n_simulations: int, rng: Seed
) -> float:
    """Return the share of normal studies with these means and variances in which `lfd_test` rejects."""
    rng = generator(rng)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    n_resamples = max(199, math.ceil(10 / alpha) - 1)
    centres = means[groups]
    spreads = np.sqrt(variances)
    at_once = max(1, min(_MOST_AT_ONCE, _ENTRIES_AT_ONCE // centres.size))
    rejections = 0
    with progress_bar(True), quietly(), stage("Simulating") as report:
        for span in spans(n_simulations, at_once):
            studies = centres + spreads * rng.standard_normal((span.stop - span.start, *centres.shape))
            found = lfd_test(studies, groups, n_resamples=n_resamples, rng=rng, assume="independent")
            rejections += int(np.count_nonzero(found.pvalue <= alpha))
            report(len(studies) / n_simulations)
    return float(rejections / n_simulations)


def lfd_power(
    means: Any,
    group_sizes: Sequence[int],
    covariance: Any = 1.0,
    *,
    n_spikes: int = 0,
    alpha: float = 0.05,
    method: PowerMethod = "simulation",
    n_simulations: int = 1000,
    rng: Seed = 0,
) -> float:
    """The power of `lfd_test` against given group means, for planning a study. It runs on the host.

    Args:
        means: The groups' true means, (k, d).
        group_sizes: The k sample sizes.
        covariance: The common covariance: one variance, d variances, or a d x d matrix.
        n_spikes: For the asymptotic form, how many of its largest eigenvalues are spikes.
        alpha: The level of the test, in (0, 1).
        method: `"simulation"` runs the permutation test on normal data. `"asymptotic"` is Wang and Xu's
            Theorem 1, with its random projection replaced by the expectation. It needs many samples, with
            n_spikes * d well below n^2, and is otherwise far too hopeful.
        n_simulations: How many data sets to simulate. The standard error is at most 0.5 over its root.
        rng: A seed or NumPy generator for the simulation.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> means = np.array([np.full(1000, 0.1), np.zeros(1000)])
        >>> print(round(hdlss.lfd_power(means, [20, 20]), 2))
        0.66

    References:
        Wang and Xu (2021), Statistica Sinica 31, 723-747.
    """
    check_choice("method", method, PowerMethod)
    alpha = check_number("alpha", alpha, 0, 1)
    sizes = np.array([check_integer("A group's size", size, 2) for size in group_sizes])
    features = Names.of(labels_of(means, -1))
    means = to_host(means).astype(float)
    if means.ndim != 2 or len(means) != len(sizes) or len(sizes) < 2 or not np.isfinite(means).all():
        raise ValueError(
            f"means must be finite, with one row for each of at least two groups, not {means.shape}."
        )
    degrees = sizes.sum() - len(sizes)
    n_features = means.shape[1]
    if n_features < sizes.sum() - 1:
        raise ValueError(f"The test needs at least n - 1 = {sizes.sum() - 1} features, not {n_features}.")
    if check_integer("n_spikes", n_spikes, 0) >= degrees:
        raise ValueError(f"n_spikes must be below n - k = {degrees}, not {n_spikes}.")
    covariance = in_feature_order(
        covariance, features, n_features, "covariance", tuple(range(np.ndim(covariance)))
    )
    means, variances = _in_eigenvectors(means, covariance.astype(float))
    if method == "simulation":
        return _simulated_power(
            means, variances, sizes, alpha, check_integer("n_simulations", n_simulations, 1), rng
        )
    differences = contrast_weights(sizes) * sizes @ means
    kept = differences[:, n_spikes:]
    kept_share = (n_features - degrees) / (n_features - n_spikes)
    return _exceedance(kept_share * kept @ kept.T / np.linalg.norm(variances[n_spikes:]), alpha)

"""Whether the samples are exchangeable, as the papers' tests of means need them to be."""

import math

import numpy as np

from hdlss_backends import to_host

from .._conditions import in_problem
from .._errors import warn
from .._matrix import CentredMatrix, DataMatrix, sample_space
from .._samples.paths import MOST_CHECKED_SAMPLES
from .._samples.space import SampleSpace
from ..warnings import UnequalNoiseWarning
from .independence import require_independent, should_check

_LEVEL = 0.004  # the F law is approximate here, and this keeps false warnings under 2 %


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    left, singular, _ = np.linalg.svd(columns.astype(float), full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


def _indicators(codes: np.ndarray) -> np.ndarray:
    return codes[:, None] == np.arange(codes.max() + 1)


def _log_noise(gram: np.ndarray, codes: np.ndarray, is_wide: bool) -> np.ndarray:
    """Return the log of what its group's mean and the other samples cannot predict of each sample.

    With R the projector that removes the groups' means, that is R_ii / P_ii, for P = R (R K R + c I)^-1 R.
    With few features it is the sample's own variance, (R K R)_ii / R_ii.
    """
    groups = _orthonormal(_indicators(codes))
    explained = groups @ groups.T
    remove = np.eye(len(codes)) - explained
    within = remove @ gram @ remove
    freedom = np.diag(remove)
    sizes = np.diagonal(within, axis1=-2, axis2=-1)
    if not is_wide:
        return np.log(np.maximum(sizes, 1e-300) / freedom)
    # The ridge keeps a few tiny eigenvalues from taking over.
    ridge = 0.01 * np.median(sizes, axis=-1)[..., None, None] + 1e-300
    inverse = np.linalg.inv(within + ridge * np.eye(len(codes))) - explained / ridge
    return np.log(freedom / np.maximum(np.diagonal(inverse, axis1=-2, axis2=-1), 1e-300))


def _warn_of_unequal_noise(space: SampleSpace, codes: np.ndarray, strata: np.ndarray) -> None:
    from scipy.special import fdtrc

    logs = _log_noise(to_host(space.gram()).astype(float), codes, space.n_features >= 2 * space.n_samples)
    null = _orthonormal(_indicators(strata))
    full = _orthonormal(np.c_[_indicators(strata), _indicators(codes)])
    before, after = (np.sum((logs - logs @ basis @ basis.T) ** 2, axis=-1) for basis in (null, full))
    # A group's residuals sum to zero, which makes their sizes alike: the two of a pair are equal.
    sizes = np.bincount(codes)
    between = full.shape[1] - null.shape[1]
    within = len(codes) - full.shape[1] - np.sum(sizes == 2)
    likeness = 1 - np.mean(1 / np.maximum(sizes[codes] - 1, 2) ** 2)
    if between < 1 or within < 1:
        return
    pvalues = fdtrc(between, within, likeness**3 * (before - after) / between / (after / within + 1e-12))
    if pvalues.min() < _LEVEL / pvalues.size:
        problem = np.unravel_index(np.argmin(pvalues), pvalues.shape)
        means = np.bincount(codes, logs[problem]) / sizes
        warn(
            UnequalNoiseWarning,
            f"The groups differ in noise level{in_problem(tuple(map(int, problem)))}, by a factor of "
            f"{math.exp(np.ptp(means) / 2):.3g}. This test's null hypothesis is one distribution for all the "
            "groups, so it can reject for that alone. hdlss.manova tests only the means.",
        )


def can_check(data: DataMatrix) -> bool:
    return data.n_samples <= MOST_CHECKED_SAMPLES and data.cohort.readable


def check_exchangeable(
    data: CentredMatrix, codes: np.ndarray, strata: np.ndarray, minds_noise: bool = True
) -> None:
    """Refuse samples that depend on each other, and say if the groups differ in their noise."""
    if not can_check(data):
        return
    space = sample_space(data)
    if not space.backend.readable(space.products):
        return
    if should_check(data):
        null = np.full((data.n_samples, 1), data.n_samples**-0.5)
        effect = _indicators(codes)[:, 1:].astype(float)
        require_independent(data, to_host(space.gram()), null, effect, is_whole=not data.has_gaps)
    if minds_noise:
        _warn_of_unequal_noise(space, codes, strata)

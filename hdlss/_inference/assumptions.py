"""Signs that the samples are not exchangeable, read from the Gram matrix on the host."""

import math

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import in_problem
from .._errors import warn
from .._matrix import CentredMatrix, sample_space
from .._samples.cohort import Cohort
from .._samples.levels import first_copies, gram_for_noise
from .._samples.space import SampleSpace
from ..warnings import AdjustedDataWarning, DuplicateSampleWarning, TrajectoryWarning, UnequalNoiseWarning

_LEVEL = 0.004  # the F law is approximate here, and this keeps false warnings under 2 %
# The checks decompose an n x n matrix. Beyond this they would cost more than a test.
_MOST_SAMPLES = 2048


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    left, singular, _ = np.linalg.svd(columns.astype(float), full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


def _indicators(codes: np.ndarray) -> np.ndarray:
    return codes[:, None] == np.arange(codes.max() + 1)


def _log_noise(gram: np.ndarray, codes: np.ndarray, is_wide: bool) -> np.ndarray:
    """Of what its own group's mean and the other samples cannot predict of each sample."""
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
            f"{math.exp(np.ptp(means) / 2):.3g}. This test can take that for a difference in means; "
            "hdlss.manova does not.",
        )


def may_be_trajectory(cohort: Cohort) -> bool:
    return (
        not cohort.stack
        and 6 <= cohort.n_samples <= min(_MOST_SAMPLES, cohort.n_features / 2)
        and cohort.readable
    )


def is_trajectory(space: SampleSpace) -> bool:
    return may_be_trajectory(space) and is_path(space.unweighted_gram())


def is_path(gram: Array) -> bool:
    """Whether each further step along the samples leads farther away, in some order of them.

    Groups, pairs and independent samples of many features have no such order.
    """
    if not backend_of(gram).readable(gram):
        return False
    gram = to_host(gram)
    sizes = gram.diagonal()
    start = np.argmax(sizes - 2 * gram.mean(axis=0))
    end = np.argmax(sizes - 2 * gram[start])
    order = np.argsort(gram[end] - gram[start])  # along the line between the two that lie farthest out
    one, two, three = (
        sizes[order[:-3]] + sizes[later] - 2 * gram[order[:-3], later]
        for later in (order[1:-2], order[2:-1], order[3:])
    )
    # On a random walk the squared distances are as 1, 2 and 3, but the steps of a run differ in size.
    return bool(np.mean((two > 1.25 * one) & (three > 1.1 * two) & (one > 0)) > 0.8)


def warn_of_trajectory(subject: str) -> None:
    warn(
        TrajectoryWarning,
        f"The samples of {subject} lie along one path, as the checkpoints of a run do. They are not "
        "independent, so unrelated runs look alike, and p-values are far too small. Analyse the "
        "differences between consecutive ones.",
    )


def warn_if_dependent(space: SampleSpace, values: Array) -> None:
    """Duplicates, and the removal of batch means, leave a few eigenvalues far below the rest.

    `values` are those of the Gram matrix, descending.
    """
    if is_trajectory(space):
        warn_of_trajectory("X")
    if space.n_features < 2 * space.n_samples or space.degrees < 4 or space.is_pairwise:
        return
    values = to_host(values).astype(float)[..., ::-1]
    lower = values[..., : space.degrees // 2 + 1]
    least_ratio = 0.15 if space.n_features >= 10 * space.n_samples else 1e-3
    rounding = space.n_samples * space.resolution * values[..., -1:]
    gaps = (lower[..., :-1] < least_ratio * lower[..., 1:]) & (lower[..., 1:] > rounding)
    if not gaps.any():
        return
    *problem, last = map(int, np.argwhere(gaps)[-1])
    where = in_problem(tuple(problem))
    copies = to_host(first_copies(space))[tuple(problem)]
    rows = np.flatnonzero(copies >= 0)
    if rows.size:
        pair = [
            row if space.model.rows is None else space.model.rows[row] for row in (copies[rows[0]], rows[0])
        ]
        warn(
            DuplicateSampleWarning,
            f"X{where} has {len(rows)} duplicate samples, such as {space.describe_rows(pair)}. "
            "They are not independent, so the p-value may be too small. Keep one of each; hdlss.diagnose "
            "lists them.",
        )
        return
    start = space.n_samples - space.degrees
    low = np.linalg.eigh(to_host(space.gram()).astype(float)[tuple(problem)])[1][:, start : start + last + 1]
    # Very clean or very similar samples give small eigenvalues too, but on those samples alone.
    if np.sum(low**2, axis=1).max() < 0.3 + (last + 1) / space.n_samples:
        warn(
            AdjustedDataWarning,
            f"X{where} has {last + 1} eigenvalues far below the rest, as when batch means or covariates "
            "have been removed. The p-value can then be far off. Pass the data from before that step to "
            "hdlss.manova, with those covariates.",
        )


def can_check(cohort: Cohort) -> bool:
    return cohort.n_samples <= _MOST_SAMPLES and cohort.readable


def warn_unless_exchangeable(
    data: CentredMatrix, codes: np.ndarray, strata: np.ndarray, minds_noise: bool = True
) -> None:
    if not can_check(data.cohort):
        return
    space = sample_space(data)
    if space.backend.readable(space.products):
        warn_if_dependent(space, gram_for_noise(space).values)
        if minds_noise:
            _warn_of_unequal_noise(space, codes, strata)

"""Refuse a test of samples that are not independent. The signs are read from a Gram matrix on the host."""

import numpy as np

from .._conditions import in_problem
from .._errors import guessed
from .._matrix import DataMatrix
from .._samples.levels import copies_in
from .._samples.noise import LEAST_FREEDOM
from .._samples.paths import MOST_CHECKED_SAMPLES, STEPS_ADVICE, describe_path, is_path, may_be_path
from .._samples.replicates import describe_replicates, find_replicates, some_problems, without_columns

_HARMLESS_PUSH = 0.35  # standard errors, at which about 9 % of true nulls are rejected
_TOO_SMALL = "They are not independent, so p-values would be too small."


def should_check(data: DataMatrix) -> bool:
    is_assumed = "independent" in data.options.assume
    return data.n_samples <= MOST_CHECKED_SAMPLES and data.cohort.readable and not is_assumed


def _count_low_eigenvalues(gram: np.ndarray, degrees: int, n_features: int, resolution: float) -> int:
    """Return how many eigenvalues lie far below the rest, as batches that were removed leave them."""
    values = np.linalg.eigvalsh(gram)[-degrees:]
    lower = values[: degrees // 2 + 1]
    # Among few features or few samples, the eigenvalues of sound data fall steeply too.
    least_ratio = 0.15 if n_features >= 10 * len(gram) and degrees >= 10 else 1e-3
    is_gap = (lower[:-1] < least_ratio * lower[1:]) & (lower[1:] > len(gram) * resolution * values[-1])
    return int(np.flatnonzero(is_gap)[-1]) + 1 if is_gap.any() else 0


def _push_of_copies(gram: np.ndarray, tested: np.ndarray, copies: np.ndarray) -> float:
    """Return by how many standard errors the copies' products raise the effect's sum of squares."""
    terms = gram * (tested @ tested.T)
    np.fill_diagonal(terms, 0)
    families = np.where(copies >= 0, copies, np.arange(len(copies)))
    return float(np.sum(terms, where=families[:, None] == families) / np.sqrt(2 * np.sum(terms**2)))


def _linear_dependence(
    data: DataMatrix, gram: np.ndarray, null: np.ndarray, tested: np.ndarray, rows: list[int], n_features: int
) -> str | None:
    """Return words for duplicates that matter, or for covariates that have been removed already."""
    n_samples, n_null = null.shape
    if n_features < 2 * n_samples or n_samples - n_null < 4:
        return None
    copies = copies_in(gram, 1 - np.sum(null**2, axis=1) > LEAST_FREEDOM, is_wide=True)
    copied = np.flatnonzero(copies >= 0)
    if copied.size:
        # A large effect makes each group's samples alike, so the push is judged without it.
        if not _push_of_copies(without_columns(gram, tested), tested, copies) > _HARMLESS_PUSH:
            return None
        pair = data.cohort.describe_rows([rows[copies[copied[0]]], rows[copied[0]]])
        return (
            f"has {len(copied)} duplicate samples, such as {pair}. {_TOO_SMALL} Keep one of each; "
            "hdlss.diagnose lists them."
        )
    n_low = _count_low_eigenvalues(gram, n_samples - n_null, n_features, data.cohort.resolution)
    if not n_low:
        return None
    low = np.linalg.eigh(gram)[1][:, n_null : n_null + n_low]
    # Very clean or very similar samples give small eigenvalues too, but on those samples alone.
    if np.sum(low**2, axis=1).max() < 0.3 + n_low / n_samples:
        return (
            f"has {n_low} eigenvalues far below the rest, as when batch means or covariates have been "
            "removed. The p-values would be far off. Pass the data from before that step, with those "
            "covariates."
        )
    return None


def require_independent(
    data: DataMatrix,
    gram: np.ndarray,
    null: np.ndarray,
    effect: np.ndarray,
    *,
    rows: list[int] | None = None,
    n_features: int | None = None,
    is_whole: bool = True,
) -> None:
    """Refuse a path, duplicates, adjusted data, and replicates that lie on one side of the effect.

    `gram` (..., n, n) holds the unweighted products of the samples in `rows`, over `n_features`; by default
    both are all. `null` has orthonormal columns for the mean and the covariates. If the products are not
    `is_whole`, but have gaps, their small eigenvalues mean nothing.
    """
    rows = list(range(data.n_samples)) if rows is None else rows
    n_features = n_features or data.n_features
    tested = np.linalg.qr(effect - null @ (null.T @ effect))[0]
    problems = some_problems(gram.shape[:-2])
    causes = []
    for problem in problems:
        products = without_columns(gram[problem].astype(float), null)
        subject = f"X{in_problem(problem)}"
        if may_be_path(len(rows), n_features) and is_path(products):
            causes.append(f"{describe_path(subject)} {_TOO_SMALL} {STEPS_ADVICE}")
        elif is_whole and (cause := _linear_dependence(data, products, null, tested, rows, n_features)):
            causes.append(f"{subject} {cause}")
        elif pair := find_replicates(products, np.c_[null, tested], n_features, tested):
            described = describe_replicates(subject, data.cohort.describe_rows([rows[i] for i in pair]))
            causes.append(
                f"{described} {_TOO_SMALL} Pass subjects= to manova or feature_tests, or test each "
                "subject's mean."
            )
    # The problems of a stack mostly share their samples, and one false alarm must not stop them all.
    if 2 * len(causes) >= len(problems):
        raise guessed(causes[0], "independent")

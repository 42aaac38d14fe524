"""Several samples from each subject: reading them, and feature tests with variances between subjects."""

from typing import Any

import numpy as np

from .._labels.columns import aligned, number_labels, refuse_gaps
from .._linalg.moderation import log_variances, moderate
from .._matrix import CentredMatrix
from .._sources.names import listed
from .feature_maps import Tested, inverse_root, measure, over, split_space

SUBJECTS = """
    subjects: One label for each sample. The samples of one subject may depend on each other in any way.
"""


def read_subjects(data: CentredMatrix, subjects: Any) -> list[Any] | None:
    """The labels of the samples of positive weight."""
    if subjects is None:
        return None
    values = data.backend.between_graphs(aligned, subjects, data.all_samples, data.n_all_samples, "subjects")
    values = values if data.study.kept is None else [values[row] for row in data.study.kept]
    refuse_gaps(values, data.samples, "subjects", "label")
    return values


def checked_blocks(subjects: list[Any], null: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Each sample's subject as a number. Every part of the effect must be seen in several subjects."""
    codes, labels = number_labels(subjects, "subjects")
    tested, residual = split_space(null, effect)
    alone = []
    for code, label in enumerate(labels):
        own = residual[:, codes == code]
        values, vectors = np.linalg.eigh(own.T @ own)
        if np.linalg.norm(tested[:, codes == code] @ vectors[:, values < 1e-9]) > 1e-4:
            alone.append(label)
    if alone or len(labels) < 3:
        cause = (
            f"a part of the effect rests on {listed(alone)} alone" if alone else f"there are {len(labels)}"
        )
        raise ValueError(
            f"There are too few subjects: {cause}, so an effect cannot be told from a difference between "
            "subjects. Each group needs at least 2 subjects, and the study 3."
        )
    return codes


def _variance_ratio(data: CentredMatrix, residual: np.ndarray, members: np.ndarray) -> float:
    """The variance between subjects over that within them, for the typical feature."""
    left, singular, _ = np.linalg.svd(residual @ members)
    count = int(np.sum(singular > 1e-7))
    between, within = (left.T @ residual)[:count], (left.T @ residual)[count:]
    if not len(between) or not len(within):
        return 0.0
    lengths = measure(data, between[:1], between, within).lengths
    if not (used := (lengths[0] > 0) & (lengths[1] > 0)).any():
        return 0.0
    of_subjects, of_samples = (
        log_variances(length[used] ** 2 / len(rows), len(rows)).mean()
        for length, rows in zip(lengths, (between, within), strict=True)
    )
    return max(0.0, np.exp(of_subjects - of_samples) - 1) * count / np.sum((between @ members) ** 2)


def with_subjects(
    data: CentredMatrix,
    subjects: list[Any],
    root: np.ndarray,
    null: np.ndarray,
    effect: np.ndarray,
    readout: np.ndarray,
    trend: bool,
) -> Tested:
    """Generalised least squares, with a moderated sandwich variance (Bell and McCaffrey 2002)."""
    data.require_memory((data.n_samples, data.n_samples), 16, "Test the means of each subject's samples.")
    codes = checked_blocks(subjects, null, effect)
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    together = members @ members.T
    residual = split_space(root[:, None] * null, root[:, None] * effect)[1] * root
    ratio = _variance_ratio(data, residual, members)
    whiten = inverse_root(np.eye(len(codes)) + ratio * together * np.outer(root, root)) * root
    tested, residual = split_space(whiten @ null, whiten @ effect)
    remove, count = residual.T @ residual, len(tested)
    restored = tested @ inverse_root(remove * together)
    scores = (members.T[:, None, :] * restored).reshape(-1, len(codes)) @ remove
    squares = np.sum(scores**2)
    degrees = squares**2 / (count * np.sum((scores @ scores.T) ** 2))

    values, (lengths,), levels = measure(data, tested @ whiten, scores @ whiten)
    varies = (lengths > 0) | values.any(axis=0)
    spread = lengths / np.sqrt(squares)
    moderated = moderate(spread, np.full_like(spread, degrees), levels if trend else None)
    to_effect = readout @ np.linalg.inv(tested @ whiten @ effect)
    return Tested(
        to_effect @ values,
        np.linalg.norm(to_effect, axis=1)[:, None] * moderated.spread * varies,
        np.mean(over(values, moderated.spread) ** 2, axis=0),
        count * varies,
        moderated.degrees,
    )

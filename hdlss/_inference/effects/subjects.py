"""Several samples from each subject: reading the subjects, and checking that there are enough."""

from typing import Any

import numpy as np

from ..._labels.columns import number_labels, refuse_gaps
from ..._labels.lookup import combined
from ..._names.names import listed
from ..._samples.cohort import Cohort
from ..._types import Sheet
from .features.linear_maps import split_space

SUBJECTS = """
    subjects: One label for each sample. The samples of one subject may depend on each other in any way.
"""


def read_subjects(cohort: Cohort, subjects: Sheet) -> list[Any] | None:
    """The labels of the samples of positive weight."""
    if subjects is None:
        return None
    values = cohort.backend.between_graphs(combined, subjects, cohort.roll, "subjects")
    values = values if cohort.study.kept is None else [values[row] for row in cohort.study.kept]
    refuse_gaps(values, cohort.samples, "subjects", "label")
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

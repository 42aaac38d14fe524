"""Contrasts of the cells that an effect's labels make. Each becomes a quantity whose slope is its value."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..._labels.columns import label_key
from ..._labels.designs import learn_terms, orthonormalizer
from ..._labels.lookup import plain_columns
from ..._labels.sheets import Column
from ..._matrix import DataMatrix
from ..._names.names import listed
from ..._samples.cohort import Cohort
from ..._samples.model import SampleModel
from ..._types import Sheet
from .question import Question, adds_to, as_question, is_the_mean, read_effect, require_residuals, span

Matrix = TypeVar("Matrix", bound=DataMatrix)

CONTRAST = """
    contrast: What to compare, as a weight for each label, such as `{"mutant": 1, "wild": -1}`. The weights
        sum to zero. With several columns in `effect` the keys are tuples, and an interaction has the weights
        1, -1, -1 and 1. A list of contrasts is tested jointly.
"""


def _name(weights: Mapping[Any, float]) -> str:
    """Return a contrast as text, such as "mutant - wild", with the positive weights first."""
    terms = []
    for cell, weight in sorted(weights.items(), key=lambda item: item[1] < 0):
        label = ":".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)
        sign = "+" if weight > 0 else "-"
        factor = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
        if weight != 0:
            terms.append(f"{sign} {factor}{label}")
    return " ".join(terms).removeprefix("+ ")


def _row(weights: Mapping[Any, Any], cells: dict[tuple[Any, ...], int], shown: list[Any]) -> np.ndarray:
    row = np.zeros(len(cells))
    for cell, weight in weights.items():
        key = tuple(map(label_key, cell if isinstance(cell, tuple) else (cell,)))
        if key not in cells:
            raise ValueError(
                f"contrast names {cell!r}, which no sample has. The effect has {listed(shown, 12)}."
            )
        if not isinstance(weight, numbers.Real) or not np.isfinite(float(weight)):
            raise TypeError(f"contrast must give {cell!r} a finite number, not {weight!r}.")
        row[cells[key]] += float(weight)
    if not row.any() or abs(row.sum()) > 1e-8 * np.abs(row).sum():
        raise ValueError(
            f"The weights of a contrast must sum to zero, and not all be zero, but {dict(weights)} sums to "
            f"{row.sum():g}."
        )
    return row - (row != 0) * row.sum() / np.count_nonzero(row)


def _read_contrasts(contrast: Any, columns: list[Column]) -> list[dict[Any, Any]]:
    rows = [contrast] if hasattr(contrast, "items") else contrast
    if not isinstance(rows, Sequence) or not rows or not all(hasattr(row, "items") for row in rows):
        raise TypeError(
            "contrast must be a dict of weights, such as {'mutant': 1, 'wild': -1}, or a list of them."
        )
    undeclared = [column for column in columns if not column.is_categorical]
    quantities = [
        column.name or "effect"
        for column in undeclared
        if any(isinstance(value, float) and value % 1 for value in column.values)
    ]
    if quantities:
        raise ValueError(
            f"contrast compares labels, but {listed(quantities)} is a quantity. Make it a covariate, or "
            "pass it as categories or as text."
        )
    return [dict(row.items()) for row in rows]


def _with_contrast(cohort: Cohort, columns: list[Column], contrast: Any) -> tuple[SampleModel, Question]:
    """Return a model with the cells' other differences among its covariates, and the effect that is left."""
    from scipy.linalg import null_space

    contrasts = _read_contrasts(contrast, columns)
    terms = learn_terms([column.read_as(labels=True) for column in columns], cohort.samples, "effect")

    # A cell is one combination of labels.
    labels = list(zip(*(column.values for column in columns), strict=True))
    keys = [tuple(map(label_key, cell)) for cell in labels]
    cells = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    require_residuals(cohort.n_samples, 1, len(cells) - 1, {"effect": "labels"}, fewest=1)
    members = np.eye(len(cells))[[cells[key] for key in keys]]  # (n, cells)
    shown = {key: cell if len(cell) > 1 else cell[0] for key, cell in zip(keys, labels, strict=True)}
    weights = np.array([_row(row, cells, list(shown.values())) for row in contrasts])  # C, (contrasts, cells)
    names = tuple(map(_name, contrasts))

    # The cells' means are C^+ times the contrasts, plus what lies in the null space of C.
    ranks = [np.linalg.matrix_rank(weights[: index + 1], 1e-9) for index in range(len(contrasts))]
    independent = np.flatnonzero(np.diff([0, *ranks]))
    inverse = np.linalg.pinv(weights[independent])
    tested = (members @ inverse).T
    nuisance = members @ null_space(weights[independent])
    if cohort.model.basis is not None:
        nuisance = np.c_[cohort.model.basis, nuisance]
    nuisance = nuisance - nuisance.mean(axis=0)
    if all(adds_to(span(nuisance), column) is None for column in tested):
        raise ValueError(
            f"The contrast {listed(names)} cannot be told apart from the covariates. If those name subjects, "
            "pass them as subjects= instead."
        )

    is_weighed = members @ np.abs(weights).sum(axis=0) > 0
    compared = [shown[key] if weighed else None for key, weighed in zip(keys, is_weighed, strict=True)]
    term_names = [term.name or ("effect" if len(terms) == 1 else str(i)) for i, term in enumerate(terms)]
    question = Question(
        columns=[
            Column(names[row], own.tolist(), False) for row, own in zip(independent, tested, strict=True)
        ],
        names=names,
        readout=weights @ inverse,
        readings=tuple((name, "labels") for name in term_names),
        cells=Column(None, compared, True),
    )
    return cohort.model.changed(basis=nuisance @ orthonormalizer(nuisance)), question


def ask(data: Matrix, effect: Sheet, contrast: Any) -> tuple[Matrix, Question]:
    """Read what is to be tested. Return the data under the null hypothesis, and the question."""
    if is_the_mean(effect):
        if contrast is not None:
            raise ValueError("The effect 1 is the mean itself, which has no labels for a contrast to weigh.")
        return data, Question([])
    chosen = read_effect(data.cohort, effect)
    if contrast is None:
        return data, as_question(data.cohort, chosen)
    model, question = _with_contrast(
        data.cohort, plain_columns(chosen, "An effect with a contrast"), contrast
    )
    return data.under(model), question

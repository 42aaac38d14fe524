"""Contrasts of the cells that an effect's labels make. Each becomes a quantity whose slope is its value."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._labels.columns import label_key
from ..._labels.designs import learn_terms, orthonormalizer
from ..._labels.sheets import Column
from ..._matrix import CentredMatrix
from ..._names.names import listed
from .question import Question, adds_to, span

CONTRAST = """
    contrast: What to compare, as a weight for each label, such as `{"mutant": 1, "wild": -1}`. The weights
        sum to zero. With several columns in `effect` the keys are tuples, and an interaction has the weights
        1, -1, -1 and 1. A list of contrasts is tested jointly.
"""


def _name(weights: Mapping[Any, float]) -> str:
    terms = []
    for cell, weight in sorted(weights.items(), key=lambda item: item[1] < 0):
        label = ":".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)
        terms += [f"{'-+'[weight > 0]} {'' if abs(weight) == 1 else f'{abs(weight):.3g} '}{label}"] * (
            weight != 0
        )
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


def with_contrast(
    data: CentredMatrix, columns: list[Column], contrast: Any
) -> tuple[CentredMatrix, Question]:
    """The data with the cells' other differences among its covariates, and the effect that is left."""
    if contrast is None:
        return data, Question(columns)
    from scipy.linalg import null_space

    rows = [contrast] if hasattr(contrast, "items") else contrast
    if not isinstance(rows, Sequence) or not rows or not all(hasattr(row, "items") for row in rows):
        raise TypeError(
            "contrast must be a dict of weights, such as {'mutant': 1, 'wild': -1}, or a list of them."
        )
    rows = [dict(row.items()) for row in rows]
    if quantity := [
        c.name or "effect" for c in columns if any(isinstance(v, float) and v % 1 for v in c.values)
    ]:
        raise ValueError(
            f"contrast compares labels, but {listed(quantity)} is a quantity; make it a covariate."
        )
    terms = learn_terms([column.read_as(labels=True) for column in columns], data.samples, "effect")
    given = list(zip(*(column.values for column in columns), strict=True))
    keys = [tuple(map(label_key, cell)) for cell in given]
    cells = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    members = np.eye(len(cells))[[cells[key] for key in keys]]
    shown = list(
        {key: cell if len(cell) > 1 else cell[0] for key, cell in zip(keys, given, strict=True)}.values()
    )
    weights, names = np.array([_row(row, cells, shown) for row in rows]), tuple(map(_name, rows))

    ranks = [np.linalg.matrix_rank(weights[: index + 1], 1e-9) for index in range(len(rows))]
    own = np.flatnonzero(np.diff([0, *ranks]))  # the rows that the earlier ones do not imply
    inverse, others = np.linalg.pinv(weights[own]), members @ null_space(weights[own])
    others = others if data.model.basis is None else np.c_[data.model.basis, others]
    others = others - others.mean(axis=0)
    if all(adds_to(span(others), column) is None for column in (members @ inverse).T):
        raise ValueError(
            f"The contrast {listed(names)} cannot be told apart from the covariates. If those name subjects, "
            "pass them as subjects= instead."
        )
    is_weighed = members @ np.abs(weights).sum(axis=0) > 0
    compared = [shown[cells[key]] if weighed else None for key, weighed in zip(keys, is_weighed, strict=True)]
    question = Question(
        [
            Column(names[row], column.tolist(), False)
            for row, column in zip(own, (members @ inverse).T, strict=True)
        ],
        names,
        weights @ inverse,
        tuple(
            (term.name or ("effect" if len(terms) == 1 else str(i)), "labels") for i, term in enumerate(terms)
        ),
        Column(None, compared, True),
    )
    return data.under(data.model.changed(basis=others @ orthonormalizer(others))), question

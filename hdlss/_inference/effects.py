"""The effect under test, beside the covariates. All of it happens on the host, before any pass."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._labels.designs import Design, expand, learn_terms, orthonormalizer
from .._labels.sheets import Column, read_sheet
from .._matrix import CentredMatrix
from .._sources.names import Names, listed
from ..warnings import FewSamplesWarning, InestimableWarning
from .resampling import RNG

EFFECT = (
    RNG
    + """
    effect: What to test: labels, a quantity, or a table of several columns that are tested together. It is
        read as `covariates` is, and all problems of a stack share it.
    n_resamples: The number of random sign patterns. If no more exist, all are enumerated.
"""
)


Contrast = tuple[int, str, np.ndarray]  # the place of its term, its name and its column


class Effect(NamedTuple):
    design: Design
    columns: np.ndarray  # (n, h): the differences and slopes that the covariates leave estimable
    names: tuple[str, ...]  # of all the differences and slopes
    places: tuple[int | None, ...]  # of each among the columns; None if it cannot be estimated
    readings: tuple[tuple[str, str], ...]  # of the effect's columns and of the covariates'
    leverage: np.ndarray  # (n, 2): without the effect, and with it


def read_effect(data: CentredMatrix, effect: Any, subject: str = "effect") -> list[Column]:
    columns = data.backend.between_graphs(read_sheet, effect, data.all_samples, data.n_all_samples, subject)
    if not columns:
        raise ValueError(f"{subject} has no columns.")
    if data.study.kept is None:
        return columns
    kept = [column.some(list(data.study.kept)) for column in columns]
    for whole, part in zip(columns, kept, strict=True):
        lost = list(dict.fromkeys(v for v in whole.values if v is not None and v not in part.values))
        if lost and part.holds_labels:
            warn(
                InestimableWarning,
                f"Every sample of {listed(lost)} in {subject} has weight 0, so nothing is compared with "
                "that.",
            )
    return kept


def _span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis that includes the intercept."""
    centred = columns - columns.mean(axis=0)
    return np.c_[np.ones(len(columns)), centred @ orthonormalizer(centred)] / np.sqrt(len(columns))


def _contrasts(design: Design, columns: list[Column], samples: Names) -> list[Contrast]:
    """Each label against the first, and each quantity in its own units, with its term's place."""
    found = []
    for place, (term, column) in enumerate(zip(design.terms, columns, strict=True)):
        values, name = (
            expand([term], [column], samples, "effect"),
            term.name or "effect" * (len(columns) == 1) or str(place),
        )
        if term.levels is None:
            found.append((place, name, values[:, 0] * term.scale))
        else:
            prefix = f"{name}: " * (len(columns) > 1)
            found += [
                (place, f"{prefix}{level} - {term.levels[0]}", values[:, i])
                for i, level in enumerate(term.levels)
                if i
            ]
    return found


def _adds_to(basis: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    centred = column - column.mean()
    residual = centred - basis @ (basis.T @ centred)
    length = np.linalg.norm(residual)
    return residual / length if length > 1e-5 * np.linalg.norm(centred) else None


def _containing(data: CentredMatrix, rows: list[int], contrasts: list[np.ndarray]) -> list[str]:
    """The fewest covariates that still hold all of these columns."""
    design = data.study.design
    assert design is not None
    blocks = {
        name: expand([term], [column], Names(), "covariates")[rows]
        for name, term, column in zip(design.readings, design.terms, data.study.columns, strict=True)
    }
    for name in list(blocks):
        others = _span(
            np.hstack([np.zeros((len(rows), 0)), *(b for other, b in blocks.items() if other != name)])
        )
        if all(_adds_to(others, column) is None for column in contrasts):
            del blocks[name]
    return list(blocks)


def _places(contrasts: list[Contrast], kept: list[int], null: np.ndarray) -> tuple[int | None, ...]:
    """A coefficient can be estimated only if the covariates and the other columns do not hold its own."""
    if len(kept) == len(contrasts):
        return tuple(range(len(kept)))
    columns = np.array([column / (column.std() or 1) for _, _, column in contrasts]).T
    places = tuple(
        None
        if index not in kept or _adds_to(_span(np.c_[null, np.delete(columns, index, 1)]), column) is None
        else kept.index(index)
        for index, column in enumerate(columns.T)
    )
    hidden = [name for (_, name, _), place in zip(contrasts, places, strict=True) if place is None]
    warn(
        InestimableWarning,
        f"{listed(hidden)} cannot be told apart from the covariates or from the rest of the effect, and "
        f"{'has' if len(hidden) == 1 else 'have'} no estimate. The test covers the {len(kept)} of "
        f"{len(contrasts)} degrees of freedom that remain.",
    )
    return places


def describe_effect(data: CentredMatrix, columns: list[Column], rows: list[int] | None = None) -> Effect:
    """`columns` hold the samples in `rows`, which are all by default."""
    samples = data.samples if rows is None else data.samples.some(rows)
    rows = list(range(data.n_samples)) if rows is None else rows
    design = Design.of(learn_terms(columns, samples, "effect"), columns, samples, "effect")
    contrasts = _contrasts(design, columns, samples)
    null = full = _span(np.zeros((len(rows), 0)) if data.model.basis is None else data.model.basis[rows])
    for place, (name, term) in enumerate(zip(design.readings, design.terms, strict=True)):
        words = "effect" if len(columns) == 1 and term.name is None else f"The effect {name!r}"
        of_term = [column for other, _, column in contrasts if other == place]
        if not any(np.ptp(column) > 1e-12 * max(1e-300, abs(term.centre)) for column in of_term):
            raise ValueError(
                f"{words} has only one group or value, {columns[place].values[0]!r}, so there is nothing to "
                "compare."
            )
        if all(_adds_to(null, column) is None for column in of_term):
            raise ValueError(
                f"{words} is already contained in the covariates {listed(_containing(data, rows, of_term))}, "
                "so the two cannot be told apart. If those name subjects with several samples each, do not "
                "just leave them out: pass them as subjects=, or test the means of each subject's samples. "
                "If they are batches, this study cannot separate the effect from them."
            )
    kept: list[int] = []
    for index, (_, _, column) in enumerate(contrasts):
        if (added := _adds_to(full, column)) is not None:
            full = np.c_[full, added]
            kept.append(index)
    if len(rows) - full.shape[1] < 2:
        raise ValueError(
            f"There are {len(rows) - full.shape[1]} residual degrees of freedom, and a test needs 2: of "
            f"{len(rows)} samples, the mean and the covariates take {null.shape[1]}, and the effect, read "
            f"as {design.readings}, takes {len(kept)}. Use fewer columns, and pass a quantity as floats."
        )
    readings = {
        ("effect" if name == "0" and len(columns) == 1 else name): kind
        for name, kind in design.readings.items()
    }
    for name, kind in (data.study.design.readings if data.study.design else {}).items():
        readings[f"covariate {name}" if name in readings or name.isdigit() else name] = kind
    leverage = np.c_[np.sum(null**2, axis=1), np.sum(full**2, axis=1)]
    return Effect(
        design,
        np.array([contrasts[index][2] for index in kept]).T,
        tuple(name for _, name, _ in contrasts),
        _places(contrasts, kept, null),
        tuple(readings.items()),
        leverage,
    )


def informative(data: CentredMatrix, columns: list[Column], rows: list[int]) -> tuple[Effect, list[int]]:
    """Without the samples of leverage one, whose noise cannot be told from an effect."""
    effect = describe_effect(data, [column.some(rows) for column in columns], rows)
    fitted = effect.leverage > 1 - 1e-8
    if not fitted.any():
        return effect, rows
    alone = [rows[place] for place in np.flatnonzero(fitted[:, 1] & ~fitted[:, 0])]
    cause = f"The effect has a level that only one sample shows, in {data.describe_rows(alone)}"
    left = [row for row, is_fitted in zip(rows, fitted[:, 1], strict=True) if not is_fitted]
    # The columns keep their reading, which the count of their values could change.
    columns = [
        column.read_as(term.levels is not None)
        for column, term in zip(columns, effect.design.terms, strict=True)
    ]
    try:
        smaller = describe_effect(data, [column.some(left) for column in columns], left)
    except ValueError as error:
        raise ValueError(
            f"{cause}. Its noise cannot be told from a difference, and without it: {error}"
        ) from error
    if alone:
        warn(FewSamplesWarning, f"{cause}. Its noise cannot be told from a difference, so it is left out.")
    return smaller, left

"""The effect under test, beside the covariates. All of it happens on the host, before any pass."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ..._errors import warn
from ..._labels.designs import Design, Term, apply_formula, expand, learn_terms, orthonormalizer
from ..._labels.lookup import Chosen, choose
from ..._labels.sheets import Column
from ..._matrix import Needs
from ..._names.names import Names, listed
from ..._options import DATA
from ..._samples.cohort import Cohort
from ..._types import Sheet
from ...warnings import FewSamplesWarning, InestimableWarning
from ..resampling import RNG

EFFECT = (
    RNG
    + """
    effect: What to test: labels, a quantity, or a table of several columns that are tested together. It is
        read as `covariates` is, and all problems of a stack share it. The number 1 tests whether the mean
        itself is zero, as for log ratios or paired differences.
    n_resamples: The number of random sign patterns. If no more exist, all are enumerated.
"""
)


_DEPENDENT = 1e-5  # of a column's length: with less outside the others' span, it adds nothing


class Contrast(NamedTuple):
    """One difference or slope that an effect is made of."""

    term: int  # The place of the effect's column that it comes from.
    name: str
    values: np.ndarray  # (n,)


class Question(NamedTuple):
    """The columns of an effect. The other fields are for contrasts, which the columns then stand for."""

    columns: list[Column]
    names: tuple[str, ...] = ()
    readout: np.ndarray | None = None  # from the columns' slopes to the contrasts
    readings: tuple[tuple[str, str], ...] = ()
    cells: Column | None = None  # each sample's combination of labels, or None if no contrast weighs it
    fewest_residuals: int = 2  # degrees of freedom; one is enough where a prior supplies the rest
    formula: str | None = None  # that the columns are the coding of

    def some(self, rows: list[int]) -> "Question":
        columns = [column.some(rows) for column in self.columns]
        return self._replace(columns=columns, cells=self.cells and self.cells.some(rows))


class Effect(NamedTuple):
    design: Design
    null: np.ndarray  # (n, q): an orthonormal basis of the mean and the covariates
    columns: np.ndarray  # (n, h): centred and scaled, and independent of each other and of those
    names: tuple[str, ...]  # of all the H differences and slopes
    readout: np.ndarray  # (H, h): from the columns' slopes to those, with zeros for the hidden ones
    hidden: np.ndarray  # (H,): which cannot be estimated
    readings: tuple[tuple[str, str], ...]  # of the effect's columns and of the covariates'
    leverage: np.ndarray  # (n, 2): without the effect, and with it
    labels: tuple[list[Any], ...]  # each grouping that is compared, with None for a sample outside it


def read_effect(cohort: Cohort, effect: Sheet, subject: str = "effect") -> Chosen:
    """Return the columns of an effect, for the samples of positive weight."""
    columns, formula = cohort.backend.between_graphs(choose, effect, cohort.roll, subject)
    if not columns:
        raise ValueError(f"{subject} has no columns.")
    if cohort.study.kept is None:
        return Chosen(columns, formula)
    kept = [column.some(list(cohort.study.kept)) for column in columns]
    for whole, part in zip(columns, kept, strict=True):
        remaining = {None, *part.values}
        lost = list(dict.fromkeys(value for value in whole.values if value not in remaining))
        if lost and part.holds_labels:
            warn(
                InestimableWarning,
                f"Every sample of {listed(lost)} in {subject} has weight 0, so nothing is compared with "
                "that.",
            )
    return Chosen(kept, formula)


def as_question(cohort: Cohort, chosen: Chosen) -> Question:
    """Code a formula, beside the covariates."""
    formula, columns = apply_formula(chosen, cohort.samples, "effect", after=cohort.study.chosen)
    if formula is None:
        return Question(columns)
    names = formula.label_names
    labels = [column.values for column in chosen.columns if column.name in names]
    return Question(
        columns,
        readings=tuple((str(c.name), "labels" if c.name in names else "quantity") for c in chosen.columns),
        cells=Column(None, list(zip(*labels, strict=True)), True) if labels else None,
        formula=formula.text,
    )


def is_the_mean(effect: Sheet) -> bool:
    """Return whether the effect is the number 1, which stands for the intercept as in R's formulas."""
    return isinstance(effect, numbers.Integral) and not isinstance(effect, bool) and effect == 1


def needs_for(effect: Sheet, keywords: tuple[str, ...] = DATA, variances: bool = False) -> Needs:
    """Return the needs of a test. Under the null hypothesis of the effect 1 there is no intercept."""
    return Needs(keywords, purpose="effect", variances=variances, about_zero=is_the_mean(effect))


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis that includes the intercept."""
    centred = columns - columns.mean(axis=0)
    return np.c_[np.ones(len(columns)), centred @ orthonormalizer(centred)] / np.sqrt(len(columns))


def _contrasts(design: Design, columns: list[Column], samples: Names) -> list[Contrast]:
    """Return each label against the first, and each quantity in its own units."""
    found = []
    for place, (term, column) in enumerate(zip(design.terms, columns, strict=True)):
        values = expand([term], [column], samples, "effect")
        name = term.name or ("effect" if len(columns) == 1 else str(place))
        if term.levels is None:
            found.append(Contrast(place, name, values[:, 0] * term.scale))
            continue
        prefix = f"{name}: " if len(columns) > 1 else ""
        for index, level in enumerate(term.levels[1:], 1):
            found.append(Contrast(place, f"{prefix}{level} - {term.levels[0]}", values[:, index]))
    return found


def adds_to(basis: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """Return the part of a column outside an orthonormal basis, at unit length, or None if it has none."""
    centred = column - column.mean()
    residual = centred - basis @ (basis.T @ centred)
    length = np.linalg.norm(residual)
    return residual / length if length > _DEPENDENT * np.linalg.norm(centred) else None


def _containing(cohort: Cohort, rows: list[int], contrasts: list[np.ndarray]) -> list[str]:
    """The fewest covariates that still hold all of these columns."""
    design = cohort.study.design
    assert design is not None
    blocks = {
        name: expand([term], [column], Names(), "covariates")[rows]
        for name, term, column in zip(design.readings, design.terms, cohort.study.columns, strict=True)
    }
    for name in list(blocks):
        others = span(
            np.hstack([np.zeros((len(rows), 0)), *(b for other, b in blocks.items() if other != name)])
        )
        if all(adds_to(others, column) is None for column in contrasts):
            del blocks[name]
    return list(blocks)


def _hidden(columns: np.ndarray, null: np.ndarray, readout: np.ndarray) -> np.ndarray:
    """Which rows of `readout` change along a combination of the columns that the covariates hold."""
    spreads = np.where(columns.std(axis=0) > 0, columns.std(axis=0), 1)
    scaled = (columns - columns.mean(axis=0)) / spreads
    readout = readout / spreads
    _, singular, right = np.linalg.svd((scaled - null @ (null.T @ scaled)) / np.sqrt(len(null)))
    unseen = right[np.sum(singular > _DEPENDENT) :]
    return np.linalg.norm(readout @ unseen.T, axis=1) > 1e-4 * np.linalg.norm(readout, axis=1)


def _require_variation(
    cohort: Cohort,
    question: Question,
    rows: list[int],
    design: Design,
    contrasts: list[Contrast],
    null: np.ndarray,
) -> None:
    """Refuse a column of the effect that is constant, or that the covariates contain."""
    columns = question.columns
    if question.formula:  # A single column of it may be empty, as a combination of labels may be.
        if all(adds_to(null, contrast.values) is None for contrast in contrasts):
            raise ValueError(
                f"The effect {question.formula!r} is constant, or already contained in the covariates."
            )
        return
    for place, (name, term) in enumerate(zip(design.readings, design.terms, strict=True)):
        words = "effect" if len(columns) == 1 and term.name is None else f"The effect {name!r}"
        of_term = [contrast.values for contrast in contrasts if contrast.term == place]
        if not any(np.ptp(values) > 1e-12 * max(1e-300, abs(term.centre)) for values in of_term):
            raise ValueError(
                f"{words} has only one group or value, {columns[place].values[0]!r}, so there is nothing to "
                "compare."
            )
        if question.readout is None and all(adds_to(null, values) is None for values in of_term):
            raise ValueError(
                f"{words} is already contained in the covariates "
                f"{listed(_containing(cohort, rows, of_term))}, so the two cannot be told apart. If those "
                "name subjects with several samples each, do not just leave them out: pass them as "
                "subjects=, or test the means of each subject's samples. If they are batches, this study "
                "cannot separate the effect from them."
            )


def _readings(cohort: Cohort, question: Question, design: Design) -> tuple[tuple[str, str], ...]:
    """Return how each column of the effect and of the covariates was read."""
    is_single = len(question.columns) == 1
    own = {"effect" if name == "0" and is_single else name: kind for name, kind in design.readings.items()}
    readings = dict(question.readings) or own
    covariates = cohort.study.design.readings if cohort.study.design else {}
    for name, kind in covariates.items():
        readings[f"covariate {name}" if name in readings or name.isdigit() else name] = kind
    return tuple(readings.items())


def require_residuals(
    n_samples: int, n_null: int, n_tested: int, readings: dict[str, str], fewest: int = 2
) -> None:
    degrees = n_samples - n_null - n_tested
    if degrees < fewest:
        raise ValueError(
            f"There are {max(degrees, 0)} residual degrees of freedom, and a test needs {fewest}: of "
            f"{n_samples} samples, the mean and the covariates take {n_null}, and the effect, read "
            f"as {readings}, takes {n_tested}. Use fewer columns, and pass a quantity as floats."
        )


def _describe_mean(cohort: Cohort, rows: list[int], fewest_residuals: int = 2) -> Effect:
    """Return the regression that tests the mean, at the average of the covariates."""
    with_mean = span(np.zeros((len(rows), 0)) if cohort.model.basis is None else cohort.model.basis[rows])
    null = with_mean[:, 1:]
    require_residuals(len(rows), null.shape[1], 1, {"mean": "quantity"}, fewest_residuals)
    design = Design((Term("mean", None),), (0.0,), ((1.0,),))
    return Effect(
        design=design,
        null=null,
        columns=np.ones((len(rows), 1)),
        names=("mean",),
        readout=np.ones((1, 1)),
        hidden=np.zeros(1, bool),
        readings=_readings(cohort, Question([]), design),
        leverage=np.c_[np.sum(null**2, axis=1), np.sum(with_mean**2, axis=1)],
        labels=(),
    )


def describe_effect(cohort: Cohort, question: Question, rows: list[int] | None = None) -> Effect:
    """Turn a question into the columns of a regression. It holds the samples in `rows`, or else all."""
    columns = question.columns
    samples = cohort.samples if rows is None else cohort.samples.some(rows)
    rows = list(range(cohort.n_samples)) if rows is None else rows
    if not cohort.model.has_intercept:
        return _describe_mean(cohort, rows, question.fewest_residuals)

    if not columns:
        raise ValueError(f"The effect {question.formula!r} is already contained in the covariates.")
    terms = learn_terms(columns, samples, "effect")
    # A column of IDs is refused before its n x n design is decomposed.
    widest = max(terms, key=lambda term: term.rank)
    require_residuals(
        len(rows), 1, widest.rank, {widest.name or "effect": widest.reading}, question.fewest_residuals
    )
    design = Design.of(terms, columns, samples, "effect")
    contrasts = _contrasts(design, columns, samples)
    null = span(np.zeros((len(rows), 0)) if cohort.model.basis is None else cohort.model.basis[rows])
    _require_variation(cohort, question, rows, design, contrasts, null)

    # A column is tested if it adds to the covariates and to the columns before it.
    full = null
    tested: list[int] = []
    for index, contrast in enumerate(contrasts):
        added = adds_to(full, contrast.values)
        if added is not None:
            full = np.c_[full, added]
            tested.append(index)
    require_residuals(len(rows), null.shape[1], len(tested), design.readings, question.fewest_residuals)

    names = question.names or tuple(contrast.name for contrast in contrasts)
    readout = np.eye(len(names)) if question.readout is None else question.readout
    all_columns = np.array([contrast.values for contrast in contrasts]).T
    hidden = np.zeros(len(names), bool)
    if len(tested) < len(contrasts):
        hidden = _hidden(all_columns, null, readout)
        warn(
            InestimableWarning,
            f"There is no estimate of {listed([names[i] for i in np.flatnonzero(hidden)])}, which cannot be "
            "told apart from the covariates or from the rest of the effect. The test covers the "
            f"{len(tested)} of {len(contrasts)} degrees of freedom that remain.",
        )

    tested_columns = all_columns[:, tested]
    spreads = tested_columns.std(axis=0)
    groupings = [column for column, term in zip(columns, design.terms, strict=True) if term.levels]
    return Effect(
        design=design,
        null=null,
        columns=(tested_columns - tested_columns.mean(axis=0)) / spreads,
        names=names,
        readout=np.where(hidden[:, None], 0.0, readout[:, tested] / spreads),
        hidden=hidden,
        readings=_readings(cohort, question, design),
        leverage=np.c_[np.sum(null**2, axis=1), np.sum(full**2, axis=1)],
        labels=tuple(column.values for column in ([question.cells] if question.cells else groupings)),
    )


def informative(cohort: Cohort, question: Question, rows: list[int]) -> tuple[Effect, list[int]]:
    """Without the samples of leverage one, whose noise cannot be told from an effect."""
    effect = describe_effect(cohort, question.some(rows), rows)
    fitted = effect.leverage > 1 - 1e-8
    if not fitted.any():
        return effect, rows
    if not cohort.model.has_intercept:  # Only the covariates can have fitted a sample.
        left = [row for row, is_fitted in zip(rows, fitted[:, 1], strict=True) if not is_fitted]
        return _describe_mean(cohort, left), left
    alone = [rows[place] for place in np.flatnonzero(fitted[:, 1] & ~fitted[:, 0])]
    cause = f"The effect has a level that only one sample shows, in {cohort.describe_rows(alone)}"
    left = [row for row, is_fitted in zip(rows, fitted[:, 1], strict=True) if not is_fitted]
    # The columns keep their reading, which the count of their values could change.
    columns = [
        column.read_as(term.levels is not None)
        for column, term in zip(question.columns, effect.design.terms, strict=True)
    ]
    try:
        smaller = describe_effect(cohort, question._replace(columns=columns).some(left), left)
    except ValueError as error:
        raise ValueError(
            f"{cause}. Its noise cannot be told from a difference, and without it: {error}"
        ) from error
    if alone:
        warn(FewSamplesWarning, f"{cause}. Its noise cannot be told from a difference, so it is left out.")
    return smaller, left

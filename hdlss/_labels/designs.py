"""From a sample sheet to the columns of a regression, for training samples and for new ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, DType, backend_of

from .._names.names import Names, listed
from .columns import label_key, number_labels, refuse_gaps
from .doubts import warn_if_codes, warn_if_quantity, warn_of_gap_codes
from .formulas import Formula, learn_formula, terms_of
from .lookup import Chosen
from .sheets import Column

# Columns that are collinear up to the rounding of float32 count as collinear.
_COLLINEAR = 1e-6
_OUTSIDE = 1e-3  # of a row's length: well above that rounding, and far below any real difference


class Term(NamedTuple):
    """One column of the sheet."""

    name: str | None
    levels: tuple[Any, ...] | None  # None for a quantity
    centre: float = 0.0
    scale: float = 1.0

    @property
    def rank(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1

    @property
    def reading(self) -> str:
        return "quantity" if self.levels is None else "labels"


def _plain(label: Any) -> Any:
    return label if isinstance(label, (str, int, float, type(None))) else str(label)


def _subject(subject: str, name: str | None, place: int, count: int) -> str:
    if name is None:
        return subject if count == 1 else f"Column {place} of {subject}"
    return f"Column {name!r} of {subject}"


def orthonormalizer(centred: np.ndarray) -> np.ndarray:
    """A matrix (p, rank) that turns centred columns of size one into orthogonal ones of mean square one."""
    if not centred.size:
        return np.zeros((centred.shape[1], 0))
    _, singular, right = np.linalg.svd(centred / np.sqrt(len(centred)), full_matrices=False)
    kept = singular > _COLLINEAR
    return right[kept].T / singular[kept]


def outside_span(centred: Array, rotation: Array) -> Array:
    """Which rows hold a combination of columns that the rows behind `rotation` never varied."""
    xp = backend_of(centred).xp
    axes = rotation / xp.sqrt(xp.sum(rotation**2, axis=0))
    return xp.sum((centred - centred @ axes @ axes.T) ** 2, axis=-1) > _OUTSIDE**2 * (
        1 + xp.sum(centred**2, axis=-1)
    )


def learn_terms(columns: list[Column], samples: Names, subject: str) -> tuple[Term, ...]:
    terms = []
    for place, column in enumerate(columns):
        words = _subject(subject, column.name, place, len(columns))
        refuse_gaps(column.values, samples, words, "value")
        if column.holds_labels:
            labels = number_labels(list(map(_plain, column.values)), words, column.levels)[1]
            if not column.is_categorical:
                warn_if_quantity(column.values, words)
            terms.append(Term(column.name, tuple(labels)))
            continue
        values = _quantity(column.values, samples, words)
        if not column.is_coded:
            warn_if_codes(values, words, subject != "covariates")
        varies = np.ptp(values) > 16 * np.finfo(float).eps * np.abs(values).max()
        terms.append(Term(column.name, None, float(values.mean()), float(values.std()) if varies else 1.0))
    return tuple(terms)


def _table(columns: list[Column], samples: Names, subject: str) -> dict[str, list[Any]]:
    """Return the values that a formula reads."""
    for column in columns:
        refuse_gaps(column.values, samples, _subject(subject, column.name, 0, 1), "value")
    return {str(column.name): list(map(_plain, column.values)) for column in columns}


def _as_columns(coded: dict[str, list[float]], samples: Names, subject: str) -> list[Column]:
    for name, values in coded.items():
        rows = np.flatnonzero(~np.isfinite(values))
        if rows.size:
            raise ValueError(f"{name} in {subject} is not finite for {samples.describe(rows.tolist())}.")
    return [Column(name, values, False, is_coded=True) for name, values in coded.items()]


def _levels(column: Column, is_bare: bool, samples: Names, subject: str) -> tuple[Any, ...] | None:
    """A bare name in a formula is read as any column is. In a call, numbers are numbers."""
    if is_bare or any(isinstance(value, str) for value in column.values):
        return learn_terms([column], samples, subject)[0].levels
    warn_of_gap_codes(list(set(column.values)), _subject(subject, column.name, 0, 1), "a value")
    return None


def apply_formula(
    chosen: Chosen, samples: Names, subject: str, after: Chosen | None = None
) -> tuple[Formula | None, list[Column]]:
    """Return the columns of a regression. An interaction leaves out what is in the covariates `after`."""
    if chosen.formula is None:
        return None, chosen.columns
    own = {column.name for column in chosen.columns}
    covariates = after or Chosen([])
    if covariates.formula is None:  # Only a column that the effect reads too can change how it is coded.
        covariates = Chosen([column for column in covariates.columns if column.name in own])
    earlier = covariates.formula or [str(column.name) for column in covariates.columns]
    terms = [*terms_of(chosen.formula), *(terms_of(earlier) if isinstance(earlier, str) else ())]
    bare = {factor.text for term in terms for factor in term if factor.is_name}

    columns = [*chosen.columns, *(column for column in covariates.columns if column.name not in own)]
    table = _table(columns, samples, subject)
    found = {str(column.name): _levels(column, column.name in bare, samples, subject) for column in columns}
    levels = {name: labels for name, labels in found.items() if labels is not None}
    formula, coded = learn_formula(chosen.formula, table, levels, earlier)
    return formula, _as_columns(coded, samples, subject)


@dataclass(frozen=True)
class Design:
    """Turns a sheet into a basis: its indicators and scaled quantities, less `offset`, times `rotation`.

    It holds plain values, so that it can be hashed, traced around and saved.
    """

    terms: tuple[Term, ...]
    offset: tuple[float, ...]
    rotation: tuple[tuple[float, ...], ...]
    formula: Formula | None = None  # It makes the terms' columns from those of a sheet.

    @classmethod
    def of(cls, terms: tuple[Term, ...], columns: list[Column], samples: Names, subject: str) -> "Design":
        expanded = expand(terms, columns, samples, subject)
        offset = expanded.mean(axis=0)
        rotation = orthonormalizer(expanded - offset)
        return cls(terms, tuple(offset.tolist()), tuple(map(tuple, rotation.tolist())))

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Design":
        """The inverse of `dataclasses.asdict`, after JSON."""
        terms = tuple(
            Term(name, levels and tuple(levels), float(centre), float(scale))
            for name, levels, centre, scale in stored["terms"]
        )
        rotation = np.array(stored["rotation"], float)
        width = sum(1 if term.levels is None else len(term.levels) for term in terms)
        if (
            rotation.ndim != 2
            or not len(rotation) == len(stored["offset"]) == width
            or not np.isfinite(rotation).all()
        ):
            raise ValueError("its design does not fit its terms")
        formula = Formula(*map(str, stored["formula"])) if stored.get("formula") else None
        return cls(terms, tuple(map(float, stored["offset"])), tuple(map(tuple, rotation.tolist())), formula)

    @property
    def rank(self) -> int:
        """Without the intercept."""
        return len(self.rotation[0]) if self.rotation else 0

    @property
    def readings(self) -> dict[str, str]:
        """Whether each column was read as `"labels"` or as a `"quantity"`."""
        return {term.name or str(place): term.reading for place, term in enumerate(self.terms)}

    @property
    def names(self) -> list[Any]:
        """Those of the columns that it reads, with None for one that had none."""
        return self.formula.names if self.formula else [term.name for term in self.terms]

    def __repr__(self) -> str:
        return f"Design({self.readings})"

    def _own_columns(self, columns: list[Column], subject: str) -> list[Column]:
        given = {column.name: column for column in columns}
        wanted = self.names
        if None not in given and None not in wanted and list(given) != wanted:
            absent = [name for name in wanted if name not in given]
            if absent:
                raise ValueError(f"{subject} lacks the columns {listed(absent)}, which the fit removed.")
            return [given[name] for name in wanted]
        if len(columns) != len(wanted):
            raise ValueError(f"{subject} has {len(columns)} columns, but the fit removed {len(wanted)}.")
        return [column._replace(name=name) for column, name in zip(columns, wanted, strict=True)]

    def basis(self, columns: list[Column], samples: Names, subject: str) -> np.ndarray:
        """(n, rank). On the training samples its columns are orthogonal, of mean 0 and mean square 1."""
        columns = self._own_columns(columns, subject)
        if self.formula:
            columns = _as_columns(self.formula.coded(_table(columns, samples, subject)), samples, subject)
        centred = expand(self.terms, columns, samples, subject) - self.offset
        rotation = np.reshape(self.rotation, (len(self.offset), self.rank))
        rows = np.flatnonzero(outside_span(centred, rotation))
        if rows.size:
            raise ValueError(
                f"{subject} has a combination of values for {samples.describe(rows.tolist())} whose effect "
                "the fit could not estimate, since its columns were constant or collinear in the training "
                "samples."
            )
        return centred @ rotation

    def traced_basis(self, sheet: Array, dtype: DType) -> Array:
        """As `basis`, for numbers (..., n, terms) under tracing. What `basis` refuses gives NaN."""
        if self.formula:
            raise ValueError("A formula cannot read covariates under tracing. Close over them.")
        backend = backend_of(sheet)
        xp = backend.xp
        sheet = backend.xp.astype(sheet, dtype)
        if sheet.shape[-1] != len(self.terms) or any(
            isinstance(level, str) for term in self.terms for level in term.levels or ()
        ):
            raise ValueError(
                f"Under tracing, covariates must be an array with a column of numbers for each of the fit's "
                f"{len(self.terms)}, and its labels must be numbers. Otherwise close over them."
            )
        parts = []
        for place, term in enumerate(self.terms):
            values = sheet[..., place : place + 1]
            if term.levels is None:
                parts.append((values - term.centre) / term.scale)
            else:
                parts.append(xp.astype(values == backend.asarray(term.levels, sheet, dtype), dtype))
        centred = xp.concat(parts, axis=-1) - backend.asarray(self.offset, sheet, dtype)
        rotation = backend.asarray(self.rotation, sheet, dtype)
        return xp.where(outside_span(centred, rotation)[..., None], xp.nan, centred @ rotation)


def _quantity(values: list[Any], samples: Names, subject: str) -> np.ndarray:
    if any(isinstance(value, (str, complex)) for value in values):
        raise ValueError(f"{subject} is a quantity, and must hold real numbers.")
    numbers = np.array(values, float)
    rows = np.flatnonzero(np.isinf(numbers))
    if rows.size:
        raise ValueError(f"{subject} is infinite for {samples.describe(rows.tolist())}.")
    return numbers


def expand(terms: Any, columns: list[Column], samples: Names, subject: str) -> np.ndarray:
    """An indicator for each label, and each quantity scaled."""
    parts = [np.zeros((len(columns[0].values) if columns else 0, 0))]
    for place, (term, column) in enumerate(zip(terms, columns, strict=True)):
        words = _subject(subject, term.name, place, len(terms))
        refuse_gaps(column.values, samples, words, "value")
        if term.levels is None:
            parts.append((_quantity(column.values, samples, words)[:, None] - term.centre) / term.scale)
            continue
        numbers = {label_key(level): number for number, level in enumerate(term.levels)}
        exact = {level: number for number, level in enumerate(term.levels)}  # two may have one key
        labels = [label if label in exact else label_key(label) for label in map(_plain, column.values)]
        numbers |= exact
        unseen = list(dict.fromkeys(label for label in labels if label not in numbers))
        if unseen:
            raise ValueError(
                f"{words} has the labels {listed(unseen)}, which the fit has not seen, so their effect is "
                f"not known. It has {listed(term.levels)}."
            )
        parts.append(np.array([numbers[label] for label in labels])[:, None] == np.arange(len(term.levels)))
    return np.hstack(parts)

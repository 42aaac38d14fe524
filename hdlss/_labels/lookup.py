"""Wherever a column is taken, it may be given by its name in the sample sheet, or in a formula."""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import is_instance

from .._names.names import Labels, Names, as_list, index_labels, listed, texts
from .._sources.counts.source import Counts
from .._types import Sheet
from .columns import aligned, labels_of, number_labels, refuse_gaps
from .formulas import names_read, terms_of
from .sheets import Column, Part, read_parts, read_sheet, split_sheet


class Samples(NamedTuple):
    """The samples that columns are read for."""

    names: Names
    size: int
    sheet: Sheet = None


class Chosen(NamedTuple):
    columns: list[Column]
    formula: str | None = None  # One that does more than add those columns.


def as_table(sheet: Sheet) -> Sheet:
    """Return the table of something that carries one, or else the sheet as it is."""
    if is_instance(sheet, "anndata", "AnnData"):
        return sheet.obs
    return sheet.sheet if isinstance(sheet, Counts) else sheet


def _own_ids(parts: list[Part], names: Names) -> Labels | None:
    """Return the column that holds the samples' names, for a sheet whose rows are merely numbered."""
    labels = labels_of(parts[0].values) if parts[0].index is None else index_labels(parts[0].index)
    if not names.shown or not (labels is None or isinstance(labels, range)):
        return None
    wanted = set(map(str, names.shown))
    for part in parts:
        values = as_list(part.values)
        # A column of whole numbers may hold the names 1 to n by chance, as an order of runs does.
        if any(isinstance(value, str) for value in values) and wanted <= set(values):
            return texts(values)
    return None


def parts_of(samples: Samples) -> dict[str, Part]:
    """Return the columns of the sheet by their names. None of them is read."""
    parts = split_sheet(as_table(samples.sheet), "sheet")
    named = {str(part.name): part for part in parts if part.name is not None}
    if not named:
        raise ValueError("sheet must be a table with named columns, such as a frame or a dict.")
    if len(named) < len(parts):
        shown = [str(part.name) for part in parts]
        repeated = [name for name in named if shown.count(name) > 1]
        raise ValueError(f"sheet has several columns named {listed(repeated)}; rename or drop them.")
    ids = _own_ids(parts, samples.names)
    return named if ids is None else {name: part._replace(index=ids) for name, part in named.items()}


def named_columns(names: list[str], samples: Samples, subject: str) -> list[Column]:
    parts = parts_of(samples)
    absent = [name for name in names if name not in parts]
    if absent:
        raise ValueError(
            f"{subject} needs the column {listed(absent)}, which the sheet lacks. It has "
            f"{listed(list(parts), 20)}."
        )
    return read_parts([parts[name] for name in names], samples.names, samples.size, "sheet")


def _is_list_of_names(given: Sheet, samples: Samples) -> bool:
    """A list of texts may also be the samples' labels. Those are as many as the samples, and they repeat."""
    if samples.sheet is None or not isinstance(given, (list, tuple)) or not given:
        return False
    if not all(isinstance(entry, str) for entry in given) or len(set(given)) < len(given):
        return False
    return len(given) != samples.size or parts_of(samples).keys() >= set(given)


def _from_text(text: str, samples: Samples, subject: str) -> Chosen:
    if samples.sheet is None:
        raise ValueError(
            f"{subject} is the text {text!r}, but there is no sheet to look it up in. Pass sheet=, or a "
            "one-dimensional sequence with one entry for each sample."
        )
    known = parts_of(samples)
    if text in known or text.isidentifier():
        return Chosen(named_columns([text], samples, subject))
    try:
        terms = terms_of(text)
    except ValueError as error:
        raise ValueError(
            f"{subject} is {text!r}, which is no column of the sheet, and no formula: {error} The sheet has "
            f"{listed(list(known), 20)}."
        ) from error
    only_adds = all(len(term) == 1 and term[0].is_name for term in terms)
    return Chosen(named_columns(names_read(terms), samples, subject), None if only_adds else text)


def choose(given: Sheet, samples: Samples, subject: str) -> Chosen:
    """Read columns that are given as they are, by their names, or as a formula."""
    if isinstance(given, str):
        return _from_text(given, samples, subject)
    if _is_list_of_names(given, samples):
        return Chosen(named_columns(list(given), samples, subject))
    return Chosen(read_sheet(given, samples.names, samples.size, subject))


def plain_columns(chosen: Chosen, subject: str) -> list[Column]:
    """For a use that compares combinations of labels, where `"a:b"` and `"a + b"` say the same."""
    if chosen.formula and not all(factor.is_name for term in terms_of(chosen.formula) for factor in term):
        raise ValueError(
            f"{subject} takes labels, so {chosen.formula!r} may name columns, but call no function."
        )
    return chosen.columns


def joined(columns: list[Column], samples: Names, subject: str) -> Column:
    """Return one column of labels. Those of several are written with colons between them."""
    if len(columns) == 1:
        return columns[0]
    for column in columns:
        refuse_gaps(column.values, samples, subject, "label")
    cells = list(zip(*(column.values for column in columns), strict=True))
    texts_of = {cell: ":".join(map(str, cell)) for cell in cells}
    if len(set(texts_of.values())) < len(texts_of):  # The labels hold colons themselves.
        texts_of = {cell: repr(cell) for cell in cells}
    return Column(":".join(str(column.name) for column in columns), [texts_of[cell] for cell in cells], True)


def combined(given: Sheet, samples: Samples, subject: str) -> list[Any]:
    """Return one label for each sample. Several columns give it the tuple of its values."""
    columns = [column.values for column in plain_columns(choose(given, samples, subject), subject)]
    if not columns:
        raise ValueError(f"{subject} has no columns.")
    if len(columns) == 1:
        return columns[0]
    return [None if None in cell else cell for cell in zip(*columns, strict=True)]


def one_column(given: Sheet, samples: Samples, subject: str, entries: str = "labels") -> list[Any]:
    """Return one value for each sample, from a sequence or from the sheet."""
    if isinstance(given, str) or _is_list_of_names(given, samples):
        return combined(given, samples, subject)
    return aligned(given, samples.names, samples.size, subject, entries=entries)


def encode(values: list[Any], samples: Samples, subject: str) -> tuple[np.ndarray, list[Any]]:
    """As `number_labels`, for labels that may have no gap."""
    refuse_gaps(values, samples.names, subject, "label")
    return number_labels(values, subject)

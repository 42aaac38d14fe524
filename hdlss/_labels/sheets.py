"""The columns of a sample sheet, in the data's order, each read as labels or as a quantity."""

import numbers
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import DType, is_array, is_instance, to_host

from .._names.names import Names, as_list, index_labels, kind_of
from .._sources.annotated import is_data_array
from .._sources.arrays import is_gap
from .._sources.frames import as_narwhals, is_frame
from .._sources.rows import is_series
from .columns import aligned, require_known

_MOST_INTEGER_LABELS = 10


class Column(NamedTuple):
    name: str | None
    values: list[Any]
    is_categorical: bool
    levels: tuple[Any, ...] = ()  # in the order that its type declares
    kind: str | None = None  # of values that are not text
    is_coded: bool = False  # whether a formula made it

    def some(self, rows: list[int]) -> "Column":
        return self._replace(values=[self.values[row] for row in rows])

    def read_as(self, labels: bool) -> "Column":
        return (
            self._replace(is_categorical=True)
            if labels
            else self._replace(values=list(map(float, self.values)))
        )

    @property
    def holds_labels(self) -> bool:
        if self.is_categorical or not all(
            isinstance(v, numbers.Number) and not isinstance(v, bool) for v in self.values
        ):
            return True
        if not all(isinstance(value, numbers.Integral) for value in self.values):
            return False
        counts = Counter(self.values)
        return len(counts) <= _MOST_INTEGER_LABELS or min(counts.values()) > 1


class Part(NamedTuple):
    """A column that has not been read."""

    name: Any  # None if it has none
    values: Any
    index: Any = None  # The rows' labels, if they are kept apart from the values.


def _split(sheet: Any, subject: str) -> list[tuple[Any, Any, Any]]:
    require_known(sheet, subject)
    sheet = sheet.compute() if hasattr(sheet, "dask") else sheet
    if is_data_array(sheet) and sheet.ndim == 2:
        sheet = sheet.to_pandas()
    if is_instance(sheet, "pandas", "DataFrame"):
        numbered = isinstance(index_labels(sheet.columns), range)
        return [(None if numbered else name, column, None) for name, column in sheet.items()]
    if isinstance(sheet, Mapping):
        return [(name, column, None) for name, column in sheet.items()]
    if is_frame(sheet):
        frame, index = as_narwhals(sheet)
        return [(column.name, column.to_native(), index) for column in frame.iter_columns()]
    if isinstance(sheet, np.ndarray) and sheet.dtype.names:
        return [(name, sheet[name], None) for name in sheet.dtype.names]
    if is_array(sheet) and sheet.ndim == 2:
        return [
            (None, column, None) for column in (sheet if isinstance(sheet, np.ndarray) else to_host(sheet)).T
        ]
    if isinstance(sheet, (list, tuple)) and sheet and all(map(is_series, sheet)):
        return [(column.name, column, None) for column in sheet]
    if (
        isinstance(sheet, (list, tuple))
        and sheet
        and all(isinstance(row, (list, tuple, np.ndarray)) for row in sheet)
    ):
        if len(set(map(len, sheet))) > 1:
            raise ValueError(f"The rows of {subject} differ in length.")
        return [(None, column, None) for column in zip(*map(as_list, sheet), strict=True)]
    return [(getattr(sheet, "name", None) or None, sheet, None)]


def _declared_levels(source: Any) -> tuple[Any, ...]:
    """Of pandas categories, a polars Enum or an ordered Arrow dictionary. Other orders are accidents."""
    dtype: DType = getattr(source, "dtype", getattr(source, "type", None))
    if type(dtype).__name__ in ("CategoricalDtype", "Enum"):
        return tuple(as_list(dtype.categories))
    if getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False):
        import pyarrow as pa

        array = source if isinstance(source, (pa.Array, pa.ChunkedArray)) else pa.array(source)
        chunks = getattr(array, "chunks", [array])
        return tuple(dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.to_pylist()))
    return ()


def _check_parsed(names: list[Any], sheet: Any, subject: str) -> None:
    """Refuse a sheet that was read with the wrong separator, or with a title for its header."""
    index = getattr(getattr(sheet, "index", None), "name", None)
    only = str(names[0] if len(names) == 1 else index if not names else "")
    for separator in ";\t|,":
        values = (
            (sheet[names[0]] if names and hasattr(sheet, "columns") else getattr(sheet, "index", ()))
            if separator in only
            else ()
        )
        if not callable(values) and len(values) and all(separator in str(value) for value in as_list(values)):
            raise ValueError(
                f"{subject} has the one column {only!r}, whose rows were not split. Read the file with the "
                f"separator {separator!r}."
            )
    blank = [name for name in names if re.fullmatch(r"Unnamed: [1-9]\d*|_duplicated_\d+", str(name))]
    if blank and len(blank) >= len(names) - 2:
        raise ValueError(
            f"The column {blank[0]!r} of {subject} has no name, as when a title line is read as the header "
            "or empty columns were saved. Skip that line when reading the file, or name or drop the column."
        )


def column_of(name: Any, source: Any, values: list[Any]) -> Column:
    """From its values in the samples' order, and the sequence that they came from."""
    kind = str(getattr(source, "dtype", getattr(source, "type", ""))).lower()
    return Column(
        None if name is None else str(name),
        [None if is_gap(value) else value for value in values],
        kind.startswith(("categor", "enum", "dictionary")),
        _declared_levels(source),
        kind_of(values),
    )


def split_sheet(sheet: Any, subject: str) -> list[Part]:
    """From an array, a Series, a frame or a dict of columns."""
    parts = [Part(*part) for part in _split(sheet, subject)]
    _check_parsed([part.name for part in parts], sheet, subject)
    return parts


def read_parts(parts: list[Part], samples: Names, n_samples: int, subject: str) -> list[Column]:
    """Match columns to the samples by name."""
    columns = []
    for name, column, index in parts:
        labels = None if index is None else index_labels(index)
        values = aligned(column, samples, n_samples, subject, entries="rows", labels=labels)
        columns.append(column_of(name, column, values))
    return columns


def read_sheet(sheet: Any, samples: Names, n_samples: int, subject: str) -> list[Column]:
    return read_parts(split_sheet(sheet, subject), samples, n_samples, subject)

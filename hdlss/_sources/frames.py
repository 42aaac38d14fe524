"""Data frames: pandas, and any other library that narwhals knows."""

from collections import Counter
from typing import Any

import numpy as np

from hdlss_backends import is_instance

from .._names.names import index_labels, listed, texts
from .arrays import real_numbers
from .request import Named, Request

_NARROW = ("float32", "float16", "int8", "int16", "uint8", "uint16", "bool", "boolean")

Unreadable = dict[int, str]  # the type of each column that holds no numbers


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(type(value), "collect")


def as_narwhals(native: Any) -> tuple[Any, Any]:
    """The frame, and its index or None. An Arrow table made from pandas keeps its index in a column."""
    import narwhals as nw

    try:
        frame = nw.from_native(native, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        raise _repeated(getattr(native, "column_names", native.columns)) from error
    except TypeError as error:
        raise TypeError(
            f"Cannot read a {type(native).__name__}; collect it into a data frame first."
        ) from error
    metadata = getattr(getattr(native, "schema", None), "pandas_metadata", None) or {}
    stored = [name for name in metadata.get("index_columns", ()) if name in frame.columns]
    if len(stored) == 1 and (
        stored[0].startswith("__index_level") or not frame.schema[stored[0]].is_numeric()
    ):
        return frame.drop(stored), frame[stored[0]]
    return frame, nw.maybe_get_index(frame)


def _repeated(columns: Any) -> ValueError:
    repeated = [str(name) for name, count in Counter(columns).items() if count > 1]
    return ValueError(f"The frame repeats the column names {listed(repeated)}; make them unique.")


def open_frame(native: Any, request: Request) -> Named:
    if is_instance(native, "pandas", "DataFrame"):
        if not native.columns.is_unique:
            raise _repeated(native.columns)
        index = native.index
        columns = native.columns
        values, unreadable = _pandas_values(native)
        if (
            request.missing_value is not None
            and isinstance(values, np.ndarray)
            and values.dtype != np.float16
        ):
            values = _without_half_code(values, native.dtypes == np.float16, request.missing_value)
    else:
        frame, index = as_narwhals(native)
        columns = frame.columns
        values, unreadable = _narwhals_values(frame)
    messages = {
        place: f"Column {columns[place]!r} of X holds {kind} values, not numbers; drop it or encode it. "
        "If it names the rows, make it the index, or pass it as sample_names."
        for place, kind in sorted(unreadable.items())
    }
    if messages and not request.new_samples:
        raise TypeError(next(iter(messages.values())))
    samples = None if index is None else index_labels(index, keep_integers=True)
    numbered = len(columns) and columns[0] == 0 and list(columns) == list(range(len(columns)))
    return Named(values, samples, range(len(columns)) if numbered else texts(columns), messages)


def _without_half_code(values: np.ndarray, is_half: Any, code: float) -> np.ndarray:
    """Float16 columns hold a code so coarsely that in the other columns it could be a value."""
    if not is_half.any():
        return values
    with np.errstate(over="ignore"):
        return np.where((values == np.float16(code)) & np.asarray(is_half), np.nan, values)


def _blank(shape: tuple[int, int], dtypes: Any) -> np.ndarray:
    narrow = all(str(dtype).lower() in _NARROW for dtype in dtypes)
    return np.full(shape, np.nan, np.float32 if narrow else np.float64, order="F")


def _pandas_values(frame: Any) -> tuple[Any, Unreadable]:
    """By groups of one type, which is far faster than column by column."""
    places: dict[Any, list[int]] = {}
    for place, dtype in enumerate(frame.dtypes):
        places.setdefault(dtype, []).append(place)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in places):
        return frame.to_numpy(), {}
    if all(
        hasattr(dtype, "fill_value") and dtype.kind in "biuf" and dtype.fill_value == 0 for dtype in places
    ):
        return frame.sparse.to_coo(), {}
    values = _blank(frame.shape, [getattr(dtype, "numpy_dtype", dtype) for dtype in places])
    unreadable = {}
    for dtype, some in places.items():
        if dtype.kind in "biuf":
            values[:, some] = frame.iloc[:, some].to_numpy(values.dtype, na_value=np.nan)
            continue
        objects = frame.iloc[:, some].to_numpy(object)
        is_categorical = hasattr(dtype, "categories")
        for place, column in zip(some, objects.T, strict=True):
            try:
                values[:, place] = real_numbers(column)
            except TypeError:
                unreadable[place] = "text or other" if dtype == np.dtype(object) else str(dtype)
            if is_categorical and not np.isnan(values[:, place]).all():
                unreadable[place] = "categorical"
    return values, unreadable


def _narwhals_values(frame: Any) -> tuple[np.ndarray, Unreadable]:
    import narwhals as nw

    native = frame.to_native()
    kinds = set(map(str, set(native.dtypes))) if is_instance(native, "polars", "DataFrame") else set()
    if kinds and all(kind.startswith(("Float", "Int", "UInt")) and "128" not in kind for kind in kinds):
        return native.to_numpy().astype(_blank((0, 0), kinds).dtype, copy=False), {}
    values = _blank(frame.shape, frame.schema.values())
    unreadable = {}
    for place, column in enumerate(frame.iter_columns()):
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            values[:, place] = column.cast(nw.Float64).to_numpy()
        elif column.null_count() < len(column):
            try:
                values[:, place] = real_numbers(np.fromiter(column.to_list(), object))
            except TypeError:
                unreadable[place] = str(column.dtype)
    return values, unreadable

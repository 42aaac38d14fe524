"""Data frames of any library that narwhals knows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(type(value), "collect")


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(map(repr, names[:10])) + more


def _positions(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    position = {name: index for index, name in enumerate(names)}
    absent = [name for name in wanted if name not in position]
    if absent:
        raise ValueError(
            f"X lacks {len(absent)} of the fit's features: {_some(absent)}. "
            "Add them, filled with NaN if they were not measured, and pass missing='mean'."
        )
    if len(set(wanted)) < len(wanted):
        raise ValueError(
            "The fit's feature names repeat, so columns cannot be matched by name; pass an array."
        )
    return [position[name] for name in wanted]


def read_frame(native: Any, wanted: Sequence[str] | None = None) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The values, with NaN for nulls, and the column names. `wanted` selects and orders columns by name."""
    import narwhals as nw

    try:
        frame = nw.from_native(native, eager_only=True)
    except nw.exceptions.DuplicateError as error:
        repeated = [str(name) for name, count in Counter(native.columns).items() if count > 1]
        raise ValueError(f"X repeats the column names {_some(repeated)}; make them unique.") from error
    except TypeError as error:
        raise TypeError(
            f"Cannot read a {type(native).__name__}; collect it into a data frame first."
        ) from error
    names: tuple[str, ...] | None = tuple(map(str, frame.columns))
    if frame.columns == list(range(len(frame.columns))):
        names = None  # the positions that pandas uses when it was given no names
    elif names and wanted is not None and names != tuple(wanted):
        frame, names = frame[:, _positions(names, wanted)], tuple(wanted)
    if frame.implementation.is_pandas():
        # Far faster than a schema when there are very many columns.
        dtypes = set(frame.to_native().dtypes)
        if dtypes and all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
            return frame.to_native().to_numpy(), names
    schema = frame.schema
    for name, dtype in schema.items():
        if not (dtype.is_numeric() or dtype == nw.Boolean):
            raise TypeError(f"Column {name!r} of X holds {dtype} values, not numbers; drop it or encode it.")
    narrow = (nw.Float32, nw.Int8, nw.Int16, nw.UInt8, nw.UInt16, nw.Boolean)
    dtype = np.float32 if all(dtype in narrow for dtype in schema.values()) else np.float64
    values = np.empty(frame.shape, dtype, order="F")
    for index, column in enumerate(frame.iter_columns()):
        values[:, index] = column.cast(nw.Float64).to_numpy()
    return values, names

"""One value for each sample or feature, from any kind of sequence, in the data's order."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdlss_backends import backend_of, is_array, is_instance, to_host

from .._names.matching import order_of
from .._names.names import Labels, Names, as_list, canonical, index_labels
from .._sources.annotated import coordinate_labels, is_data_array
from .._sources.arrays import is_gap
from .._sources.frames import as_narwhals, is_frame
from .._sources.rows import is_series
from .doubts import warn_of_labels


def labels_of(column: Any, axis: int = 0) -> Labels | None:
    """The names along an axis of a Series, a frame or a DataArray."""
    if is_data_array(column):
        return coordinate_labels(column, axis)
    if is_series(column) or is_instance(column, "pandas", "DataFrame"):
        return index_labels(column.axes[axis])
    return (
        index_labels(column.columns)
        if axis and is_frame(column) and not hasattr(column, "column_names")
        else None
    )


def require_known(values: Any, subject: str) -> None:
    if is_array(values) and not backend_of(values).readable(values):
        raise ValueError(
            f"{subject} must have known values: under tracing, close over it instead of passing it."
        )


def aligned(
    column: Any,
    names: Names,
    length: int,
    subject: str,
    noun: str = "sample",
    entries: str = "labels",
    labels: Labels | None = None,
) -> list[Any]:
    """The column's Python values, matched by name if both sides have names."""
    require_known(column, subject)
    column = column.compute() if hasattr(column, "dask") else column
    if is_frame(column) and getattr(column, "shape", ())[1:] == (1,):
        frame = None if is_instance(column, "pandas", "DataFrame") else as_narwhals(column)[0]
        column = column.iloc[:, 0] if frame is None else frame[frame.columns[0]].to_native()
    flat = (
        not isinstance(column, (str, set, dict))
        and hasattr(column, "__len__")
        and len(getattr(column, "shape", [0])) == 1
    )
    values = as_list(column) if flat else []
    if not flat or any(isinstance(value, list) or (is_array(value) and value.ndim) for value in values):
        raise ValueError(f"{subject} must be a one-dimensional sequence with one entry for each {noun}.")
    order = order_of(names, length, labels or labels_of(column), subject, noun)
    if order is None and len(values) != length:
        raise ValueError(
            f"{subject} has {len(values)} {entries}, but X has {length} {noun}s; give one for each."
            + " A title line or an empty row of a sheet counts as one." * (0 < len(values) - length <= 5)
        )
    return values if order is None else [values[place] for place in order]


def in_feature_order(
    table: Any, features: Names, length: int, subject: str, axes: tuple[int, ...] = (-1,)
) -> np.ndarray:
    """A table on the host, with these axes matched to the features by name."""
    values = table.toarray() if hasattr(table, "toarray") else to_host(table)
    for axis in axes if values.ndim else ():
        order = order_of(features, length, labels_of(table, axis % values.ndim), subject, "feature")
        values = values if order is None else np.take(values, order, axis)
    return values


def label_key(label: Any) -> Any:
    """Equal for the forms of one label in any container."""
    return label if isinstance(label, (numbers.Number, tuple, type(None))) else canonical(label)


def number_labels(
    values: list[Any], subject: str, declared: Sequence[Any] = ()
) -> tuple[np.ndarray, list[Any]]:
    """Each value's group, and the groups' labels: in the `declared` order, or else sorted."""
    keys = {value: label_key(value) for value in dict.fromkeys(values)}
    labels = list({key: value for value, key in reversed(keys.items())}.values())
    try:
        labels = sorted(labels)
    except TypeError:  # labels of mixed types stay in order of appearance
        labels = sorted(labels, key=list(keys).index)
    if declared:
        places = {label_key(label): place for place, label in enumerate(declared)}
        labels.sort(key=lambda label: places.get(keys[label], len(places)))
    warn_of_labels(labels, subject)
    codes = {keys[label]: code for code, label in enumerate(labels)}
    return np.array([codes[keys[value]] for value in values]), labels


def refuse_gaps(values: list[Any], samples: Names, subject: str, entry: str) -> None:
    for row, value in enumerate(values):
        if is_gap(value):
            name = f" (sample {samples.shown[row]!r})" if samples.shown else ""
            raise ValueError(
                f"{subject} has a missing {entry} at row {row}{name}; fill it in, or remove that sample."
            )

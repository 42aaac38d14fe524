"""One value for each sample, from any kind of sequence."""

from contextlib import suppress
from typing import Any

import numpy as np

from hdlss_backends import backend_of, is_array, to_host


def _is_missing(label: Any) -> bool:
    try:
        return label is None or label is np.ma.masked or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True


def encode(labels: Any, n_samples: int, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each sample's group, numbered in the sorted order of the names, and those names."""
    if is_array(labels):
        if not backend_of(labels).readable(labels):
            raise ValueError(
                f"{name} must have known values: under tracing, close over it instead of passing it."
            )
        labels = labels if np.ma.isMaskedArray(labels) else to_host(labels)
    if (
        isinstance(labels, str | set | dict)
        or not hasattr(labels, "__len__")
        or len(getattr(labels, "shape", [0])) != 1
    ):
        raise ValueError(f"{name} must be a one-dimensional sequence with one label for each sample.")
    values = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
    values = [
        value.item() if is_array(value) and not _is_missing(value) and value.ndim == 0 else value
        for value in values
    ]
    if len(values) != n_samples:
        raise ValueError(
            f"{name} has {len(values)} labels, but X has {n_samples} samples; give one for each row."
        )
    for row, value in enumerate(values):
        if isinstance(value, list) or (is_array(value) and value.ndim):
            raise ValueError(f"{name} must be a one-dimensional sequence with one label for each sample.")
        if _is_missing(value):
            raise ValueError(f"{name} has a missing label at row {row}; label that sample or remove it.")
    names = list(dict.fromkeys(values))
    with suppress(TypeError):  # labels of mixed types stay in order of appearance
        names = sorted(names)
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers[value] for value in values]), names

"""Move a result or a model to the library and the device of an array."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np

from hdlss_backends import Array, backend_of, is_array, to_host

_OF_THE_HOST = ("classes_", "feature_names_in_")  # scikit-learn reads these.


def check_like(like: Any) -> None:
    if not is_array(like):
        raise TypeError(
            f"like must be an array of the library and device to use, not a {type(like).__name__}."
        )


def _array_to(array: Array, like: Array) -> Array:
    source, target = backend_of(array), backend_of(like)
    if (source.name, source.device(array)) == (target.name, target.device(like)):
        return array
    values = to_host(array)
    if values.dtype.kind not in "biuf":  # Labels may be text.
        return array
    return target.asarray(
        np.array(values), like, target.widest_float(like) if values.dtype == np.float64 else None
    )


def _parts_to(parts: dict[str, Any], like: Array) -> dict[str, Any]:
    """On a device with no float64, a mean keeps what float32 rounds off, which may exceed the spread."""
    moved = {name: moved_to(part, like) for name, part in parts.items()}
    mean: Array = parts.get("mean")
    if "mean_remainder" in parts and "64" in str(mean.dtype) and "64" not in str(moved["mean"].dtype):
        moved["mean_remainder"] = _array_to((to_host(mean) - to_host(moved["mean"])).astype(np.float32), like)
    return moved


def moved_to(value: Any, like: Array) -> Any:
    """Return an array, a result or a named tuple of them, with its arrays beside `like`."""
    if is_array(value):
        return _array_to(value, like)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return type(value)(**_parts_to(value._asdict(), like))
    if dataclasses.is_dataclass(value) and hasattr(value, "to") and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if not field.metadata.get("static")]
        return dataclasses.replace(value, **_parts_to({name: getattr(value, name) for name in names}, like))
    return value


class MovableEstimator:
    def to(self, like: Array) -> Self:
        """A copy whose fitted arrays are in the library and on the device of the array `like`."""
        check_like(like)
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if "_" in (name[0], name[-1]) and name not in _OF_THE_HOST:
                setattr(moved, name, moved_to(value, like))
        return moved

"""The way from a device to the host and back.

On an accelerator each operation is a launch, and each read waits for all that were queued. So long chains of
operations on small arrays are cheaper in NumPy, provided that their inputs come over in one read.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hdlss_backends import NUMPY, Array, Backend, backend_of, fused, is_array, to_host

Value = TypeVar("Value")

# NumPy finishes an operation on this many entries in about the time of a few launches.
_SMALL_ENTRIES = 2**16


def is_small(*arrays: Array) -> bool:
    """Return whether work on these arrays is faster on the host, and no gradient or trace forbids that."""
    is_remote = False
    for array in arrays:
        backend = backend_of(array)
        if backend is not NUMPY:
            if not backend.on_accelerator(array) or backend.tracks_gradient(array):
                return False
            if math.prod(array.shape) > _SMALL_ENTRIES:
                return False
            is_remote = True
    return is_remote


@fused
def _joined(*arrays: Array) -> Array:
    """Return the entries of floating and boolean arrays in one row, in the widest of their types."""
    xp = backend_of(arrays[0]).xp
    types = {array.dtype for array in arrays}
    if len(types) > 1:
        widest = xp.result_type(*(types - {xp.bool}))
        arrays = tuple(xp.astype(array, widest, copy=False) for array in arrays)
    return xp.concat([xp.reshape(array, (-1,)) for array in arrays])


def fetch(*arrays: Array | None) -> list[Any]:
    """Return the arrays as NumPy's, in one read. None stays None."""
    found = list(arrays)
    joinable = {}
    for place, array in enumerate(arrays):
        if array is not None and type(array) is not np.ndarray:
            backend = backend_of(array)
            # Integers are read on their own, since a float might round them.
            if backend.on_accelerator(array) and not backend.holds_integers(array):
                joinable[place] = array
            else:
                found[place] = backend.to_host(array)
    if len(joinable) < 2:
        return [to_host(array) if place in joinable else array for place, array in enumerate(found)]

    joined = _joined(*joinable.values())
    backend = backend_of(joined)
    entries = backend.to_host(joined)
    start = 0
    for place, array in joinable.items():
        stop = start + math.prod(array.shape)
        dtype = (
            bool if array.dtype == backend.xp.bool else float if array.dtype == backend.xp.float64 else "f4"
        )
        found[place] = entries[start:stop].astype(dtype).reshape(array.shape)
        start = stop
    return found


def send(value: Value, like: Array) -> Value:
    """Return a value with its NumPy arrays on the device of `like`. It may be a tuple or a result."""
    backend = backend_of(like)
    return value if backend is NUMPY else _sent(value, backend, like)


def _sent(value: Any, backend: Backend, like: Array) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        is_too_wide = value.dtype == np.float64 and backend.widest_float(like) == backend.xp.float32
        return backend.asarray(np.asarray(value, np.float32 if is_too_wide else None), like)
    if isinstance(value, tuple):
        parts = [part if part is None else _sent(part, backend, like) for part in value]
        return getattr(value, "_make", tuple)(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [field.name for field in dataclasses.fields(value) if not field.metadata.get("static")]
        return dataclasses.replace(
            value, **{name: _sent(getattr(value, name), backend, like) for name in fields}
        )
    return value


def on_host_if(condition: bool, function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function.

    If `condition` holds it gets fetched copies of the arrays, and its own are sent back.
    """
    if not condition:
        return function(*arguments)
    arrays = {place: argument for place, argument in enumerate(arguments) if is_array(argument)}
    like = next(array for array in arrays.values() if backend_of(array) is not NUMPY)
    fetched = dict(zip(arrays, fetch(*arrays.values()), strict=True))
    with np.errstate(all="ignore"):
        found = function(*(fetched.get(place, argument) for place, argument in enumerate(arguments)))
    return send(found, like)


def on_device_of(like: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """Call a function that holds large arrays beside `like`, from small mathematics that may be on the host.

    If so, the arrays are sent, and the result, which is an array or a tuple of them, is fetched.
    """
    if backend_of(like) is NUMPY or backend_of(arrays[0]) is not NUMPY:
        return function(*arrays)
    found = function(*send(arrays, like))
    return tuple(fetch(*found)) if isinstance(found, tuple) else to_host(found)


def in_numpy(function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
    """Apply a function that only NumPy or SciPy has, in float64. It must keep the shape of the array."""
    backend = backend_of(array)
    if not backend.readable(array):
        return backend.call_back(function, array)

    def in_float64(values: np.ndarray) -> np.ndarray:
        return np.asarray(function(values.astype(np.float64)), values.dtype)

    return on_host_if(backend is not NUMPY, in_float64, array)

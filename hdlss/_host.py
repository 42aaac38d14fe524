"""The way from a device to the host and back.

On an accelerator each operation is a launch, and each read waits for all that were queued. So long chains of
operations on small arrays are cheaper in NumPy, provided that their inputs come over in one read.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hdlss_backends import NUMPY, Array, backend_of, fused, is_array, to_host

from ._conditions import any_of_each, settle, take_waiting_checks

Value = TypeVar("Value")

# NumPy finishes an operation on this many entries in about the time of a few launches.
_SMALL_ENTRIES = 2**16


def is_small(*arrays: Array) -> bool:
    """Return whether work on these arrays is faster on the host, and no gradient or trace forbids
    it there.
    """
    remote = [array for array in arrays if backend_of(array) is not NUMPY]
    if not remote:
        return False
    backend = backend_of(remote[0])
    return all(
        backend.on_accelerator(array)
        and not backend.tracks_gradient(array)
        and math.prod(array.shape) <= _SMALL_ENTRIES
        for array in remote
    )


@fused
def _joined(*arrays: Array) -> Array:
    """Return the entries of floating and boolean arrays in one row, in the widest of their types."""
    xp = backend_of(arrays[0]).xp
    floats = [array.dtype for array in arrays if array.dtype != xp.bool]
    dtype = xp.result_type(*floats) if floats else xp.bool
    return xp.concat([xp.reshape(xp.astype(array, dtype, copy=False), (-1,)) for array in arrays])


def _read_at_once(arrays: list[Array]) -> list[np.ndarray]:
    if len(arrays) < 2:
        return [to_host(array) for array in arrays]
    xp = backend_of(arrays[0]).xp
    ends = np.cumsum([math.prod(array.shape) for array in arrays])
    parts = np.split(to_host(_joined(*arrays)), ends[:-1])

    def restored(part: np.ndarray, array: Array) -> np.ndarray:
        dtype = "bool" if array.dtype == xp.bool else f"float{max(32, xp.finfo(array.dtype).bits)}"
        return part.astype(dtype).reshape(array.shape)

    return [restored(part, array) for part, array in zip(parts, arrays, strict=True)]


def _can_be_joined(array: Array) -> bool:
    """Integers are read on their own, since a float might round them."""
    backend = backend_of(array)
    return backend.on_accelerator(array) and not backend.holds_integers(array)


def fetch(*arrays: Array | None) -> list[Any]:
    """Return the arrays as NumPy's, and make the checks that are waiting, in one read. None stays None."""
    waiting = take_waiting_checks()
    wanted = list(arrays)
    if waiting:
        wanted.append(any_of_each(*(check.condition for check in waiting)))

    joinable = {place: a for place, a in enumerate(wanted) if a is not None and _can_be_joined(a)}
    found = dict(zip(joinable, _read_at_once(list(joinable.values())), strict=True))
    for place, array in enumerate(wanted):
        if array is not None and place not in found:
            found[place] = to_host(array)

    if waiting:
        settle(waiting, found[len(arrays)])
    return [found.get(place) for place in range(len(arrays))]


def send(value: Value, like: Array) -> Value:
    """Return a value with its NumPy arrays on the device of `like`. It may be a tuple or a result."""
    backend = backend_of(like)
    found: Any = value
    if backend is NUMPY:
        return value
    if isinstance(value, (np.ndarray, np.generic)):
        is_too_wide = value.dtype == np.float64 and backend.widest_float(like) == backend.xp.float32
        found = backend.asarray(np.asarray(value, np.float32 if is_too_wide else None), like)
    elif isinstance(value, tuple):
        found = getattr(value, "_make", tuple)(send(part, like) for part in value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [field.name for field in dataclasses.fields(value) if not field.metadata.get("static")]
        found = dataclasses.replace(value, **{name: send(getattr(value, name), like) for name in fields})
    return found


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


def in_numpy(function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
    """Apply a function that only NumPy or SciPy has, in float64. It must keep the shape of the array."""
    backend = backend_of(array)
    if not backend.readable(array):
        return backend.call_back(function, array)

    def in_float64(values: np.ndarray) -> np.ndarray:
        return np.asarray(function(values.astype(np.float64)), values.dtype)

    return on_host_if(backend is not NUMPY, in_float64, array)

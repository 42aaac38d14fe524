"""Arrays of any library, and anything else that has a shape, a type and slices."""

from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, backend_of, is_array

from .._types import Data
from .request import Request, check_layout
from .storage import InMemory, Storage
from .streamed import Streamed


def is_on_device(X: Data) -> bool:
    return is_array(X) and backend_of(X) is not NUMPY


def open_on_device(X: Array, request: Request) -> Storage:
    backend = backend_of(X)
    like = request.like
    if like is not None and (backend_of(like).name, backend_of(like).device(like)) != (
        backend.name,
        backend.device(X),
    ):
        raise ValueError(
            f"like sends host data to a device, but X is a {backend.name} array; move X yourself."
        )
    X = backend.adopt(X)
    check_layout(X, backend.float_type(X))
    return InMemory(X, backend.float_type(X))


def is_gap(value: Any) -> bool:
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def real_numbers(objects: np.ndarray) -> np.ndarray:
    """An array of objects as floats, with NaN for nulls. Text is not read as a number."""
    if any(isinstance(entry, (str, bytes, complex, np.datetime64)) for entry in objects.flat):
        raise TypeError("X must hold real numbers, not text, dates or objects; convert it first.")
    try:
        gaps = np.fromiter(map(is_gap, objects.flat), bool, objects.size).reshape(objects.shape)
        return np.where(gaps, np.nan, objects).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"X holds objects that are not real numbers: {error}") from error


def open_on_host(X: Data, request: Request) -> Storage:
    sliceable = hasattr(X, "shape") and isinstance(getattr(X, "dtype", None), np.dtype)
    if not (isinstance(X, np.memmap) or np.ma.is_masked(X) or (sliceable and not isinstance(X, np.ndarray))):
        X = np.asarray(X)
        X = real_numbers(X) if X.dtype == object and X.ndim else X
    check_layout(X, NUMPY.float_type(X))
    if type(X) is np.ndarray and (request.like is None or backend_of(request.like) is NUMPY):
        return InMemory(X, NUMPY.float_type(X))
    return Streamed(X, request.like)

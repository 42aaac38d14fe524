"""Check what the user passed as `X`, and choose its storage."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, backend_of, is_array, is_instance

from .._errors import check_choice, first_true, in_problem
from .frames import is_frame, read_frame
from .storage import InMemory, Storage
from .streamed import Streamed


def open_storage(
    X: Any, missing: str, like: Array | None, wanted: Sequence[str] | None = None
) -> tuple[Storage, tuple[str, ...] | None]:
    """The storage of `X`, and its column names if it has any. `wanted` picks a frame's columns by name."""
    check_choice("missing", missing, ("raise", "mean"))
    if like is not None and not is_array(like):
        raise TypeError(
            f"like must be an array of the library and device to use, not a {type(like).__name__}."
        )
    names = None
    if not is_array(X) and is_frame(X):
        X, names = read_frame(X, wanted)
    if is_instance(X, "dask.array", "Array"):
        return _open_dask(X, like), names
    if "scipy.sparse" in sys.modules and not is_array(X) and sys.modules["scipy.sparse"].issparse(X):
        from .sparse import Sparse

        _check_layout(X, NUMPY.float_type(X))
        return Sparse(X, like), names
    if is_array(X) and backend_of(X) is not NUMPY:
        return _open_on_device(X, like), names
    source = _host_source(X)
    _check_layout(source, NUMPY.float_type(source))
    if np.ma.is_masked(source) and missing == "raise":
        *batch, row, column = first_true(source.mask)
        raise ValueError(
            f"X has masked entries, the first at row {row}, column {column}{in_problem(tuple(batch))}. "
            "Pass missing='mean' to treat them as absent."
        )
    if type(source) is np.ndarray and (like is None or backend_of(like) is NUMPY):
        return InMemory(source, NUMPY.float_type(source)), names
    return Streamed(source, like), names


def _open_on_device(X: Array, like: Array | None) -> Storage:
    backend = backend_of(X)
    if like is not None and (backend_of(like).name, backend_of(like).device(like)) != (
        backend.name,
        backend.device(X),
    ):
        raise ValueError(
            f"like sends host data to a device, but X is a {backend.name} array; move X yourself."
        )
    X = backend.adopt(X)
    _check_layout(X, backend.float_type(X))
    return InMemory(X, backend.float_type(X))


def _open_dask(X: Array, like: Array | None) -> Storage:
    from .distributed import Distributed

    if any(math.isnan(length) for length in X.shape):
        raise ValueError("X is a Dask array with unknown chunk sizes; call X.compute_chunk_sizes() first.")
    _check_layout(X, NUMPY.float_type(X))
    return Distributed(X) if like is None or backend_of(like) is NUMPY else Streamed(X, like)


def _host_source(X: Any) -> Any:
    """A NumPy array, or an object that gives one for each slice."""
    if hasattr(X, "obs_names") and hasattr(X, "X"):
        raise TypeError("Pass an AnnData's matrix: adata.X, with feature_names=adata.var_names.")
    if isinstance(X, list | tuple):
        if any(is_array(row) and backend_of(row) is not NUMPY for row in X):
            raise TypeError("X is a list of arrays; stack them into one array with their own library.")
        try:
            X = np.ma.array(X) if any(np.ma.isMaskedArray(row) for row in X) else np.asarray(X)
        except ValueError as error:
            raise ValueError(
                "The rows of X differ in length; give every sample the same features."
            ) from error
    if isinstance(X, np.memmap) or np.ma.is_masked(X):
        return X
    sliceable = hasattr(X, "shape") and isinstance(getattr(X, "dtype", None), np.dtype)
    if sliceable and not isinstance(X, np.ndarray):
        return X
    X = np.asarray(X)
    if X.dtype == object and X.ndim and not any(isinstance(entry, str | bytes) for entry in X.flat):
        try:
            return X.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"X holds objects that are not real numbers: {error}") from error
    return X


def _check_layout(X: Any, float_type: Any) -> None:
    if float_type is None and "complex" in str(X.dtype):
        raise TypeError(f"X is complex ({X.dtype}); pass its real and imaginary parts as separate features.")
    if float_type is None:
        raise TypeError(
            f"X must hold real numbers, not text, dates or objects ({X.dtype}); convert it first."
        )
    if len(X.shape) < 2:
        raise ValueError(
            f"X must have shape (..., n_samples, n_features), but its shape is {tuple(X.shape)}. "
            "Reshape one sample to (1, -1), or one feature to (-1, 1)."
        )
    if 0 in X.shape:
        raise ValueError(f"X is empty: its shape is {tuple(X.shape)}.")

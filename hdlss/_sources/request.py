"""What passes between the table of sources and the file for each kind."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hdlss_backends import Array

from .._names.names import Labels
from .._types import Data


class Request(NamedTuple):
    like: Array | None = None
    new_samples: bool = False  # one sample may then come alone, and columns that are not used may hold text
    missing_value: float | None = None
    layer: str | None = None


class Named(NamedTuple):
    """What a container holds: values of another kind, and their names."""

    values: Any
    samples: Labels | None
    features: Labels | None
    unreadable: Mapping[int, str] | None = None  # for each column that holds no numbers, its error message
    sheet: Any = None


class Wrapping(NamedTuple):
    """A source that is made of another: its values, and what wraps their storage."""

    values: Any
    wrap: Callable[[Any], Any]
    layer: str | None = None  # of its values


def check_layout(X: Data, float_type: Any) -> None:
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

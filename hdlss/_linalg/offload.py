"""Run long chains of operations on small arrays where they are cheapest."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from hdlss_backends import backend_of, is_array

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy finishes an operation on this many entries in about the time of a few launches.
_SMALL_ENTRIES = 2**16


def small_on_host(function: Function) -> Function:
    """On an accelerator, compute in NumPy if the positional arrays are small and have no gradient.

    The first argument is a floating array, and the result is an array or a tuple of them.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        like, arrays = arguments[0], [argument for argument in arguments if is_array(argument)]
        backend = backend_of(like)
        if not backend.on_accelerator(like) or any(
            backend.tracks_gradient(array) or math.prod(array.shape) > _SMALL_ENTRIES for array in arrays
        ):
            return function(*arguments)
        with np.errstate(all="ignore"):
            found = function(*(backend.to_host(a) if is_array(a) else a for a in arguments))

        def sent(part: Any) -> Any:
            return backend.asarray(np.array(part), like, like.dtype if part.dtype.kind == "f" else None)

        if not isinstance(found, tuple):
            return sent(found)
        return getattr(found, "_make", tuple)(map(sent, found))

    return cast(Function, run)

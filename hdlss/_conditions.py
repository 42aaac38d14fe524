"""Ask whether a condition holds on a device, and say where it does."""

import math

import numpy as np

from hdlss_backends import Array, DType, backend_of, is_compiling, to_host

from ._errors import TooLargeError

_ALWAYS_AFFORDABLE_BYTES = 2**27


def happens(condition: Array) -> bool:
    """Whether any entry is true. Under tracing it is not known, and the answer is no."""
    if type(condition) is np.ndarray:
        return bool(condition.any())
    backend = backend_of(condition)
    return backend.readable(condition) and bool(backend.xp.any(condition))


def may_happen(condition: Array) -> bool:
    """Whether a shortcut is ruled out. It is, wherever reading the condition is impossible or slow."""
    backend = backend_of(condition)
    return not backend.readable(condition) or backend.on_accelerator(condition) or happens(condition)


def is_always_affordable(entries: int) -> bool:
    """Return whether so many numbers are too few to be worth asking the system for its memory."""
    # Under a compiler nothing is checked, and a comparison would tie the graph to this size.
    return is_compiling() or type(entries) is not int or 8 * entries <= _ALWAYS_AFFORDABLE_BYTES


def check_memory(like: Array, shape: tuple[int, ...], copies: int, fix: str, dtype: DType = None) -> None:
    """Refuse work on `copies` arrays of this shape that the device of `like` could not hold."""
    entries = math.prod(shape)
    if is_always_affordable(entries * copies) or not backend_of(like).readable(like):
        return
    backend = backend_of(like)
    size = backend.xp.finfo(like.dtype if dtype is None else dtype).bits // 8 * entries
    available = backend.memory(like)
    if size * copies > available:
        raise TooLargeError(
            f"This needs a working matrix of {' x '.join(f'{length:,}' for length in shape)} "
            f"({size / 1e9:,.1f} GB, and about {size * copies / 1e9:,.1f} GB in all), "
            f"but there are {available / 1e9:,.1f} GB of memory. {fix}"
        )


def first_true(condition: Array) -> tuple[int, ...]:
    return tuple(int(index) for index in np.argwhere(to_host(condition))[0])


def in_problem(stack_index: tuple[int, ...]) -> str:
    """Words that place a fault in a stack; none without one."""
    return f" of problem {list(stack_index)}" if stack_index else ""


def name_components(condition: Array) -> str:
    """Words for the components at which a condition (..., m) holds in any problem."""
    found = to_host(condition)
    indices = np.flatnonzero(found.reshape(-1, found.shape[-1]).any(axis=0))
    return f"component{'s' * (len(indices) > 1)} {', '.join(map(str, indices))} (counting from 0)"

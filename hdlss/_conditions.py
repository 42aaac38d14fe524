"""Ask whether a condition holds on a device, with as few host reads as will do."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from ._errors import TooLargeError, is_quiet

Function = TypeVar("Function", bound=Callable[..., Any])
_state = threading.local()
_ALWAYS_AFFORDABLE_BYTES = 2**27  # below this, asking the system for its memory is not worth its time


def _is_on_host(condition: Array) -> bool:
    """Such a condition costs no wait, and is never postponed."""
    return isinstance(condition, (np.ndarray, np.generic))


def happens(condition: Array) -> bool:
    """Whether any entry is true. Under tracing it is not known, and the answer is no."""
    backend = backend_of(condition)
    if not backend.readable(condition):
        return False
    if (asked := getattr(_state, "asked", None)) is not None and not _is_on_host(condition):
        asked.append(condition)
        return False
    return bool(backend.xp.any(condition))


def may_happen(condition: Array) -> bool:
    """Whether a shortcut is ruled out. It is, wherever reading the condition is impossible or slow."""
    backend = backend_of(condition)
    return not backend.readable(condition) or backend.on_accelerator(condition) or happens(condition)


def deferrable(check: Function) -> Function:
    """Let `checks_together` postpone a function that uses `happens` only to raise or to warn.

    It runs as if nothing happened, and runs again later if something did.
    """

    @functools.wraps(check)
    def run(*arguments: Any, **keywords: Any) -> Any:
        pending = getattr(_state, "pending", None)
        if pending is None or is_quiet() or getattr(_state, "asked", None) is not None:
            return check(*arguments, **keywords)
        asked: list[Array] = []
        _state.asked = asked
        try:
            return check(*arguments, **keywords)
        finally:
            _state.asked = None
            pending.append((asked, functools.partial(check, *arguments, **keywords)))

    return cast(Function, run)


def when(condition: Array, react: Callable[[], Any]) -> None:
    """React if any entry is true: at once, or at the end of `checks_together`."""
    pending = getattr(_state, "pending", None)
    if pending is not None and not is_quiet() and not _is_on_host(condition):
        pending.append(([condition], react))
    elif happens(condition):
        react()


def _read_together(conditions: list[Array], riders: list[Array]) -> np.ndarray:
    """Whether each condition holds anywhere. The `riders`, all of one type, are replaced by host copies."""
    backend = backend_of(conditions[0])
    xp = backend.xp
    flags = xp.concat(
        [xp.reshape(c, (1,)) if math.prod(c.shape) == 1 else xp.any(c)[None] for c in conditions]
    )
    if not riders:
        return backend.to_host(flags)
    found = backend.to_host(
        xp.concat([xp.astype(flags, riders[0].dtype), *(xp.reshape(r, (-1,)) for r in riders)])
    )
    flags, *parts = np.split(found, np.cumsum([len(conditions), *(math.prod(r.shape) for r in riders[:-1])]))
    riders[:] = [part.reshape(rider.shape) for part, rider in zip(parts, riders, strict=True)]
    return flags


@contextmanager
def checks_together(like: Array) -> Iterator[list[Array]]:
    """On an accelerator, make one host read for all the checks inside, also if the work fails.

    Arrays that are put in the list which it yields come to the host with that read, if there is one.
    """
    riders: list[Array] = []
    if not backend_of(like).on_accelerator(like):
        yield riders
        return
    outer = getattr(_state, "pending", None)
    pending: list[tuple[list[Array], Callable[[], Any]]] = []
    _state.pending = pending
    try:
        yield riders
    finally:
        _state.pending = None
        try:
            asked = [(condition, react) for conditions, react in pending for condition in conditions]
            if asked:
                found = _read_together([condition for condition, _ in asked], riders)
                for react in dict.fromkeys(asked[place][1] for place in np.flatnonzero(found)):
                    react()
        finally:
            _state.pending = outer


def check_memory(like: Array, shape: tuple[int, ...], copies: int, fix: str, dtype: Any = None) -> None:
    """Refuse work on `copies` arrays of this shape that the device of `like` could not hold."""
    backend = backend_of(like)
    if not backend.readable(like):
        return
    size = backend.xp.finfo(like.dtype if dtype is None else dtype).bits // 8 * math.prod(shape)
    if size * copies > _ALWAYS_AFFORDABLE_BYTES and size * copies > (available := backend.memory(like)):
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

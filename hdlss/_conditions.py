"""Ask whether a condition holds on a device, with as few host reads as will do."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from hdlss_backends import Array, DType, backend_of, fused, to_host

from ._errors import TooLargeError, is_quiet

Function = TypeVar("Function", bound=Callable[..., Any])
_state = threading.local()
_ALWAYS_AFFORDABLE_BYTES = 2**27  # below this, asking the system for its memory is not worth its time


class WaitingCheck(NamedTuple):
    condition: Array
    react: Callable[[], Any]  # It is called if any entry of the condition is true.


def _is_on_host(condition: Array) -> bool:
    """Such a condition costs no wait, and is never postponed."""
    return isinstance(condition, (np.ndarray, np.generic))


def happens(condition: Array) -> bool:
    """Whether any entry is true. Under tracing it is not known, and the answer is no."""
    backend = backend_of(condition)
    if not backend.readable(condition):
        return False
    asked = getattr(_state, "asked", None)
    if asked is not None and not _is_on_host(condition):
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
            again = functools.partial(check, *arguments, **keywords)
            pending.extend(WaitingCheck(condition, again) for condition in asked)

    return cast(Function, run)


def when(condition: Array, react: Callable[[], Any]) -> None:
    """React if any entry is true: at once, or at the end of `checks_together`."""
    pending = getattr(_state, "pending", None)
    if pending is not None and not is_quiet() and not _is_on_host(condition):
        pending.append(WaitingCheck(condition, react))
    elif happens(condition):
        react()


def take_waiting_checks() -> list[WaitingCheck]:
    """Return the checks that have been postponed so far. The caller must read and `settle` them."""
    pending = getattr(_state, "pending", None)
    if not pending:
        return []
    waiting = list(pending)
    pending.clear()
    return waiting


@fused
def any_of_each(*conditions: Array) -> Array:
    """Return one flag for each condition, which is true if any of its entries is."""
    xp = backend_of(conditions[0]).xp
    flags = [
        xp.reshape(condition, (1,)) if math.prod(condition.shape) == 1 else xp.any(condition)[None]
        for condition in conditions
    ]
    return xp.concat(flags)


def settle(waiting: list[WaitingCheck], flags: np.ndarray) -> None:
    """React once to each check whose flag is set. A reaction reads what it needs at once."""
    outer = getattr(_state, "pending", None)
    _state.pending = None
    try:
        for react in dict.fromkeys(waiting[place].react for place in np.flatnonzero(flags)):
            react()
    finally:
        _state.pending = outer


@contextmanager
def checks_together(like: Array) -> Iterator[None]:
    """On an accelerator, postpone the checks inside until the next `fetch`, or else until the end.

    They are made also if the work fails, since one of them may name the cause.
    """
    if not backend_of(like).on_accelerator(like):
        yield
        return
    outer = getattr(_state, "pending", None)
    _state.pending = []
    try:
        yield
    finally:
        waiting = take_waiting_checks()
        _state.pending = outer
        if waiting:
            settle(waiting, to_host(any_of_each(*(check.condition for check in waiting))))


def check_memory(like: Array, shape: tuple[int, ...], copies: int, fix: str, dtype: DType = None) -> None:
    """Refuse work on `copies` arrays of this shape that the device of `like` could not hold."""
    backend = backend_of(like)
    if not backend.readable(like):
        return
    size = backend.xp.finfo(like.dtype if dtype is None else dtype).bits // 8 * math.prod(shape)
    if size * copies <= _ALWAYS_AFFORDABLE_BYTES:
        return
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

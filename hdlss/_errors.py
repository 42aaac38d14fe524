"""Warnings, and the checks that many functions share."""

import functools
import importlib
import math
import numbers
import operator
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from types import FrameType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from hdlss_backends import Array, backend_of, is_array, to_host


class HdlssWarning(UserWarning):
    """The result is finite, but there is a reason to doubt it."""


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the device has."""


Function = TypeVar("Function", bound=Callable[..., Any])
_OWN_MODULES = ("hdlss", "hdlss_backends", "contextlib")
_state = threading.local()


@contextmanager
def quietly() -> Iterator[None]:
    """No warnings from this thread, for inner fits; `catch_warnings` would silence every thread."""
    before, _state.quiet = getattr(_state, "quiet", False), True
    try:
        yield
    finally:
        _state.quiet = before


def warn(category: type[HdlssWarning], message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    if getattr(_state, "quiet", False):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_MODULES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def happens(condition: Array) -> bool:
    """Whether any entry is true. Under tracing it is not known, and the answer is no."""
    backend = backend_of(condition)
    if not backend.readable(condition):
        return False
    if (asked := getattr(_state, "asked", None)) is not None:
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
        if pending is None or getattr(_state, "quiet", False) or getattr(_state, "asked", None) is not None:
            return check(*arguments, **keywords)
        _state.asked = asked = []
        try:
            return check(*arguments, **keywords)
        finally:
            _state.asked = None
            pending.append((asked, functools.partial(check, *arguments, **keywords)))

    return cast(Function, run)


def when(condition: Array, react: Callable[[], Any]) -> None:
    """React if any entry is true: at once, or at the end of `checks_together`."""
    if (pending := getattr(_state, "pending", None)) is not None and not getattr(_state, "quiet", False):
        pending.append(([condition], react))
    elif happens(condition):
        react()


@contextmanager
def checks_together(like: Array) -> Iterator[None]:
    """On an accelerator, make one host read for all the checks inside, also if the work fails."""
    backend = backend_of(like)
    if not backend.on_accelerator(like):
        yield
        return
    xp, outer = backend.xp, getattr(_state, "pending", None)
    pending: list[tuple[list[Array], Callable[[], Any]]] = []
    _state.pending = pending
    try:
        yield
    finally:
        _state.pending = None
        try:
            asked = [(condition, react) for conditions, react in pending for condition in conditions]
            found = backend.to_host(xp.stack([xp.any(condition) for condition, _ in asked])) if asked else []
            for react in dict.fromkeys(react for (_, react), true in zip(asked, found, strict=True) if true):
                react()
        finally:
            _state.pending = outer


def first_true(condition: Array) -> tuple[int, ...]:
    return tuple(int(index) for index in np.argwhere(to_host(condition))[0])


def in_problem(batch_index: tuple[int, ...]) -> str:
    """Words that place a fault in a batch; none without one."""
    return f" of problem {list(batch_index)}" if batch_index else ""


def name_components(condition: Array) -> str:
    """Words for the components at which a condition (..., m) holds in any problem."""
    found = to_host(condition)
    indices = np.flatnonzero(found.reshape(-1, found.shape[-1]).any(axis=0))
    return f"component{'s' * (len(indices) > 1)} {', '.join(map(str, indices))} (counting from 0)"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known; choose one of {', '.join(map(repr, choices))}.")


def check_integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool | float) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return operator.index(value)


def check_number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "()") -> float:
    """A real number in an interval whose `ends` are written as in mathematics."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) or (is_array(value) and value.ndim == 0)
    ):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    number = float(value)
    if not (low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]")):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}.")
    return number


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}, from the extra "{extra}". '
            f'In the hdlss checkout, run: pip install ".[{extra}]"'
        ) from error

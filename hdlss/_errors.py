"""Warnings, and the checks of arguments that many functions share."""

import importlib
import math
import numbers
import operator
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType, ModuleType
from typing import Any

from hdlss_backends import is_array, is_compiling


class HdlssWarning(UserWarning):
    """The result is right for the input as it was read, but may surprise."""


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the device has."""


_OWN_MODULES = ("hdlss", "hdlss_backends", "contextlib")
_state = threading.local()


def is_quiet() -> bool:
    return getattr(_state, "quiet", False)


@contextmanager
def quietly() -> Iterator[None]:
    """No warnings from this thread, for inner fits; `catch_warnings` would silence every thread."""
    before = is_quiet()
    _state.quiet = True
    try:
        yield
    finally:
        _state.quiet = before


Said = list[tuple[type[HdlssWarning], str]]


@contextmanager
def each_warning_once() -> Iterator[None]:
    """The span of one call of the library, in which a warning is not repeated."""
    if is_compiling() or getattr(_state, "said", None) is not None:
        yield
        return
    _state.said = []
    try:
        yield
    finally:
        _state.said = None


def has_warned(category: type[HdlssWarning]) -> bool:
    """In the current call."""
    return any(said is category for said, _ in getattr(_state, "said", None) or ())


@contextmanager
def holding_warnings() -> Iterator[Said]:
    """Collect this thread's warnings, for the caller to give."""
    before = getattr(_state, "held", None)
    _state.held = []
    try:
        yield _state.held
    finally:
        _state.held = before


def warn(category: type[HdlssWarning], message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    held = getattr(_state, "held", None)
    if held is not None:
        held.append((category, message))
        return
    said = getattr(_state, "said", None)
    if is_quiet() or (category, message) in (said or ()):
        return
    if said is not None:
        said.append((category, message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_MODULES:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def guessed(message: str, assumption: str) -> ValueError:
    """Return a refusal that rests on a guess about the data, with the way past it."""
    return ValueError(f"{message} If the data is as you mean it, pass assume={assumption!r}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a value that is not among `choices`, which is a `Literal` or a collection of texts."""
    choices = getattr(choices, "__args__", choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known; choose one of {', '.join(map(repr, choices))}.")


def check_switch(name: str, value: Any) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, (bool, float)) or not hasattr(value, "__index__"):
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

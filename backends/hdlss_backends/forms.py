"""The choice between an operation's plain body and its tuned forms."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from ._block import Block, Encoded
from ._registry import backend_of

Function = TypeVar("Function", bound=Callable[..., Any])

MODES = ("auto", "off", "interpret")

# For each pair of a family's name and an operation: None if that form has run, and else why it declined.
Record = dict[tuple[str, str], str | None]


def _checked(mode: str) -> str:
    if mode not in MODES:
        raise ValueError(f"HDLSS_KERNELS={mode!r} is not known; choose one of {', '.join(MODES)}.")
    return mode


class _Settings:
    def __init__(self) -> None:
        self.mode = _checked(os.environ.get("HDLSS_KERNELS") or "auto")
        self.record: Record | None = None


SETTINGS = _Settings()


class Forms:
    """A family of tuned forms. Each is a method with the name and the arguments of an operation."""

    name: str
    operations: tuple[str, ...]
    reads_lazily = False  # Whether its forms read a block as it lies, so that it need not be cut or formed.
    reads_words = False  # Whether they take two-bit codes on a device.
    keeps_own_record = False  # Whether a form may still fall back, and so calls `note` itself.

    def declines(self, operation: str, subject: Any, *arguments: Any) -> str | None:
        """Return why the form cannot take these arguments, or None if it can.

        A family that reads lazily is also asked about the operation `"block"`, with a block alone.
        """
        raise NotImplementedError

    def known_faults(self) -> list[str]:
        """Return what has gone wrong with any of its forms, whose plain bodies have then taken over."""
        return []


def note(family: str, operation: str, reason: str | None) -> None:
    """Add to the record, if one is kept. It holds that a form has run, or else its first reason."""
    record = SETTINGS.record
    if record is not None and (reason is None or (family, operation) not in record):
        record[family, operation] = reason


def operation(plain: Function) -> Function:
    """Let the tuned forms of the first argument's library, or of its kind of storage, run in place of a body.

    The body stays within reach as the attribute `plain`. Arguments are given by position.
    """
    name = plain.__name__

    @functools.wraps(plain)
    def run(subject: Any, *arguments: Any) -> Any:
        stored = subject.stored if type(subject) is Block else subject
        for family in stored.forms if isinstance(stored, Encoded) else backend_of(stored).forms:
            if name in family.operations:
                is_off = SETTINGS.mode == "off"
                reason = "HDLSS_KERNELS is off" if is_off else family.declines(name, subject, *arguments)
                if reason is None:
                    if SETTINGS.record is not None and not family.keeps_own_record:
                        note(family.name, name, None)
                    return getattr(family, name)(subject, *arguments)
                if SETTINGS.record is not None:
                    note(family.name, name, reason)
        return plain(subject, *arguments)

    run.plain = plain  # type: ignore[attr-defined]
    return cast(Function, run)


def stays_lazy(block: Block) -> bool:
    """Return whether tuned forms read this block as it lies, so that no operation makes a copy of it."""
    stored = block.stored
    if SETTINGS.mode != "off":
        for family in stored.forms if isinstance(stored, Encoded) else backend_of(stored).forms:
            if family.reads_lazily and family.declines("block", block) is None:
                return True
    return False


@contextmanager
def recording() -> Iterator[Record]:
    """Keep a record of which forms run, on any thread, and of why the others do not."""
    before = SETTINGS.record
    record: Record = {}
    SETTINGS.record = record
    try:
        yield record
    finally:
        SETTINGS.record = before


@contextmanager
def in_mode(mode: str) -> Iterator[None]:
    """Work as if `HDLSS_KERNELS` had this value, on all threads."""
    before = SETTINGS.mode
    SETTINGS.mode = _checked(mode)
    try:
        yield
    finally:
        SETTINGS.mode = before

"""One progress bar for a call, which appears only once the call has lasted a while."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from hdlss_backends import is_compiling

# A call that ends sooner than this needs no bar, and one would only flicker.
QUIET_SECONDS = 2.0
_state = threading.local()


def _watched() -> bool:
    """Whether this is a terminal or a notebook, and not a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _ignore(share: float) -> None:
    """Stands in for the report of a stage that is not shown."""


class _Bar:
    def __init__(self) -> None:
        self.started = time.monotonic()
        self.busy = False
        self._bar: Any = None

    def show(self, description: str, done: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = tqdm(
                desc=description, total=1.0, initial=done, bar_format=layout, leave=False, miniters=0
            )
        self._bar.set_description_str(description, refresh=False)
        self._bar.n = done
        self._bar.last_print_n = 0.0
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def progress_bar(enabled: bool) -> Iterator[None]:
    """The span of one call. A call inside it shares its bar."""
    if is_compiling() or getattr(_state, "bar", None) is not None:
        yield
        return
    bar = _Bar() if enabled and _watched() else None
    _state.bar = bar or False
    try:
        yield
    finally:
        _state.bar = None
        if bar:
            bar.close()


def stage(description: str) -> AbstractContextManager[Callable[[float], None]]:
    """Its value is a function to call with each finished share of the work. Inner stages are hidden."""
    bar = None if is_compiling() else getattr(_state, "bar", None)
    return nullcontext(_ignore) if not bar or bar.busy else _shown(bar, description)


@contextmanager
def _shown(bar: _Bar, description: str) -> Iterator[Callable[[float], None]]:
    done = 0.0

    def report(share: float) -> None:
        nonlocal done
        done = min(1.0, done + share)
        if time.monotonic() - bar.started >= QUIET_SECONDS:
            bar.show(description, done)

    bar.busy = True
    try:
        yield report
    finally:
        bar.busy = False

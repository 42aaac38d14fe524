"""One progress bar for a call, which appears only once the call has lasted a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 2.0


def _watched() -> bool:
    """Whether this is a terminal or a notebook, and not a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _ignore(share: float) -> None:
    """Stands in for the report of a stage that is not shown."""


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._started = time.monotonic() if enabled and _watched() else None
        self._bar: Any = None
        self._busy = False

    @contextmanager
    def stage(self, description: str) -> Iterator[Callable[[float], None]]:
        """Yields a function to call with each finished share of the work. Inner stages are not shown."""
        started = self._started
        if started is None or self._busy:
            yield _ignore
            return
        done = 0.0

        def report(share: float) -> None:
            nonlocal done
            done = min(1.0, done + share)
            if time.monotonic() - started >= QUIET_SECONDS:
                self._show(description, done)

        self._busy = True
        try:
            yield report
        finally:
            self._busy = False

    def _show(self, description: str, done: float) -> None:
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

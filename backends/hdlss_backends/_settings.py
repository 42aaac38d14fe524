"""Process-wide settings that overlapping calls share."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedSetting:
    """The first caller applies the setting and the last one out restores it, whatever their threads."""

    def __init__(self, apply: Callable[[], AbstractContextManager[Any]]) -> None:
        self._apply = apply
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._holders = 0
        self._value: Any = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._abandon
            )

    def _abandon(self) -> None:
        """The holders' threads do not exist in a forked child, so they would never restore the setting."""
        self._holders = 0
        self._lock.release()
        self._stack.close()

    @contextmanager
    def hold(self) -> Iterator[Any]:
        with self._lock:
            if self._holders == 0:
                self._value = self._stack.enter_context(self._apply())
            self._holders += 1
        process = os.getpid()
        try:
            yield self._value
        finally:
            with self._lock:
                self._holders -= process == os.getpid()
                if self._holders == 0:
                    self._stack.close()

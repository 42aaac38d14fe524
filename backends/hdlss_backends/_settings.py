"""Process-wide settings that overlapping calls share."""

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

    @contextmanager
    def hold(self) -> Iterator[Any]:
        with self._lock:
            if self._holders == 0:
                self._value = self._stack.enter_context(self._apply())
            self._holders += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._stack.close()

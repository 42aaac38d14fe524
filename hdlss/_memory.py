"""What prepared data keeps from one call to the next: values, and never the state of a call."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from hdlss_backends import Backend, backend_of, is_array

from ._errors import Said, holding_warnings, warn

Value = TypeVar("Value")


def _outlives_call(value: Any) -> bool:
    """An array that a trace has made means nothing outside that trace."""
    if isinstance(value, (tuple, dict)):
        return all(map(_outlives_call, value.values() if isinstance(value, dict) else value))
    return not is_array(value) or backend_of(value).readable(value)


class Memory:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._kept: dict[Hashable, tuple[Any, Said]] = {}
        self._lock = threading.RLock()

    def recall(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The value, with the warnings that computing it gave. A second thread waits for the first."""
        with self._lock:
            if key in self._kept:
                value, said = self._kept[key]
            else:
                with holding_warnings() as said, self._backend.for_keeping():
                    value = compute()
                if _outlives_call(value):
                    self._kept[key] = value, said
        for category, message in said:
            warn(category, message)
        return value


class Memo:
    """What one call has computed of one view of the data. Nobody may change a value that is kept here.

    With the `memory` of prepared data, later calls find the values too, under the same `scope`.
    """

    def __init__(self, memory: Memory | None = None, scope: tuple[Hashable, ...] = ()) -> None:
        self.memory = memory
        self.scope = scope
        self.known: dict[Hashable, Any] = {}  # These are for this call alone.

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self.known:
            self.known[key] = self.memory.recall((key, *self.scope), compute) if self.memory else compute()
        return self.known[key]

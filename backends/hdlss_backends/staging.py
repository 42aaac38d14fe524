"""Host data on its way to a device, through a fixed ring of pinned buffers that several threads fill."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ._arrays import Array
from ._registry import backend_of

# On an H100's host, one thread sends 2 GB in 381 ms, four in 95, and eight in 65.
_MOST_THREADS = 8
BUFFER_BYTES = 2**24


def _in_buffer(values: np.ndarray, buffer: np.ndarray | None) -> np.ndarray:
    if buffer is None or values.nbytes > buffer.nbytes:
        return np.require(values, requirements=["C", "W"])
    staged = buffer[: values.nbytes].view(values.dtype).reshape(values.shape)
    staged[...] = values
    return staged


def sent_in_turn(
    read: Callable[[Any], tuple[Any, np.ndarray]], parts: Iterable[Any], like: Array, is_thread_safe: bool
) -> Iterator[tuple[Any, Array]]:
    """Yield the two results of `read` for each part, in order, with the values on the device of `like`.

    A buffer is filled again only when its copy has ended, so a busy device holds the readers back.
    """
    backend = backend_of(like)
    n_threads = min(_MOST_THREADS, os.cpu_count() or 1) if is_thread_safe else 1
    pending: deque[tuple[Future[Any], np.ndarray | None]] = deque()
    free: deque[tuple[np.ndarray | None, Callable[[], Any]]] = deque()

    def fill(part: Any, buffer: np.ndarray | None, wait: Callable[[], Any]) -> tuple[Any, np.ndarray]:
        wait()
        with np.errstate(all="ignore"):
            label, values = read(part)
        return label, _in_buffer(values, buffer)

    def send_oldest() -> tuple[Any, Array]:
        future, buffer = pending.popleft()
        label, staged = future.result()
        with backend.for_keeping():
            array, wait = backend.sent(staged, like)
        free.append((buffer, wait))
        return label, array

    with ThreadPoolExecutor(n_threads, "hdlss-reader") as readers:
        try:
            for part in parts:
                buffer, wait = free.popleft() if free else (backend.pinned(BUFFER_BYTES, like), lambda: None)
                pending.append((readers.submit(fill, part, buffer, wait), buffer))
                if len(pending) > n_threads:
                    yield send_oldest()
            while pending:
                yield send_oldest()
        finally:
            for future, _ in pending:
                future.cancel()
            for _, wait in free:  # The buffers go back to their pool, where another call may take them.
                wait()

"""Threads for a large fit on the host: one for each block, on single-threaded BLAS."""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ._settings import SharedSetting

_THREADED_ENTRIES = 2**20
# Beyond this, threaded BLAS is as fast, and one n x n result for each thread would take too much memory.
_THREADED_ROWS = 3072
# On 16 cores, 16 threads took 1.8 times as long as 4 on 100 x 40,000, and 3.8 times on matrices of 256 rows.
_FEW_THREADS = 4
_ENTRIES_FOR_A_THREAD = 2**21
_FEWEST_SHARED_ROWS, _MOST_SMALL_ROWS = 64, 512


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library["num_threads"] or 1 for library in _blas().info()]


def _threads_without_control() -> int:
    """For a BLAS that shows no limit, such as Apple's Accelerate."""
    asked = (os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"))
    return next((int(text) for text in asked if text.isdigit() and int(text)), os.cpu_count() or 1)


@contextmanager
def _single_threaded_blas() -> Iterator[int]:
    """Yields how many threads to use instead: as many as BLAS had, which honours a user's limit."""
    threads = min(_blas_threads(), default=_threads_without_control())
    process = os.getpid()
    # Only the thread that set a limit may lift it, and the last fit to end can be on any thread.
    with ThreadPoolExecutor(1, "hdlss-limit") as keeper:
        stack = ExitStack()
        try:
            keeper.submit(lambda: stack.enter_context(_blas().limit(limits=1))).result()
            # It has no effect if limits are per thread (MKL, OpenMP) or another thread controls them.
            yield threads if max(_blas_threads(), default=1) == 1 else 1
        finally:
            if process == os.getpid():
                keeper.submit(stack.close).result()
            else:  # a forked child, which has no keeper
                stack.close()


_BLAS_LIMIT = SharedSetting(_single_threaded_blas)
_local = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_local).clear())


@contextmanager
def for_data(shape: tuple[int, ...], thin: bool = False) -> Iterator[None]:
    """Give `each` a pool, if data of this shape gains from one. `thin` work makes no n x n result."""
    large = math.prod(shape) >= _THREADED_ENTRIES and (thin or min(shape[-2:], default=0) <= _THREADED_ROWS)
    with ExitStack() as stack:
        if large and count() == 1:
            # Held for the whole call: after any threaded product, idle BLAS threads spin on our cores.
            workers = stack.enter_context(_BLAS_LIMIT.hold())
            workers = min(workers, max(_FEW_THREADS, math.prod(shape) // _ENTRIES_FOR_A_THREAD))
            _local.pool = stack.enter_context(ThreadPoolExecutor(workers, "hdlss"))
            stack.callback(setattr, _local, "workers", 1)
            _local.workers = workers
        yield


@contextmanager
def for_small_matrices(n_rows: int) -> Iterator[None]:
    """Keep BLAS from sharing out the many small products of a test among a large machine's cores."""
    is_hindered = _FEWEST_SHARED_ROWS <= n_rows <= _MOST_SMALL_ROWS and (os.cpu_count() or 1) > _FEW_THREADS
    with for_data((_THREADED_ENTRIES,), thin=True) if is_hindered else nullcontext():
        yield


def count() -> int:
    """How many calls `each` runs at once."""
    return getattr(_local, "workers", 1)


def each(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Like `map`, on the pool if there is one."""
    quiet = np.errstate(all="ignore")(function)
    if count() == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(quiet, items)
        return
    # A short queue bounds the memory of waiting results, and the delay after an interrupt.
    pending: deque[Future[Any]] = deque()
    try:
        for item in items:
            pending.append(_local.pool.submit(quiet, item))
            if len(pending) > 2 * count():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()

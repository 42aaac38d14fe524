"""NumPy: cache-sized blocks, one thread for each, on single-threaded BLAS."""

import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ._blocks import Array, Partial, Task, spans
from ._selection import cutoff_by_sorting, keep_mass_by_sampling
from ._settings import SharedSetting
from ._standard import Backend

_THREADED_ENTRIES = 2**20
# Beyond this, threaded BLAS is as fast, and one n x n result for each thread would take too much memory.
_THREADED_ROWS = 2048
_PARTIAL_EIGH_ROWS = 256
_LONG_ROW = 8192
_SORTED_AT_ONCE = 2**16


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library["num_threads"] or 1 for library in _blas().info()] or [1]


@contextmanager
def _single_threaded_blas() -> Iterator[int]:
    """Yields how many threads to use instead: as many as BLAS had, which honours a user's limit."""
    threads = min(_blas_threads())
    # Only the thread that set a limit may lift it, and the last fit to end can be on any thread.
    with ThreadPoolExecutor(1, "hdlss-limit") as keeper:
        stack = ExitStack()
        try:
            keeper.submit(lambda: stack.enter_context(_blas().limit(limits=1))).result()
            # It has no effect if limits are per thread (MKL, OpenMP) or another thread controls them.
            yield threads if max(_blas_threads()) == 1 else 1
        finally:
            keeper.submit(stack.close).result()


class NumpyBackend(Backend):
    def __init__(self) -> None:
        super().__init__("numpy", np)
        self._blas_limit = SharedSetting(_single_threaded_blas)
        self._local = threading.local()

    def adopt(self, array: Array) -> Array:
        return np.asarray(array)

    def device(self, array: Array) -> Any:
        return "cpu"

    def on_cpu(self, array: Array) -> bool:
        return True

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def float_type(self, array: Array) -> Any:
        # By casting rules, which also cover foreign byte orders and the bfloat16 of ml_dtypes.
        if np.can_cast(array.dtype, np.float32):
            return np.float32
        return np.float64 if array.dtype.kind in "iuf" else None

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        large = math.prod(shape) >= _THREADED_ENTRIES and min(shape[-2:], default=0) <= _THREADED_ROWS
        with ExitStack() as stack:
            stack.enter_context(super().computing(like, shape))
            if large and self.workers() == 1:
                # Held for the whole call: after any threaded product, idle BLAS threads spin on our cores.
                workers = stack.enter_context(self._blas_limit.hold())
                self._local.pool = stack.enter_context(ThreadPoolExecutor(workers, "hdlss"))
                stack.callback(setattr, self._local, "workers", 1)
                self._local.workers = workers
            yield

    def workers(self) -> int:
        return getattr(self._local, "workers", 1)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        quiet = np.errstate(all="ignore")(function)
        items = list(items)
        if self.workers() == 1 or len(items) == 1:
            yield from map(quiet, items)
            return
        # A short queue bounds the memory of waiting results, and the delay after an interrupt.
        pending: deque[Future[Any]] = deque()
        try:
            for item in items:
                pending.append(self._local.pool.submit(quiet, item))
                if len(pending) > 2 * self.workers():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def _run_blocks(self, task: Task, matrix: Array, parts: list[slice]) -> Iterator[tuple[Partial, int]]:
        if len(parts) == 1:
            yield from super()._run_blocks(task, matrix, parts)
            return
        # Each thread writes its columns in place, which saves joining them and holding them twice.
        columns: dict[str, Array] = {}

        def run(span: slice) -> tuple[Partial, int]:
            partial = task.cut(span).run(np, matrix[..., span])
            for name, piece in partial.columns.items():
                if name not in columns:
                    columns.setdefault(name, np.empty((*piece.shape[:-1], matrix.shape[-1]), piece.dtype))
                columns[name][..., span] = piece
            return Partial(partial.totals, {}), span.stop - span.start

        yield from self.map(run, parts)
        yield Partial({}, columns), 0

    def largest_eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        size = matrix.shape[-1]
        if matrix.ndim == 2 and size >= _PARTIAL_EIGH_ROWS and count <= size // 8:
            from scipy.linalg import eigh

            values, vectors = eigh(matrix.T, subset_by_index=(size - count, size - 1), check_finite=False)
            # LAPACK can return too few pairs when the subset cuts through a tie.
            if len(values) == count:
                return values, vectors
        solve = functools.partial(super().largest_eigh, count=count)
        if matrix.ndim == 2 or self.workers() == 1:
            return solve(matrix)
        values, vectors = zip(*self.map(solve, np.array_split(matrix, self.workers())), strict=True)
        return np.concatenate(values), np.concatenate(vectors)

    def row_products(self, first: Array, second: Array) -> Array:
        # Unlike `@`, `dot` lets other threads run even when its result is small.
        return np.dot(first, second.T) if first.ndim == second.ndim == 2 else first @ second.mT

    def column_squares(self, block: Array) -> Array:
        return np.einsum("...ij,...ij->...j", block, block)[..., None, :]

    def column_maxima(self, block: Array) -> Array:
        return np.fmax.reduce(block, axis=-2, keepdims=True)

    def zero_unless(self, condition: Array, values: Array) -> Array:
        if values.size < _LONG_ROW or values.dtype not in (np.float32, np.float64):
            return super().zero_unless(condition, values)
        # A product of the bits clears NaN too, and is several times faster than `where`.
        return (values.view(f"i{values.itemsize}") * condition).view(values.dtype)

    def take_columns(self, matrix: Array, columns: np.ndarray) -> Array:
        # `take` is the faster, but first copies an array that is not contiguous.
        return np.take(matrix, columns, axis=-1) if matrix.flags.c_contiguous else matrix[..., columns]

    def take_rows(self, tables: Array, indices: Array) -> Array:
        starts = np.arange(0, tables.size, tables.shape[-1]).reshape(*tables.shape[:-1], 1)
        return np.take(tables, indices + starts)

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        if values.shape[-1] <= _SORTED_AT_ONCE:
            return super().order_statistics(values, ranks)

        def select(index: tuple[int, ...]) -> list[Array]:
            # One rank at a time, since only then is the partition vectorised.
            row = values[index].copy()
            found = []
            for rank in ranks[index]:
                row.partition(rank)
                found.append(row[rank])
            return found

        return np.reshape(list(self.map(select, np.ndindex(values.shape[:-1]))), ranks.shape)

    def keep_mass(self, rows: Array, mass: Array, tolerance: float) -> Array:
        length, keep_by_sorting = rows.shape[-1], super().keep_mass
        flat, mass = np.ascontiguousarray(rows).reshape(-1, length), mass.reshape(-1, 1)

        def run(span: slice) -> None:
            if length <= _LONG_ROW:
                flat[span] = keep_by_sorting(flat[span], mass[span], tolerance)
            else:
                for index in range(span.start, span.stop):
                    keep_mass_by_sampling(flat[index], mass[index], tolerance)

        list(self.map(run, spans(len(flat), max(1, _SORTED_AT_ONCE // length))))
        return flat.reshape(rows.shape)

    def _mass_cutoff(self, values: Array, mass: Array) -> Array:
        return cutoff_by_sorting(np, values, mass, np.float64)

    def _count(self, indices: Array, size: int) -> Array:
        return np.bincount(indices, minlength=size)


NUMPY = NumpyBackend()

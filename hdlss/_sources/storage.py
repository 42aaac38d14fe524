"""The interface to stored data, and its simplest case: an array in memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task, backend_of, fold, passes, spans, threads

from .._progress import Progress

Report = Callable[[float], None]

_GATHERED_ENTRIES = 2**19

# For some kernels, one that gives the same result from a SciPy sparse block.
SPARSE_FORMS: dict[Callable[..., Partial], Callable[..., Partial]] = {}


class Storage:
    """A matrix (..., rows, columns) that can run a task over blocks of whole columns."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, like: Array) -> None:
        self.shape = tuple(shape)
        self.dtype = dtype  # the floating type to compute in
        self.like = like  # results take this array's library and device
        self.backend = backend_of(like)
        self.progress = Progress(False)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        """Results block by block. With `columns`, the task's sliced arrays hold only those."""
        raise NotImplementedError

    def transposed(self) -> "Storage":
        raise NotImplementedError

    def reads_columns_cheaply(self) -> bool:
        return True

    def sweep(self, task: Task, label: str, columns: np.ndarray | None = None) -> dict[str, Array]:
        """One pass over all the columns, or over some sorted ones."""
        if columns is not None:
            sliced = {name: self.backend.take_columns(array, columns) for name, array in task.sliced.items()}
            task = task._replace(sliced=sliced)
        with self.progress.stage(label) as report:
            result = fold(self.backend.xp, self.partials(task, columns, report), task.combine)
        return {**result.totals, **result.columns}

    def support(self, rows: Array) -> np.ndarray | None:
        """The columns at which any row is non-zero, if reading only those is worthwhile."""
        if not (self.reads_columns_cheaply() and self.backend.readable(rows)):
            return None
        used = self.backend.xp.any(rows != 0, axis=tuple(range(rows.ndim - 1)))
        columns = np.flatnonzero(self.backend.to_host(used))
        return columns if 0 < len(columns) <= self.shape[-1] // 6 else None

    def blocks_of(self, task: Task, slab: Array, total_columns: int, report: Report) -> Iterator[Partial]:
        for partial, width in passes.blocks(task, slab):
            yield partial
            report(width / total_columns)


class InMemory(Storage):
    def __init__(self, array: Array, dtype: Any) -> None:
        super().__init__(array.shape, dtype, array)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        if columns is None:
            yield from self.blocks_of(task, self.like, self.shape[-1], report)
            return

        def run(span: slice) -> Partial:
            return passes.sweep(task.cut(span), self.backend.take_columns(self.like, columns[span]))

        parts = spans(len(columns), max(self.shape[-2], _GATHERED_ENTRIES // math.prod(self.shape[:-1])))
        for partial in threads.each(run, parts):
            yield partial
            report(1 / len(parts))

    def transposed(self) -> Storage:
        return InMemory(self.like.mT, self.dtype)

    def reads_columns_cheaply(self) -> bool:
        return self.backend.on_cpu(self.like)

"""The interface to stored data, and its simplest case: an array in memory."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task, backend_of, fold, passes, spans, threads

from .._progress import Progress
from . import codes
from .names import Labels, Names

Report = Callable[[float], None]

_GATHERED_ENTRIES = 2**19
# Values that lie within this many roundings of each other count as equal.
RESOLUTION = 4

# For some kernels, one that gives the same result from a SciPy sparse block.
SPARSE_FORMS: dict[Callable[..., Partial], Callable[..., Partial]] = {}


class Storage:
    """A matrix (..., rows, columns) that can run a task over blocks of whole columns."""

    # For choosing a solver, beside an array in memory: what reading an entry adds, in the units of
    # `_matrix/solvers.py`, and the factors on a product with a few vectors and on the Gram product.
    reading_cost, product_cost, gram_cost = 0.0, 1.0, 1.0

    def __init__(self, shape: tuple[int, ...], dtype: Any, like: Array) -> None:
        self.shape = tuple(shape)
        self.dtype = dtype  # the floating type to compute in
        self.like = like  # results take this array's library and device
        self.backend = backend_of(like)
        self.progress = Progress(False)
        self.samples, self.features = Names(), Names()
        self.alleles: Labels | None = None
        self.unreadable: Mapping[int, str] = {}
        self.missing_value: float | None = None
        self.may_hold_codes = False  # whether the first pass should look for one
        self.wants_extremes = False
        self.origin: np.ndarray | None = None  # (..., 1, columns): what the host takes off before sending

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        """Results block by block. With `columns`, the task's sliced arrays hold only those."""
        raise NotImplementedError

    def _transposed(self) -> "Storage":
        raise NotImplementedError

    def transposed(self) -> "Storage":
        other = self._transposed()
        other.progress, other.missing_value, other.origin = self.progress, self.missing_value, self.origin
        other.may_hold_codes = False
        return other

    @property
    def whole(self) -> "Storage":
        """With the samples that were dropped."""
        return self

    @property
    def resolution(self) -> float:
        """Values that differ by less than this share of their size are equal up to rounding."""
        return RESOLUTION * float(self.backend.xp.finfo(self.dtype).eps)

    def fix_origin(self, origin: np.ndarray | None) -> None:
        """Use this origin, and do not choose one in the first pass."""
        self.origin = origin

    def glimpse(self, column: int) -> np.ndarray | None:
        """One column on the host, if that costs no read of a file or a device."""
        return None

    def scattered_entries(self) -> np.ndarray | None:
        """A few rows at some columns, on the host, if the data is in memory."""
        return None

    def place(self, row: int, column: int | None = None) -> str:
        """Words for an entry or a sample, with its names."""
        parts = [
            ("row", "sample", row, self.samples.shown),
            ("column", "feature", column, self.features.shown),
        ]
        numbers = [f"{axis} {index}" for axis, _, index, _ in parts if index is not None]
        names = [f"{noun} {shown[index]!r}" for _, noun, index, shown in parts if index is not None and shown]
        return ", ".join(numbers) + (f" ({', '.join(names)})" if names else "")

    def describe_samples(self, rows: list[int]) -> str:
        return self.samples.describe(rows)

    def decoding(self, task: Task) -> Task:
        """The task for raw blocks."""
        if self.missing_value is None and not self.wants_extremes:
            return task
        # With an origin, the host has decoded the block already.
        code = self.missing_value if self.origin is None else None
        options = {
            "inner": task.kernel,
            "wide": task.dtype != self.backend.xp.float32,
            "code": code,
            "extremes": self.wants_extremes,
        }
        return task._replace(kernel=codes.decoded, dtype=None, options={**task.options, **options})

    def reads_columns_cheaply(self) -> bool:
        return True

    def sweep(
        self, task: Task, label: str, columns: np.ndarray | None = None, gathered: bool = False
    ) -> dict[str, Array]:
        """One pass over all the columns, or some sorted ones. If `gathered`, the task holds only those."""
        if columns is not None and not gathered:
            sliced = {name: self.backend.take_columns(array, columns) for name, array in task.sliced.items()}
            task = task._replace(sliced=sliced)
        watching = self.may_hold_codes and self.origin is None
        if watching:
            self.wants_extremes = True
        try:
            with self.progress.stage(label) as report, self._threads_for(task):
                result = fold(self.backend.xp, self.partials(task, columns, report), task.combine)
        finally:
            if self.wants_extremes:  # a compiled loop may not write to anything outside it
                self.may_hold_codes = self.wants_extremes = False
        if watching and self.backend.readable(result.columns["lowest"]):
            codes.warn_of_code(result.columns["lowest"], result.columns["highest"])
        return {**result.totals, **result.columns}

    def _threads_for(self, task: Task) -> AbstractContextManager[Any]:
        thin = task.width is not None and self.backend.on_cpu(self.like)
        return threads.for_data(self.shape, thin=True) if thin else nullcontext()

    def support(self, rows: Array, worth_a_read: bool = False) -> np.ndarray | None:
        """The columns at which any row is non-zero, if reading only those is worthwhile.

        An accelerator is asked only if the caller says so: a loop would wait for it at every step.
        """
        cheap = self.reads_columns_cheaply() or (worth_a_read and self.backend.on_accelerator(self.like))
        if not (cheap and self.backend.readable(rows)):
            return None
        used = self.backend.xp.any(rows != 0, axis=tuple(range(rows.ndim - 1)))
        columns = np.flatnonzero(self.backend.to_host(used))
        return columns if 0 < len(columns) <= self.shape[-1] // 6 else None

    def blocks_of(self, task: Task, slab: Array, total_columns: int, report: Report) -> Iterator[Partial]:
        for partial, width in passes.blocks(self.decoding(task), slab):
            yield partial
            report(width / total_columns)


class InMemory(Storage):
    def __init__(self, array: Array, dtype: Any) -> None:
        super().__init__(array.shape, dtype, array)
        if self.backend.readable(array):
            self.may_hold_codes = self.backend.holds_integers(array) or (
                self.backend.on_cpu(array)
                and codes.looks_like_counts(
                    self.backend.to_host(array[(0,) * (array.ndim - 1)][: codes.GLIMPSE])
                )
            )

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        if columns is None:
            yield from self.blocks_of(task, self.like, self.shape[-1], report)
            return

        def run(span: slice) -> Partial:
            return passes.sweep(
                self.decoding(task).cut(span), self.backend.take_columns(self.like, columns[span])
            )

        entries = _GATHERED_ENTRIES * (64 if self.backend.on_accelerator(self.like) else 1)
        width = max(self.shape[-2] if task.width is None else 64, entries // math.prod(self.shape[:-1]))
        parts = spans(len(columns), width)
        for partial in threads.each(run, parts) if self.backend.on_cpu(self.like) else map(run, parts):
            yield partial
            report(1 / len(parts))

    def glimpse(self, column: int) -> np.ndarray | None:
        if len(self.shape) > 2 or not self.backend.on_cpu(self.like):
            return None
        return self.backend.to_host(self.like[:, column])

    def scattered_entries(self) -> np.ndarray | None:
        n_rows, n_columns = self.shape[-2:]
        return self.backend.to_host(self.like[..., :: 1 + n_rows // 16, :: 1 + n_columns // 1024])

    def _transposed(self) -> Storage:
        return InMemory(self.like.mT, self.dtype)

    def reads_columns_cheaply(self) -> bool:
        return self.backend.on_cpu(self.like)

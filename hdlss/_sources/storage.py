"""The interface to stored data, and its simplest case: an array in memory."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from hdlss_backends import (
    Array,
    Block,
    Coding,
    DType,
    Origin,
    Partial,
    Task,
    backend_of,
    decoded,
    fold,
    passes,
    spans,
    threads,
)

from .._names.names import Names
from .._progress import stage
from . import codes
from .specifics import Specifics

Report = Callable[[float], None]

# Columns are gathered in pieces that stay in cache.
_GATHERED_ENTRIES = 2**19
# Values that lie within this many roundings of each other count as equal.
RESOLUTION = 4
# Measured: gathering a column costs about as much as reading six in a row.
_GATHERING_COST = 6


def _values(block: Block) -> Partial:
    return Partial({}, {"values": decoded(block)})


class Storage:
    """A matrix (..., rows, columns) that can run a task over blocks of whole columns.

    A new kind needs only `partials`. Nothing changes a storage once it is made: to alter one, wrap it.
    """

    # For choosing a solver, beside an array in memory: what reading an entry adds, in the units of
    # `_matrix/solvers.py`, and the factors on a product with a few vectors and on the Gram product.
    reading_cost, product_cost, gram_cost = 0.0, 1.0, 1.0
    samples = Names()
    features = Names()
    sheet: Any = None  # a table of the samples, if the data carries one
    specifics = Specifics()
    unreadable: Mapping[int, str] = {}  # for each column that holds no numbers, its error message
    missing_value: float | None = None  # the code that has been decoded
    may_hold_codes = False  # whether a first pass should look for one that was not declared
    needs_origin = False  # whether the device rounds the values, so that the host must centre them first

    def __init__(self, shape: tuple[int, ...], dtype: DType, like: Array) -> None:
        self.shape = tuple(shape)
        self.dtype = dtype  # the floating type to compute in
        self.like = like  # results take this array's library and device
        self.backend = backend_of(like)
        # Values that differ by less than this share of their size are equal up to rounding.
        self.resolution = RESOLUTION * float(self.backend.xp.finfo(dtype).eps)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        """Results block by block. With `columns`, the task's sliced arrays hold only those."""
        raise NotImplementedError

    def transposed(self) -> "Storage":
        return _Turned(self)

    def glimpse(self, columns: list[int]) -> np.ndarray | None:
        """A few columns on the host, if that costs no read of a file or a device."""
        return None

    @property
    def is_on_host(self) -> bool:
        """Whether a look at some values costs no wait for a device."""
        return not self.backend.on_accelerator(self.like)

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

    def describe_rows(self, rows: list[int]) -> str:
        return self.samples.describe(rows)

    def common_seed(self) -> list[int] | None:
        """A new seed that all the processes which hold the data share; None for one process."""
        return None

    def reads_columns_cheaply(self) -> bool:
        return True

    def sweep(
        self, task: Task, label: str, columns: np.ndarray | None = None, gathered: bool = False
    ) -> dict[str, Array]:
        """One pass over all the columns, or some sorted ones. If `gathered`, the task holds only those."""
        if columns is not None and not gathered:
            sliced = {name: self.backend.take_columns(array, columns) for name, array in task.sliced.items()}
            task = task._replace(sliced=sliced, origin=task.origin and task.origin.cut(columns))
        is_thin = not task.is_square and self.backend.on_cpu(self.like)
        with stage(label) as report, threads.for_data(self.shape, thin=True) if is_thin else nullcontext():
            result = fold(self.backend.xp, self.partials(task, columns, report), task.combine)
        return {**result.totals, **result.columns}

    def values(self, columns: np.ndarray | None = None, origin: Origin | None = None) -> Array:
        """All the columns or some sorted ones, as one array in the floating type."""
        return self.sweep(Task(_values, Coding(self.dtype), origin=origin), "Reading", columns)["values"]

    def support(self, rows: Array) -> np.ndarray | None:
        """Return the columns at which any row is non-zero, if reading only those is worthwhile."""
        if not (self.reads_columns_cheaply() and self.backend.readable(rows)):
            return None
        used = self.backend.xp.any(rows, axis=tuple(range(rows.ndim - 1)))
        columns = np.flatnonzero(self.backend.to_host(used))
        return columns if 0 < len(columns) <= self.shape[-1] // _GATHERING_COST else None


def scattered(array: Array) -> Array:
    """About 16 rows and 1,024 columns."""
    n_rows, n_columns = array.shape[-2:]
    return array[..., :: 1 + n_rows // 16, :: 1 + n_columns // 1024]


def blocks_of(task: Task, slab: Array, total_columns: int, report: Report) -> Iterator[Partial]:
    return passes.blocks(task, slab, lambda width: report(width / total_columns))


class InMemory(Storage):
    def __init__(self, array: Array, dtype: DType) -> None:
        super().__init__(array.shape, dtype, array)
        if self.backend.readable(array) and 0 not in self.shape:
            self.may_hold_codes = self.backend.holds_integers(array) or (
                self.backend.on_cpu(array)
                and codes.looks_like_counts(
                    self.backend.to_host(array[(0,) * (array.ndim - 1)][: codes.GLIMPSE])
                )
            )

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        if columns is None:
            yield from blocks_of(task, self.like, self.shape[-1], report)
            return

        def run(span: slice) -> Partial:
            return passes.sweep(task.cut(span), self.backend.take_columns(self.like, columns[span]))

        entries = _GATHERED_ENTRIES * (64 if self.backend.on_accelerator(self.like) else 1)
        width = max(self.shape[-2] if task.is_square else 64, entries // math.prod(self.shape[:-1]))
        parts = spans(len(columns), width)
        for partial in threads.each(run, parts) if self.backend.on_cpu(self.like) else map(run, parts):
            yield partial
            report(1 / len(parts))

    def glimpse(self, columns: list[int]) -> np.ndarray | None:
        if len(self.shape) > 2 or not self.backend.on_cpu(self.like):
            return None
        return self.backend.to_host(
            self.backend.take_columns(self.backend.stop_gradient(self.like), tuple(columns))
        )

    def scattered_entries(self) -> np.ndarray | None:
        some = scattered(self.like)  # inside a trace, even a known array gives a traced part
        return self.backend.to_host(some) if self.backend.readable(some) else None

    def transposed(self) -> Storage:
        return InMemory(self.like.mT, self.dtype)

    def reads_columns_cheaply(self) -> bool:
        return self.backend.on_cpu(self.like)


class _Turned(Storage):
    """The transpose of a source that can give only whole columns. A pass holds all of it in memory."""

    def __init__(self, source: Storage) -> None:
        *stack, n_rows, n_columns = source.shape
        super().__init__((*stack, n_columns, n_rows), source.dtype, source.like)
        self._source = source

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        values = self._source.values(origin=task.origin and task.origin.transposed())
        return InMemory(values.mT, self.dtype).partials(task, columns, report)

    def transposed(self) -> Storage:
        return self._source

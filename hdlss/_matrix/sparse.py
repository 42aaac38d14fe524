"""SciPy's sparse arrays: centred implicitly where that is faster, and else one dense slab at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from hdlss_backends import NUMPY, Array, Partial, Task, spans

from . import kernels
from .storage import Report
from .streamed import SLAB_ENTRIES, Streamed

# Above this share of stored entries, BLAS on a dense slab beats SciPy's sparse product.
_DENSEST = 0.05
_SLAB_COLUMNS = 2**18


def _with_small_means(block: Any) -> tuple[Any, np.ndarray]:
    """The block in float64, with its first row taken off each column that is mostly filled.

    Implicit centring cancels digits when a mean is large beside the spread, and only those columns
    can have such a mean. A constant column becomes exactly zero.
    """
    block = scipy.sparse.csc_array((block.data.astype(np.float64), block.indices, block.indptr), block.shape)
    filled = np.diff(block.indptr) > block.shape[0] / 2
    anchor = np.zeros((1, block.shape[1]))
    if filled.any():
        anchor[:, filled] = block[:, np.flatnonzero(filled)][:1].toarray()
        block = block - scipy.sparse.csc_array(np.ones((block.shape[0], 1))) @ scipy.sparse.csc_array(anchor)
    return block, anchor


def _scan(block: Any, *, standardize: bool, missing: bool, gram: bool, squares: bool) -> Partial:
    block, anchor = _with_small_means(block)
    n_samples, width = block.shape
    column = np.repeat(np.arange(width), np.diff(block.indptr))
    offset = np.bincount(column, block.data, width) / n_samples
    totals, columns = {}, {"mean": anchor + offset}
    if missing:
        totals["observed"] = np.full((n_samples, 1), float(width))
    if standardize:
        peak = np.zeros(width)
        np.maximum.at(peak, column, np.abs(block.data))
        peak[peak == 0] = 1
        block.data /= peak[column]
        offset = offset / peak
    if standardize or squares:
        column_squares = np.bincount(column, block.data**2, width) - n_samples * offset**2
    if standardize:
        spread = np.sqrt(column_squares / (n_samples - 1))
        spread[spread == 0] = 1
        block.data /= spread[column]
        offset, column_squares = offset / spread, column_squares / spread**2
        columns["scale"] = (peak * spread)[None]
    if gram:
        crossed = block @ offset
        totals["gram"] = (block @ block.T).toarray() - crossed - crossed[:, None] + np.sum(offset**2)
    if squares:
        columns["squares"] = column_squares[None]
    return Partial(totals, columns)


def _combine_samples(block: Any, *, missing: bool, mean: Array, weights: Array) -> Partial:
    # The weights sum to zero, so the mean drops out.
    block, _ = _with_small_means(block)
    return Partial({}, {"product": (block.T @ weights.T).T})


def _project(block: Any, *, missing: bool, mean: Array, directions: Array) -> Partial:
    block, anchor = _with_small_means(block)
    return Partial({"product": (block @ directions.T - (mean - anchor) @ directions.T).T}, {})


_SPARSE_KERNELS: dict[Callable[..., Partial], Callable[..., Partial]] = {
    kernels.scan: _scan,
    kernels.combine_samples: _combine_samples,
    kernels.project: _project,
}


class Sparse(Streamed):
    def __init__(self, source: Any, like: Array | None, transposed: bool = False) -> None:
        super().__init__(source, like, transposed)
        self._by_columns: Any = None

    def slab_width(self) -> int:
        # Converted only now, after the checks on shape and memory.
        matrix = self.source.T if self.is_transposed else self.source
        self._by_columns = scipy.sparse.csc_array(matrix)
        if not self._by_columns.has_canonical_format:
            self._by_columns = self._by_columns.copy()
            self._by_columns.sum_duplicates()
        entries_per_column = max(1, self._by_columns.nnz // self.shape[-1])
        return min(_SLAB_COLUMNS, max(16, SLAB_ENTRIES // entries_per_column))

    def read(self, span: slice, local_columns: np.ndarray | None) -> Any:
        matrix = self._by_columns
        if local_columns is not None:
            return matrix[:, local_columns + span.start]
        # SciPy's own slicing would inspect every entry.
        starts = matrix.indptr[span.start : span.stop + 1]
        entries = slice(starts[0], starts[-1])
        parts = (matrix.data[entries], matrix.indices[entries], starts - starts[0])
        return scipy.sparse.csc_array(parts, (matrix.shape[0], len(starts) - 1))

    def run(self, task: Task, slab: Any, total_columns: int, report: Report) -> Iterator[Partial]:
        n_rows, width = slab.shape
        kernel = _SPARSE_KERNELS.get(task.kernel)
        unbatched = all(array.ndim == 2 for array in task.sliced.values())
        light = slab.nnz <= _DENSEST * n_rows * width and np.isfinite(slab.data).all()
        if kernel and unbatched and light and self.backend is NUMPY:
            partial = kernel(slab, **task.options, **task.sliced, **task.shared)
            yield Partial(
                *({name: a.astype(task.dtype, order="C") for name, a in part.items()} for part in partial)
            )
            report(width / total_columns)
            return
        for span in spans(width, max(1, min(SLAB_ENTRIES // n_rows, -(-self.shape[-1] // 8)))):
            yield from super().run(task.cut(span), slab[:, span].toarray(), total_columns, report)

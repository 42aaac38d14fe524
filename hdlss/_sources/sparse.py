"""SciPy's sparse arrays: centred implicitly where that is faster, and else one dense slab at a time."""

import functools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, spans
from hdlss_backends.forms import stays_lazy
from hdlss_backends.tuned.compressed import lines
from hdlss_backends.tuned.sparse import Compressed, is_sparse_enough

from .._types import Data
from .codes import looks_like_counts
from .request import Request, check_layout
from .storage import Report, Storage
from .streamed import SLAB_ENTRIES, Streamed

_SLAB_COLUMNS = 2**18


def is_sparse(X: Data) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def open_sparse(X: Data, request: Request) -> Storage:
    check_layout(X, NUMPY.float_type(X))
    return Sparse(X, request.like)


class Sparse(Streamed):
    def __init__(self, source: Any, like: Array | None, transposed: bool = False) -> None:
        super().__init__(source, like, transposed)
        density = source.nnz / math.prod(source.shape)
        self.reading_cost = 0
        self.product_cost = min(12 * density, 4)
        self.gram_cost = min(400 * density**2, 1)
        self.needs_origin = False  # it would fill the zeros in
        self._sends = False  # Each slab is made dense on the host, a part at a time.
        self.may_hold_codes |= source.format in ("csr", "csc", "coo") and looks_like_counts(source.data)
        if source.format in ("csr", "csc", "coo") and source.nnz:
            # Ordinary counts show several values above 2 at once, and need no closer look.
            some = source.data[:: 1 + source.nnz // 4096]
            self.may_hold_codes &= len(np.unique(some[some > 2])) < 2

    @functools.cached_property
    def _compressed(self) -> Any:
        """Converted only when first needed, after the checks on shape and memory."""
        import scipy.sparse

        matrix = self.source.T if self.is_transposed else self.source
        matrix = (scipy.sparse.csr_array if matrix.format == "csr" else scipy.sparse.csc_array)(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    @functools.cached_property
    def _by_columns(self) -> Any:
        return self._compressed.tocsc()

    @functools.cached_property
    def _whole(self) -> Compressed:
        return Compressed(self._compressed)

    def scattered_entries(self) -> np.ndarray | None:
        if self.source.format not in ("csr", "csc", "coo"):
            return None
        return self.source.data[None, :: 1 + self.source.nnz // 4096]

    def slab_width(self) -> int:
        entries_per_column = max(1, self._compressed.nnz // self.shape[-1])
        return min(_SLAB_COLUMNS, max(16, SLAB_ENTRIES // entries_per_column))

    def read(self, span: slice, local_columns: np.ndarray | None) -> Any:
        return (
            lines(self._by_columns, span)
            if local_columns is None
            else self._by_columns[:, local_columns + span.start]
        )

    def _run_sparse(self, task: Task, stored: Compressed) -> Partial | None:
        """Return None if the block must be made dense."""
        is_one_problem = all(array.ndim == 2 for array in (*task.sliced.values(), *task.shared.values()))
        is_suited = task.is_lazy and is_one_problem and is_sparse_enough(stored.matrix, task.is_square)
        if not is_suited or self.backend is not NUMPY:
            return None
        matrix = stored.matrix
        for step in task.coding.steps:
            if not hasattr(step, "on_sparse") or (matrix := step.on_sparse(matrix)) is None:
                return None
        stored = stored if matrix is stored.matrix else Compressed(matrix)
        task = task.with_steps(())
        return task.run(stored) if stays_lazy(task.block(stored)) else None

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        # A pass with no n x n result takes the matrix as it lies, which saves a copy by columns.
        if task.is_lazy and not task.is_square:
            stored = self._whole if columns is None else Compressed(self._compressed[:, columns])
            partial = self._run_sparse(task, stored)
            if partial is not None:
                yield partial
                report(1.0)
                return
        yield from super().partials(task, columns, report)

    def run(self, task: Task, slab: Any, total_columns: int, report: Report) -> Iterator[Partial]:
        n_rows, width = slab.shape
        partial = self._run_sparse(task, Compressed(slab))
        if partial is not None:
            yield partial
            report(width / total_columns)
            return
        for span in spans(width, max(1, min(SLAB_ENTRIES // n_rows, -(-self.shape[-1] // 8)))):
            yield from super().run(task.cut(span), slab[:, span].toarray(), total_columns, report)

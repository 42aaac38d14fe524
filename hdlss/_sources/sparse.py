"""SciPy's sparse arrays: centred implicitly where that is faster, and else one dense slab at a time."""

import functools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, spans

from .codes import looks_like_counts
from .compressed import column_extremes, lines
from .request import Request, check_layout
from .storage import SPARSE_FORMS, Report, Storage
from .streamed import SLAB_ENTRIES, Streamed

# Above this share of stored entries, BLAS on a dense slab beats SciPy's sparse product: for the Gram
# matrix, and for a few vectors.
_DENSEST, _DENSEST_THIN = 0.05, 0.3
_SLAB_COLUMNS = 2**18


def is_sparse(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def open_sparse(X: Any, request: Request) -> Storage:
    check_layout(X, NUMPY.float_type(X))
    return Sparse(X, request.like)


class Sparse(Streamed):
    def __init__(self, source: Any, like: Array | None, transposed: bool = False) -> None:
        super().__init__(source, like, transposed)
        density = source.nnz / math.prod(source.shape)
        self.reading_cost, self.product_cost, self.gram_cost = (
            0,
            min(12 * density, 4),
            min(400 * density**2, 1),
        )
        self.fix_origin(None)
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
    def _extremes(self) -> tuple[float, float]:
        return self._compressed.data.min(initial=0), self._compressed.data.max(initial=0)

    def slab_width(self) -> int:
        entries_per_column = max(1, self._compressed.nnz // self.shape[-1])
        return min(_SLAB_COLUMNS, max(16, SLAB_ENTRIES // entries_per_column))

    def read(self, span: slice, local_columns: np.ndarray | None) -> Any:
        return (
            lines(self._by_columns, span)
            if local_columns is None
            else self._by_columns[:, local_columns + span.start]
        )

    def _stays_sparse(self, task: Task, block: Any, densest: float) -> bool:
        unbatched = all(array.ndim == 2 for array in (*task.sliced.values(), *task.shared.values()))
        if (
            task.kernel not in SPARSE_FORMS
            or not unbatched
            or "coefficients" in task.sliced
            or self.backend is not NUMPY
        ):
            return False
        low, high = self._extremes
        code = self.missing_value
        has_gaps = code is not None and low <= code <= high and (code == 0 or code in block.data)
        finite = np.isfinite([low, high]).all() or np.isfinite(block.data).all()
        return block.nnz <= densest * math.prod(block.shape) and finite and not has_gaps

    def _run_sparse(self, task: Task, block: Any) -> Partial:
        partial = SPARSE_FORMS[task.kernel](block, **task.options, **task.sliced, **task.shared)
        if self.wants_extremes:
            lowest, highest = column_extremes(block)
            partial.columns.update(lowest=lowest, highest=highest)
        return Partial(
            *({name: a.astype(task.dtype, order="C") for name, a in part.items()} for part in partial)
        )

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        # A pass with no n x n result takes the matrix as it lies, which saves a copy by columns.
        if task.width is not None and self._stays_sparse(task, self._compressed, _DENSEST_THIN):
            yield self._run_sparse(
                task, self._compressed if columns is None else self._compressed[:, columns]
            )
            report(1.0)
        else:
            yield from super().partials(task, columns, report)

    def run(self, task: Task, slab: Any, total_columns: int, report: Report) -> Iterator[Partial]:
        n_rows, width = slab.shape
        if self._stays_sparse(task, slab, _DENSEST):
            yield self._run_sparse(task, slab)
            report(width / total_columns)
            return
        for span in spans(width, max(1, min(SLAB_ENTRIES // n_rows, -(-self.shape[-1] // 8)))):
            yield from super().run(task.cut(span), slab[:, span].toarray(), total_columns, report)

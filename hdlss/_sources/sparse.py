"""SciPy's sparse arrays: centred implicitly where that is faster, and else one dense slab at a time."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, spans

from .codes import looks_like_counts
from .request import Request, check_layout
from .storage import SPARSE_FORMS, Report, Storage
from .streamed import SLAB_ENTRIES, Streamed

# Above this share of stored entries, BLAS on a dense slab beats SciPy's sparse product.
_DENSEST = 0.05
_SLAB_COLUMNS = 2**18


def is_sparse(X: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def open_sparse(X: Any, request: Request) -> Storage:
    check_layout(X, NUMPY.float_type(X))
    return Sparse(X, request.like)


class Sparse(Streamed):
    def __init__(self, source: Any, like: Array | None, transposed: bool = False) -> None:
        super().__init__(source, like, transposed)
        self._by_columns: Any = None
        self.fix_origin(None)
        self.may_hold_codes |= source.format in ("csr", "csc", "coo") and looks_like_counts(source.data)

    def slab_width(self) -> int:
        import scipy.sparse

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
        return type(matrix)(parts, (matrix.shape[0], len(starts) - 1))

    def run(self, task: Task, slab: Any, total_columns: int, report: Report) -> Iterator[Partial]:
        n_rows, width = slab.shape
        kernel = SPARSE_FORMS.get(task.kernel)
        unbatched = (
            all(array.ndim == 2 for array in task.sliced.values()) and "coefficients" not in task.sliced
        )
        light = slab.nnz <= _DENSEST * n_rows * width and np.isfinite(slab.data).all()
        coded = self.missing_value is not None and (
            self.missing_value == 0 or self.missing_value in slab.data
        )
        if kernel and unbatched and light and not coded and self.backend is NUMPY:
            partial = kernel(slab, **task.options, **task.sliced, **task.shared)
            if self.wants_extremes:
                partial.columns.update(
                    lowest=slab.min(axis=0).toarray().ravel(), highest=slab.max(axis=0).toarray().ravel()
                )
            yield Partial(
                *({name: a.astype(task.dtype, order="C") for name, a in part.items()} for part in partial)
            )
            report(width / total_columns)
            return
        for span in spans(width, max(1, min(SLAB_ENTRIES // n_rows, -(-self.shape[-1] // 8)))):
            yield from super().run(task.cut(span), slab[:, span].toarray(), total_columns, report)

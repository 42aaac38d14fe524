"""Products with a CSR or CSC matrix as it lies, in pieces that threads can share."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import threads
from .._arrays import DType

_PIECE_ENTRIES = 2**19


def _view(
    kind: Any, shape: tuple[int, int], data: np.ndarray, indices: np.ndarray, indptr: np.ndarray
) -> Any:
    """SciPy's constructor would copy a part of a larger array."""
    view = kind(shape, dtype=data.dtype)
    view.data = data
    view.indices = indices
    view.indptr = indptr
    return view


def lines(matrix: Any, span: slice) -> Any:
    """Some rows of a CSR matrix or columns of a CSC one. SciPy's own slicing would inspect every entry."""
    starts = matrix.indptr[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    count = len(starts) - 1
    shape = (count, matrix.shape[1]) if matrix.format == "csr" else (matrix.shape[0], count)
    return _view(type(matrix), shape, matrix.data[entries], matrix.indices[entries], starts - starts[0])


def _pieces(matrix: Any, function: Callable[[Any, slice], np.ndarray]) -> Iterator[np.ndarray]:
    # A piece must outweigh adding up its result, which is as long as the other axis.
    size = max(_PIECE_ENTRIES, 16 * matrix.shape[matrix.format == "csr"])
    edges = np.unique(
        [0, *np.searchsorted(matrix.indptr, np.arange(size, matrix.nnz, size)), len(matrix.indptr) - 1]
    )
    parts = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
    return threads.each(lambda span: function(lines(matrix, span), span), parts)


def times(matrix: Any, rows: np.ndarray, dtype: DType = float) -> np.ndarray:
    """`rows @ matrix.T`, with each piece's product in `dtype`."""
    columns = np.ascontiguousarray(rows.T, dtype)
    if matrix.format == "csr":
        return np.concatenate(list(_pieces(matrix, lambda piece, span: piece @ columns))).T
    return sum(_pieces(matrix, lambda piece, span: piece @ columns[span]), np.zeros(1)).T


def column_sums(matrix: Any, term: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Of `term(values, rows, columns)` over the stored entries."""

    def of_piece(piece: Any, span: slice) -> np.ndarray:
        major = np.repeat(np.arange(span.start, span.stop), np.diff(piece.indptr))
        rows, columns = (
            (major, piece.indices.astype(np.intp)) if piece.format == "csr" else (piece.indices, major)
        )
        first, width = (0, matrix.shape[1]) if piece.format == "csr" else (span.start, span.stop - span.start)
        return np.bincount(columns - first if first else columns, term(piece.data, rows, columns), width)

    results = _pieces(matrix, of_piece)
    return sum(results, np.zeros(1)) if matrix.format == "csr" else np.concatenate(list(results))


def column_extremes(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's least and largest entry, with those that are not stored."""
    lowest, highest = np.zeros((2, matrix.shape[1]), matrix.dtype)
    for start in range(0, matrix.nnz, _PIECE_ENTRIES):
        values = matrix.data[start : start + _PIECE_ENTRIES]
        places = np.arange(start, start + len(values))
        columns = (
            matrix.indices[places]
            if matrix.format == "csr"
            else np.searchsorted(matrix.indptr, places, "right") - 1
        )
        np.maximum.at(highest, columns, values)
        if values.min() < 0:
            np.minimum.at(lowest, columns, values)

    n_stored = np.bincount(matrix.indices) if matrix.format == "csr" else np.diff(matrix.indptr)
    full = np.flatnonzero(n_stored == matrix.shape[0])  # These hold no zero.
    if full.size:
        values = matrix[:, full].toarray()
        lowest[full], highest[full] = values.min(axis=0), values.max(axis=0)
    return lowest, highest


def column_squares(matrix: Any, weights: np.ndarray) -> np.ndarray:
    """`weights @ matrix**2`."""

    def of_piece(piece: Any, span: slice) -> np.ndarray:
        piece.data = np.square(piece.data, dtype=float)
        return (weights[span] if piece.format == "csr" else weights) @ piece

    results = _pieces(matrix, of_piece)
    return sum(results, np.zeros(1)) if matrix.format == "csr" else np.concatenate(list(results))

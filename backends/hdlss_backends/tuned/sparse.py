"""Forms for SciPy's sparse matrices, which are centred after the product and not before it."""

import functools
import math
from typing import Any

import numpy as np

from .._arrays import Array, DType
from .._block import Block, Encoded
from ..forms import Forms
from ..operations import Moments
from .compressed import column_extremes, column_squares, column_sums, times
from .implicit import SMALL_MEAN, without_rounding

# Above this share of stored entries, BLAS on a dense block beats SciPy's product: for the Gram matrix, and
# for a few vectors.
_DENSEST_FOR_GRAM, _DENSEST = 0.05, 0.3


def is_sparse_enough(matrix: Any, for_gram: bool) -> bool:
    return matrix.nnz <= (_DENSEST_FOR_GRAM if for_gram else _DENSEST) * math.prod(matrix.shape)


def _parts(block: Block) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return S, a design D (q, n) and coefficients C (q, width), with Y = (S - D' C) * factors."""
    matrix = block.stored.matrix
    n_rows, width = matrix.shape
    design = np.ones((1, n_rows))
    if block.coding.entries == "observed":  # A finite sparse matrix has no gaps.
        return type(matrix)(matrix.shape), design, -np.ones((1, width))
    coefficients = np.zeros((1, width)) if block.centre is None else block.centre.astype(float)
    if block.coefficients is None or block.basis is None:
        return matrix, design, coefficients
    return matrix, np.r_[design, block.basis.T], np.r_[coefficients, block.coefficients]


def _squares_about(matrix: Any, centre: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return each column's weighted squares about its `centre`. `sums` are its weighted values."""
    of_centre = weights.sum() * centre**2
    squares = column_squares(matrix, weights) - 2 * centre * sums + of_centre
    if (
        of_centre > 100 * squares
    ).any():  # They are summed again about the centres, which then cancel nothing.
        stored = column_sums(matrix, lambda x, rows, columns: (x - centre[columns]) ** 2 * weights[rows])
        absent = weights.sum() - column_sums(matrix, lambda x, rows, columns: weights[rows])
        squares = stored + np.where(absent > weights.min() / 2, absent, 0) * centre**2
    # The mean of many stored values rounds more than any one of them.
    return np.where(squares > len(weights) * np.finfo(float).eps ** 2 * of_centre, squares, 0)


class OnSparse(Forms):
    name = "sparse"
    operations = ("moments", "extremes", "lengths", "gram", "left", "right")
    reads_lazily = True

    def declines(self, operation: str, subject: Block, *arguments: Any) -> str | None:
        if subject.coding.entries not in ("values", "observed") or (operation == "gram" and arguments):
            return "it takes one block of values"
        return None if subject.stored.is_finite else "some values are not finite"

    def moments(self, block: Block, with_lengths: bool = True) -> Moments:
        matrix = block.stored.matrix
        dtype = block.coding.dtype
        n_rows, width = matrix.shape
        sums = times(matrix.T, np.ones((1, n_rows)))
        mean = sums / n_rows
        lengths = None
        if with_lengths:
            lengths = np.sqrt(_squares_about(matrix, mean[0], np.ones(n_rows), sums[0]))[None].astype(dtype)
        count = np.full((1, width), n_rows, dtype) if block.coding.has_gaps else n_rows
        mean = mean.astype(dtype)
        return Moments(count, mean, lengths, block._replace(centre=mean))

    def extremes(self, block: Block) -> tuple[Array, Array]:
        lowest, highest = column_extremes(block.stored.matrix)
        return lowest.astype(block.coding.dtype), highest.astype(block.coding.dtype)

    def lengths(self, block: Block, root: Array | None) -> Array:
        matrix, design, coefficients = _parts(block)
        weights = np.ones(matrix.shape[0]) if root is None else root[0].astype(float) ** 2
        normal = design * weights @ design.T
        sums = times(matrix.T, design * weights)
        total = _squares_about(matrix, coefficients[0], weights, sums[0])

        # The rest of the fit is taken out of the squares, which leaves a trace of their rounding.
        slopes = coefficients[1:]
        crossed = sums[1:] - normal[1:, :1] * coefficients[:1]
        squares = total + np.sum(slopes * (normal[1:, 1:] @ slopes - 2 * crossed), axis=0)
        found = np.sqrt(np.where(squares > 1e-12 * total, squares, 0))[None].astype(block.coding.dtype)
        return found if block.factors is None else found * np.abs(block.factors)

    def gram(self, block: Block, other: None = None) -> Array:
        matrix, design, coefficients = _parts(block)
        matrix = matrix.tocsc()
        sparse = type(matrix)
        n_stored = np.diff(matrix.indptr)
        factors = np.ones(matrix.shape[1]) if block.factors is None else block.factors[0].astype(float)
        matrix = sparse(
            (matrix.data * np.repeat(factors, n_stored), matrix.indices, matrix.indptr), matrix.shape
        )
        coefficients = coefficients * factors

        # Centring afterwards cancels digits when a mean is large beside the spread. Only a mostly filled
        # column can have such a mean, so those columns lose it first.
        is_filled = n_stored > matrix.shape[0] / 2
        if is_filled.any():
            reference = is_filled * coefficients[:1]
            matrix = matrix - sparse(design[:1].T) @ sparse(reference)
            coefficients[:1] -= reference
        crossed = matrix @ coefficients.T @ design
        fitted = design.T @ (coefficients @ coefficients.T) @ design
        return ((matrix @ matrix.T).toarray() - crossed - crossed.T + fitted).astype(block.coding.dtype)

    def left(self, block: Block, rows: Array) -> Array:
        matrix, design, coefficients = _parts(block)
        dtype = block.stored.type_for(coefficients, block.coding.dtype)
        product = without_rounding(times(matrix.T, rows, dtype).astype(dtype), rows, coefficients[:1])
        if len(design) > 1:
            product = product - rows @ design[1:].T @ coefficients[1:]
        product = product.astype(block.coding.dtype, order="C", copy=False)
        return product if block.factors is None else product * block.factors

    def right(self, block: Block, rows: Array) -> Array:
        matrix, design, coefficients = _parts(block)
        rows = rows if block.factors is None else rows * block.factors
        product = times(matrix, rows, block.stored.type_for(coefficients, block.coding.dtype))
        return (product - rows @ coefficients.T @ design).astype(block.coding.dtype, order="C")


class Compressed(Encoded):
    """A CSR or CSC matrix with no duplicate entries."""

    forms = (OnSparse(),)

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape = matrix.shape

    def decoded(self, dtype: DType) -> Array:
        return self.matrix.toarray()

    @functools.cached_property
    def is_finite(self) -> bool:
        values = self.matrix.data
        return bool(np.isfinite([values.min(initial=0), values.max(initial=0)]).all())

    @functools.cached_property
    def _mean_square(self) -> float:
        values = self.matrix.data
        return float(np.einsum("i,i", values, values, dtype=float)) / math.prod(self.shape)

    def type_for(self, coefficients: np.ndarray, dtype: DType) -> DType:
        """Return the type in which to sum a product from which these coefficients are then taken."""
        squares = np.sum(coefficients**2, axis=0)
        variance = self._mean_square - squares.mean()
        return dtype if squares.max() <= SMALL_MEAN**2 * variance else np.float64

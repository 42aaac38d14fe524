"""Numerical building blocks, written in the standard alone. An adapter replaces those that it does faster."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import Array, spans
from ._tracing import Tracing

if TYPE_CHECKING:
    from ._tasks import Partial, Task
    from .forms import Forms

# cuSOLVER's batched eigensolver fails above about twice this.
_MATRICES_AT_ONCE = 16_000
# One float32 product sums no more terms than this, so that its rounding does not grow with the block.
_TERMS_AT_ONCE = 2**14
_LONGEST_PRODUCT = 2**15 - 1  # From this many terms, Apple's M1 and M2 get some products wrong.


class Kernels(Tracing):
    """Optional. Each has a plain default, with which a tuned form must agree to rounding."""

    forms: "tuple[Forms, ...]" = ()  # The tuned forms of the operations, in the order of asking.

    def run_whole(self, task: "Task", matrix: Array) -> "Partial | None":
        """The result of a pass, if the library must run it as one operation and not block by block."""
        return None

    def linalg(self, name: str, *arrays: Array) -> Any:
        """Call one of the standard's solvers on small matrices."""
        solve = getattr(self.xp.linalg, name)
        stack = tuple(arrays[0].shape[:-2])
        count = math.prod(stack)  # It is no integer in a graph that is exported for batches of any size.
        if name not in ("eigh", "eigvalsh") or not isinstance(count, int) or count <= _MATRICES_AT_ONCE:
            return solve(*arrays)
        flat = self.xp.reshape(arrays[0], (-1, *arrays[0].shape[-2:]))
        results = [solve(flat[span, ...]) for span in spans(flat.shape[0], _MATRICES_AT_ONCE)]

        def joined(parts: Any) -> Array:
            return self.xp.reshape(self.xp.concat(parts, axis=0), (*stack, *parts[0].shape[1:]))

        return joined(results) if name == "eigvalsh" else tuple(map(joined, zip(*results, strict=True)))

    def new_lengths(self, rows: Array) -> Array:
        """Return, up to its sign, the length (..., m) of each row's part orthogonal to those before."""
        return self.xp.linalg.diagonal(self.linalg("qr", rows.mT)[1])

    def largest_eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """The `count` largest eigenvalues, ascending, and their vectors in columns."""
        values, vectors = self.linalg("eigh", matrix)
        return values[..., -count:], vectors[..., -count:]

    def inverse_diagonal(self, matrix: Array, rows: Array) -> tuple[Array, Array]:
        """The diagonal of a positive definite matrix's inverse, and some rows times that inverse."""
        inverse = self.linalg("inv", matrix)
        return self.xp.linalg.diagonal(inverse), rows @ inverse

    def row_products(self, first: Array, second: Array) -> Array:
        """Return the inner product of each row of one block with each row of another."""
        xp = self.xp
        length = first.shape[-1]
        if first.dtype != xp.float32 or length < _LONGEST_PRODUCT or not self.splits_products(first):
            return first @ second.mT

        # Long rows are multiplied as a stack of shorter pieces.
        n_pieces, n_left_over = divmod(length, _TERMS_AT_ONCE)
        covered = length - n_left_over

        def pieces(rows: Array) -> Array:
            stacked = xp.reshape(rows[..., :covered], (*rows.shape[:-1], n_pieces, _TERMS_AT_ONCE))
            return xp.moveaxis(stacked, -2, -3)

        product = xp.sum(pieces(first) @ pieces(second).mT, axis=-3)
        if n_left_over:
            product = product + first[..., covered:] @ second[..., covered:].mT
        return product

    def splits_products(self, array: Array) -> bool:
        return True

    def less_product(self, values: Array, basis: Array, coefficients: Array) -> Array:
        """Return values - basis @ coefficients."""
        return values - basis @ coefficients

    def row_squares(self, rows: Array) -> Array:
        """The sum of squares of each row, as a column."""
        return self.xp.sum(rows * rows, axis=-1, keepdims=True)

    def column_squares(self, block: Array) -> Array:
        """The sum of squares of each column, as a row."""
        return self.xp.sum(block * block, axis=-2, keepdims=True)

    def column_lengths(self, block: Array) -> Array:
        """The length of each column, as a row, whatever its size. At zero, the gradient is zero."""
        xp = self.xp
        # Dividing by the largest entry first keeps the squares in range.
        peak = xp.max(xp.abs(self.stop_gradient(block)), axis=-2, keepdims=True)
        is_zero = peak == 0
        squares = self.column_squares(block / xp.where(is_zero, 1.0, peak))
        return peak * xp.sqrt(xp.where(is_zero, 1.0, squares))

    def column_maxima(self, block: Array) -> Array:
        """The largest entry of each column apart from NaN, as a row; not finite if there is none."""
        return self.xp.max(self.xp.where(self.xp.isnan(block), -self.xp.inf, block), axis=-2, keepdims=True)

    def zero_unless(self, condition: Array, values: Array) -> Array:
        return self.xp.where(condition, values, 0.0)

    def take_columns(self, matrix: Array, columns: np.ndarray | tuple[int, ...]) -> Array:
        return self.xp.take(matrix, self.asarray(columns, matrix), axis=matrix.ndim - 1)

    def true_places(self, condition: Array) -> tuple[np.ndarray, ...]:
        """Where a condition holds, on the host, as `nonzero` gives it. It suits one that seldom does."""
        if not (self.indexes_by_masks and self.on_accelerator(condition)):
            return np.nonzero(self.to_host(condition))
        return tuple(self.to_host(self.xp.stack(self.xp.nonzero(condition))))

    def take_rows(self, tables: Array, indices: Array) -> Array:
        """For each row of `indices`, those entries of the same row of `tables`."""
        return self.xp.take_along_axis(tables, indices, axis=-1)

    def running_minimum(self, values: Array) -> Array:
        """For each entry of each row, the least up to it."""
        xp = self.xp
        reach = 1
        while reach < values.shape[-1]:
            later = xp.minimum(values[..., reach:], values[..., :-reach])
            values = xp.concat([values[..., :reach], later], axis=-1)
            reach *= 2
        return values

    def unsorted(self, values: Array, order: Array) -> Array:
        """Put each row back from the `order` that `argsort` has given it."""
        return self.xp.take_along_axis(values, self.xp.argsort(order, axis=-1, stable=False), axis=-1)

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        """For each row, the entries at these places of its ascending order."""
        return self.xp.take_along_axis(self.xp.sort(values, axis=-1, stable=False), ranks, axis=-1)

    def permuted_products(self, first: Array, second: Array, orders: Array) -> Array:
        """The inner products (..., P) of one square matrix with the other in each order (P, n)."""
        xp = self.xp
        stack = first.shape[:-2]
        n = first.shape[-1]
        entries = xp.reshape(n * orders[:, :, None] + orders[:, None, :], (-1,))
        permuted = xp.take(xp.reshape(second, (*stack, -1)), entries, axis=len(stack))
        return (xp.reshape(permuted, (*stack, -1, n * n)) @ xp.reshape(first, (*stack, -1, 1)))[..., 0]

    def histogram(self, indices: Array, n_bins: int) -> Array:
        """Counts (..., n_bins) of the integers in each row."""
        xp = self.xp
        device = self.device(indices)
        stack = indices.shape[:-1]
        size = math.prod(stack) * n_bins
        starts = xp.reshape(xp.arange(0, size, n_bins, dtype=indices.dtype, device=device), (*stack, 1))
        return xp.reshape(self._count(xp.reshape(indices + starts, (-1,)), size), (*stack, n_bins))

    def _count(self, indices: Array, size: int) -> Array:
        edges = self.xp.arange(size + 1, dtype=indices.dtype, device=self.device(indices))
        positions = self.xp.searchsorted(self.xp.sort(indices), edges)
        return positions[1:] - positions[:-1]

"""NumPy."""

import functools
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from . import threads
from ._arrays import Array, spans
from ._standard import Backend, amended

_PARTIAL_EIGH_ROWS = 256
_OWN_TYPE_EIGH_ROWS = 1024
_TILE_ROWS = 1536
_THREADED_ENTRIES = 2**15  # of a stack of matrices
_LONG_ROW = 8192
_SUMMED_AT_ONCE = 1024
_SORTED_AT_ONCE = 2**16


def _tiled_gram(rows: np.ndarray) -> np.ndarray:
    """In tiles, since Ctrl-C waits for a product to end."""
    gram = np.empty((len(rows), len(rows)), rows.dtype)
    for upper, lower in itertools.combinations_with_replacement(spans(len(rows), _TILE_ROWS), 2):
        tile = rows[upper] @ rows[lower].T
        gram[upper, lower] = tile
        gram[lower, upper] = tile.T
    return gram


class NumpyBackend(Backend):
    def adopt(self, array: Array) -> Array:
        return np.asarray(array)

    def device(self, array: Array) -> Any:
        return "cpu"

    def on_cpu(self, array: Array) -> bool:
        return True

    def on_accelerator(self, array: Array) -> bool:
        return False

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def host_view(self, array: Array) -> np.ndarray:
        return array

    def address(self, array: Array) -> int:
        return array.ctypes.data

    def float_type(self, array: Array) -> Any:
        # By casting rules, which also cover foreign byte orders and the bfloat16 of ml_dtypes.
        if np.can_cast(array.dtype, np.float32):
            return np.float32
        return np.float64 if array.dtype.kind in "iuf" else None

    def holds_integers(self, array: Array) -> bool:
        return array.dtype.kind in "iu"

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        with super().computing(like, shape), threads.for_data(shape):
            yield

    def linalg(self, name: str, *arrays: Array) -> Any:
        solve = getattr(np.linalg, name)
        stack = arrays[0]
        if stack.ndim == 2 or len(arrays) > 1 or threads.count() == 1 or stack.size < _THREADED_ENTRIES:
            return solve(*arrays)
        parts = list(threads.each(solve, np.array_split(stack, min(len(stack), threads.count()))))
        is_one = isinstance(parts[0], np.ndarray)
        return np.concatenate(parts) if is_one else tuple(map(np.concatenate, zip(*parts, strict=True)))

    def new_lengths(self, rows: Array) -> Array:
        return _diagonal(np.linalg.qr(rows.mT, mode="raw")[0])  # The factors need not be formed.

    def largest_eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        size = matrix.shape[-1]
        if matrix.ndim == 2 and size >= _PARTIAL_EIGH_ROWS and count <= size // 8:
            from scipy.linalg import eigh

            values, vectors = eigh(matrix.T, subset_by_index=(size - count, size - 1), check_finite=False)
            # LAPACK can return too few pairs when the subset cuts through a tie.
            if len(values) == count:
                return values, vectors
        if matrix.ndim == 2 and size >= _OWN_TYPE_EIGH_ROWS and matrix.dtype == np.float32:
            from scipy.linalg import eigh

            # NumPy would work in float64, at twice the time and memory.
            values, vectors = eigh(matrix.T, driver="evd", check_finite=False)
            return values[-count:], vectors[:, -count:]
        return super().largest_eigh(matrix, count)

    def inverse_diagonal(self, matrix: Array, rows: Array) -> tuple[Array, Array]:
        if matrix.ndim == 2 and len(matrix) >= _PARTIAL_EIGH_ROWS:
            from scipy.linalg import get_lapack_funcs

            # Inverting Cholesky's factor takes a quarter of the operations of a whole inverse.
            factorize, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
            factor, failed = factorize(matrix.T, lower=True)
            if not failed:
                root = invert(factor, lower=True, overwrite_c=True)[0]
                return self.column_squares(root)[0], rows @ root.T @ root
        return super().inverse_diagonal(matrix, rows)

    def row_products(self, first: Array, second: Array) -> Array:
        if first is second and first.ndim == 2 and len(first) > 2 * _TILE_ROWS:
            return _tiled_gram(first)
        # Unlike `@`, `dot` lets other threads run even when its result is small.
        # But it would copy a block that is cut from a wider matrix.
        return (
            np.dot(first, second.T)
            if first.ndim == second.ndim == 2 and first.flags.forc
            else first @ second.mT
        )

    def less_product(self, values: Array, basis: Array, coefficients: Array) -> Array:
        fitted = basis @ coefficients
        is_whole = fitted.shape == values.shape and fitted.dtype == values.dtype
        return np.subtract(values, fitted, out=fitted if is_whole else None)

    def row_squares(self, rows: Array) -> Array:
        length = rows.shape[-1]
        if length <= _LONG_ROW or rows.strides[-1] != rows.itemsize:
            return super().row_squares(rows)
        # Inner products need no array of the squares. They are short, so that their rounding stays small.
        covered = length - length % _SUMMED_AT_ONCE
        pieces = rows[..., :covered].reshape(*rows.shape[:-1], length // _SUMMED_AT_ONCE, _SUMMED_AT_ONCE)
        return np.vecdot(pieces, pieces).sum(axis=-1, keepdims=True) + super().row_squares(
            rows[..., covered:]
        )

    def column_squares(self, block: Array) -> Array:
        return np.einsum("...ij,...ij->...j", block, block)[..., None, :]

    def column_lengths(self, block: Array) -> Array:
        found = np.sqrt(self.column_squares(block))
        # Only the columns whose squares may have left the range of the type take the long way.
        limit = np.finfo(block.dtype).max ** 0.4
        is_safe = (found > 1 / limit) & (found < limit)
        if not is_safe.all():
            doubtful = np.flatnonzero(~is_safe.reshape(-1, block.shape[-1]).all(axis=0))
            found[..., doubtful] = super().column_lengths(block[..., doubtful])
        return found

    def column_maxima(self, block: Array) -> Array:
        return np.fmax.reduce(block, axis=-2, keepdims=True)

    def zero_unless(self, condition: Array, values: Array) -> Array:
        if values.size < _LONG_ROW or values.dtype not in (np.float32, np.float64):
            return super().zero_unless(condition, values)
        # A product of the bits clears NaN too, and is several times faster than `where`.
        return (values.view(f"i{values.itemsize}") * condition).view(values.dtype)

    def take_columns(self, matrix: Array, columns: np.ndarray | tuple[int, ...]) -> Array:
        # `take` is the faster, but first copies an array that is not contiguous.
        return (
            np.take(matrix, columns, axis=-1)
            if matrix.flags.c_contiguous
            else matrix[..., np.asarray(columns)]
        )

    def take_rows(self, tables: Array, indices: Array) -> Array:
        starts = np.arange(0, tables.size, tables.shape[-1]).reshape(*tables.shape[:-1], 1)
        return np.take(tables, indices + starts)

    def running_minimum(self, values: Array) -> Array:
        return np.minimum.accumulate(values, axis=-1)

    def unsorted(self, values: Array, order: Array) -> Array:
        found = np.empty_like(values)
        np.put_along_axis(found, order, values, axis=-1)
        return found

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        if values.shape[-1] <= _SORTED_AT_ONCE:
            return super().order_statistics(values, ranks)

        def select(index: tuple[int, ...]) -> list[Array]:
            # One rank at a time, since only then is the partition vectorised.
            row = values[index].copy()
            found = []
            for rank in ranks[index]:
                row.partition(rank)
                found.append(row[rank])
            return found

        return np.reshape(list(threads.each(select, np.ndindex(values.shape[:-1]))), ranks.shape)

    def permuted_products(self, first: Array, second: Array, orders: Array) -> Array:
        if first.ndim > 2:
            return super().permuted_products(first, second, orders)
        # Rows and then columns, which needs no index for each entry.
        flat = first.ravel()
        second = np.ascontiguousarray(second)
        rows = np.empty_like(second)
        both = np.empty_like(second)
        return np.array(
            [
                second.take(order, 0, rows, "wrap").take(order, 1, both, "wrap").ravel() @ flat
                for order in orders
            ]
        )

    def _count(self, indices: Array, size: int) -> Array:
        return np.bincount(indices, minlength=size)


def _mean(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
    total = np.add.reduce(array, axis=axis, keepdims=keepdims)
    return total / (array.size // max(1, total.size))


def _flip(array: np.ndarray, axis: int) -> np.ndarray:
    return array[(slice(None),) * (axis % array.ndim) + (slice(None, None, -1),)]


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(0, -2, -1)


# On the small arrays of a sample space, NumPy's wrappers of these take longer than the work.
NUMPY = NumpyBackend(
    "numpy",
    amended(
        np,
        sum=functools.partial(np.add.reduce, axis=None),
        max=functools.partial(np.maximum.reduce, axis=None),
        min=functools.partial(np.minimum.reduce, axis=None),
        mean=_mean,
        flip=_flip,
        linalg=amended(np.linalg, diagonal=_diagonal),
    ),
)

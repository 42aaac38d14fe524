"""Products of a few long rows, as stacks of products that are small enough for OpenBLAS's direct kernels.

With few rows, most of a BLAS call is the packing of its operands. On AVX-512, OpenBLAS skips that for small
matrices, and one `matmul` runs a whole stack of them. On other kernels these forms are the slower ones.
"""

import functools
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from .._arrays import Array, spans
from .._block import Block, dense, formed
from ..forms import Forms

_KERNELS = ("skylakex", "cooperlake", "sapphirerapids")
_MOST_MULTIPLICATIONS = 10**6  # OpenBLAS's limit for a small product
# For inner products it also limits the result to 1,200 entries, which a band of 8 by 128 keeps to.
_BAND = 8
_MOST_ROWS = 128
_CACHED_COLUMNS = 4096  # All the bands read these before the next are loaded.
_COLUMNS_IN_A_PIECE = 1024
_CACHE_STRIDE = 1024  # Rows that lie a multiple of so many bytes apart evict each other from the cache.


@functools.cache
def has_direct_kernels() -> bool:
    """Return whether every BLAS that is loaded is an OpenBLAS that runs an AVX-512 kernel."""
    names = [
        str(pool.get("architecture")).lower() for pool in threadpool_info() if pool["user_api"] == "blas"
    ]
    return bool(names) and all(name in _KERNELS for name in names)


def _pieces(rows: np.ndarray, width: int) -> np.ndarray:
    """View as many whole pieces (count, n, width) as the rows hold."""
    count = rows.shape[1] // width
    return rows[:, : count * width].reshape(len(rows), count, width).transpose(1, 0, 2)


def _gram(block: np.ndarray) -> np.ndarray:
    """Return `block @ block.T`. Each band of rows meets only the rows up to its own, at half the cost."""
    n_rows, n_columns = block.shape
    deepest = min(_MOST_MULTIPLICATIONS // (_BAND * n_rows), _COLUMNS_IN_A_PIECE)
    depth = 1 << (deepest.bit_length() - 1)
    pieces = _pieces(block, depth)
    left_over = block[:, n_columns - n_columns % depth :]

    lower = np.zeros((n_rows, n_rows), block.dtype)
    for cached in spans(len(pieces), _CACHED_COLUMNS // depth):
        for band in spans(n_rows, _BAND):
            products = pieces[cached, band] @ pieces[cached, : band.stop].mT
            lower[band, : band.stop] += products.sum(axis=0)
    return np.tril(lower) + np.tril(lower, -1).T + left_over @ left_over.T


def _combinations(weights: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return `weights @ block`, written piece by piece straight into the result."""
    result = np.empty((len(weights), block.shape[1]), np.result_type(weights, block))
    np.matmul(weights, _pieces(block, _COLUMNS_IN_A_PIECE), out=_pieces(result, _COLUMNS_IN_A_PIECE))
    covered = block.shape[1] - block.shape[1] % _COLUMNS_IN_A_PIECE
    result[:, covered:] = weights @ block[:, covered:]
    return result


class SmallProducts(Forms):
    name = "AVX-512"
    operations = ("gram", "left")

    def declines(self, operation: str, subject: Block, *arguments: Any) -> str | None:
        stored = subject.stored
        if (
            stored.ndim != 2
            or not 2 * _BAND <= len(stored) <= _MOST_ROWS
            or stored.shape[1] < _CACHED_COLUMNS
        ):
            return f"it takes one problem of {2 * _BAND} to {_MOST_ROWS} samples and thousands of features"
        if subject.coding.dtype != np.float32 or stored.strides[1] != stored.itemsize:
            return "it takes float32 in rows"
        if 4 * stored.shape[1] % _CACHE_STRIDE == 0:
            return "rows of this length evict each other from the cache"
        rows = arguments[0] if arguments else None  # For `gram`, this is the other block.
        arrays = (subject.centre, subject.factors, subject.coefficients, rows)
        if (operation == "gram" and arguments) or any(a is not None and a.ndim > 2 for a in arrays):
            return "it takes one block and no stack"
        if operation == "left" and not 0 < arguments[0].size * _COLUMNS_IN_A_PIECE <= _MOST_MULTIPLICATIONS:
            return "the product is not small"
        return None if has_direct_kernels() else "the BLAS runs no AVX-512 kernel of OpenBLAS"

    def gram(self, block: Block, other: None = None) -> Array:
        return _gram(dense(block))

    def left(self, block: Block, rows: Array) -> Array:
        product = _combinations(rows, formed(block).stored)
        return product if block.factors is None else product * block.factors

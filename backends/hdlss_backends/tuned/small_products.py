"""Products of a few long rows, as stacks of products that are small enough for OpenBLAS's direct kernels.

With few rows, most of a BLAS call is the packing of its operands. On AVX-512, OpenBLAS skips that for small
matrices, and one `matmul` runs a whole stack of them. On other kernels these forms are the slower ones.
"""

import functools

import numpy as np
from threadpoolctl import threadpool_info

from .._arrays import spans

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


def suits(block: np.ndarray) -> bool:
    """Return whether a block (n, width) is of the kind that gains."""
    is_wide = block.ndim == 2 and 2 * _BAND <= len(block) <= _MOST_ROWS and block.shape[1] >= _CACHED_COLUMNS
    if not is_wide or block.dtype != np.float32 or block.strides[1] != block.itemsize:
        return False
    return block.strides[0] % _CACHE_STRIDE != 0 and has_direct_kernels()


def _pieces(rows: np.ndarray, width: int) -> np.ndarray:
    """View as many whole pieces (count, n, width) as the rows hold."""
    count = rows.shape[1] // width
    return rows[:, : count * width].reshape(len(rows), count, width).transpose(1, 0, 2)


def gram(block: np.ndarray) -> np.ndarray:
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


def combinations(weights: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return `weights @ block`, written piece by piece straight into the result."""
    if weights.ndim != 2 or not 0 < weights.size * _COLUMNS_IN_A_PIECE <= _MOST_MULTIPLICATIONS:
        return weights @ block
    result = np.empty((len(weights), block.shape[1]), np.result_type(weights, block))
    np.matmul(weights, _pieces(block, _COLUMNS_IN_A_PIECE), out=_pieces(result, _COLUMNS_IN_A_PIECE))
    covered = block.shape[1] - block.shape[1] % _COLUMNS_IN_A_PIECE
    result[:, covered:] = weights @ block[:, covered:]
    return result

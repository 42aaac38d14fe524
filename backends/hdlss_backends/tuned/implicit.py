"""What the forms that centre after a product share."""

import numpy as np

# A product of uncentred values rounds in proportion to their means, which may be so many spreads at most.
SMALL_MEAN = 16


def without_rounding(product: np.ndarray, rows: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return W X - (W 1) c, with exact zeros for a column that equals its centre c up to rounding.

    `product` is W X, in the type in which it was summed, and is overwritten.
    """
    eps = np.finfo(product.dtype).eps
    sums = rows.sum(axis=1, keepdims=True, dtype=float)
    bounds = 4 * eps * np.abs(rows).sum(axis=1, keepdims=True)
    if np.any(np.abs(sums) > bounds / 4):  # Most rows sum to zero, up to the product's own rounding.
        product -= sums.astype(product.dtype) * centre
    size = np.abs(centre[0])
    suspects = np.flatnonzero(np.abs(product[0]) <= bounds[0] * size)
    if suspects.size:
        is_constant = np.all(np.abs(product[:, suspects]) <= bounds * size[suspects], axis=0)
        product[:, suspects[is_constant]] = 0
    return product

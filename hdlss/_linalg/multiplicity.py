"""P-values of many F tests and their adjustments, on the host."""

import numpy as np


def f_pvalues(stacked: np.ndarray) -> np.ndarray:
    """From rows (..., 3, d) of F and its two degrees of freedom: p, Benjamini and Hochberg's q, and zeros.

    A feature with no degrees of freedom was not tested, and does not count.
    """
    from scipy.special import fdtrc

    statistic, between, within = np.moveaxis(stacked, -2, 0)
    tested = (between > 0) & (within > 0)
    pvalues = np.where(tested, fdtrc(np.maximum(between, 1), np.maximum(within, 1), statistic), 1.0)
    order = np.argsort(pvalues, axis=-1)
    scaled = (
        np.take_along_axis(pvalues, order, -1)
        * tested.sum(axis=-1, keepdims=True)
        / np.arange(1, order.shape[-1] + 1)
    )
    scaled = np.where(np.arange(order.shape[-1]) < tested.sum(axis=-1, keepdims=True), scaled, 1.0)
    qvalues = np.empty_like(pvalues)
    np.put_along_axis(qvalues, order, np.minimum.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1], -1)
    return np.stack([pvalues, qvalues, 0 * pvalues], axis=-2)


def count_reaching(joined: np.ndarray, n_null: int) -> np.ndarray:
    """For each entry, how many of its row's first `n_null` are at least as large, up to rounding."""
    rows = joined.reshape(-1, joined.shape[-1])
    counts = [n_null - np.searchsorted(np.sort(row[:n_null]), row * (1 - 1e-5)) for row in rows]
    return np.reshape(counts, joined.shape).astype(float)

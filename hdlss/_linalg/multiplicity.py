"""P-values of many F tests and their adjustments, on the host."""

import numpy as np


def qvalues(pvalues: np.ndarray, tested: np.ndarray | None = None) -> np.ndarray:
    """Benjamini and Hochberg's, along the last axis. What was not `tested` has p = 1, and does not count."""
    length = pvalues.shape[-1]
    count = length if tested is None else tested.sum(-1, keepdims=True)
    order = np.argsort(pvalues, axis=-1)
    scaled = np.take_along_axis(pvalues, order, -1) * count / np.arange(1, length + 1)
    scaled = np.where(np.arange(length) < count, scaled, 1.0)
    found = np.empty_like(pvalues)
    np.put_along_axis(found, order, np.minimum.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1], -1)
    return found


def holm(pvalues: np.ndarray, tested: np.ndarray | None = None) -> np.ndarray:
    """Holm's adjustment, which bounds the chance of any false finding."""
    length = pvalues.shape[-1]
    count = length if tested is None else tested.sum(-1, keepdims=True)
    order = np.argsort(pvalues, axis=-1)
    scaled = np.take_along_axis(pvalues, order, -1) * np.maximum(count - np.arange(length), 1)
    found = np.empty_like(pvalues)
    np.put_along_axis(found, order, np.minimum(np.maximum.accumulate(scaled, axis=-1), 1.0), -1)
    return found


def f_pvalues(stacked: np.ndarray) -> np.ndarray:
    """From rows (..., 3, d) of F and its two degrees of freedom: p, q, and the decimal logarithm of p.

    A feature with no degrees of freedom was not tested, and does not count.
    """
    from scipy.special import fdtrc

    statistic, between, within = np.moveaxis(stacked, -2, 0)
    tested = (between > 0) & (within > 0)
    pvalues = np.where(
        tested, fdtrc(np.where(tested, between, 1), np.where(tested, within, 1), statistic), 1.0
    )
    logs = np.log10(np.maximum(pvalues, np.finfo(float).smallest_normal))
    return np.stack([pvalues, qvalues(pvalues, tested), logs], axis=-2)


def count_reaching(joined: np.ndarray, n_null: int) -> np.ndarray:
    """For each entry, how many of its row's first `n_null` are at least as large, up to rounding."""
    rows = joined.reshape(-1, joined.shape[-1])
    counts = [n_null - np.searchsorted(np.sort(row[:n_null]), row * (1 - 1e-5)) for row in rows]
    return np.reshape(counts, joined.shape).astype(float)

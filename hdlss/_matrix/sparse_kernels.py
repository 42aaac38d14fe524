"""The kernels that have a faster form on a sparse block, which they centre implicitly."""

from typing import Any

import numpy as np

from hdlss_backends import Array, Partial

from .._sources.storage import SPARSE_FORMS
from . import kernels


def _with_small_means(block: Any) -> tuple[Any, np.ndarray]:
    """The block in float64, with its first row taken off each column that is mostly filled.

    Implicit centring cancels digits when a mean is large beside the spread, and only those columns
    can have such a mean. A constant column becomes exactly zero.
    """
    import scipy.sparse

    block = scipy.sparse.csc_array((block.data.astype(np.float64), block.indices, block.indptr), block.shape)
    filled = np.diff(block.indptr) > block.shape[0] / 2
    anchor = np.zeros((1, block.shape[1]))
    if filled.any():
        anchor[:, filled] = block[:, np.flatnonzero(filled)][:1].toarray()
        block = block - scipy.sparse.csc_array(np.ones((block.shape[0], 1))) @ scipy.sparse.csc_array(anchor)
    return block, anchor


def _scan(
    block: Any, *, standardize: bool, missing: bool, gram: bool, squares: bool, resolution: float
) -> Partial:
    block, anchor = _with_small_means(block)
    n_samples, width = block.shape
    column = np.repeat(np.arange(width), np.diff(block.indptr))
    peak = np.zeros(width)
    if standardize or anchor.any():
        np.maximum.at(peak, column, np.abs(block.data))
        constant = peak <= 2 * resolution * np.abs(anchor[0])
        block.data[constant[column]] = 0
    offset = np.bincount(column, block.data, width) / n_samples
    totals, columns = {}, {"mean": anchor + offset}
    if missing:
        totals["observed"] = np.full((n_samples, 1), float(width))
    if standardize:
        peak[constant] = np.inf
        block.data /= peak[column]
        offset = offset / peak
    if standardize or squares:
        column_squares = np.bincount(column, block.data**2, width) - n_samples * offset**2
    if standardize:
        spread = np.sqrt(column_squares / (n_samples - 1))
        spread[spread == 0] = 1
        block.data /= spread[column]
        offset, column_squares = offset / spread, column_squares / spread**2
        columns["scale"] = (peak * spread)[None]
    if gram:
        crossed = block @ offset
        totals["gram"] = (block @ block.T).toarray() - crossed - crossed[:, None] + np.sum(offset**2)
    if squares:
        columns["squares"] = column_squares[None]
    return Partial(totals, columns)


def _combine_samples(block: Any, *, missing: bool, mean: Array, weights: Array) -> Partial:
    # The weights sum to zero, so the mean drops out.
    block, _ = _with_small_means(block)
    return Partial({}, {"product": (block.T @ weights.T).T})


def _project(block: Any, *, missing: bool, mean: Array, directions: Array) -> Partial:
    block, anchor = _with_small_means(block)
    return Partial({"product": (block @ directions.T - (mean - anchor) @ directions.T).T}, {})


SPARSE_FORMS |= {
    kernels.scan: _scan,
    kernels.combine_samples: _combine_samples,
    kernels.project: _project,
}

"""The kernels that have a faster form on a sparse block, which they centre implicitly."""

from typing import Any

import numpy as np

from hdlss_backends import Array, Partial

from .._sources.storage import SPARSE_FORMS
from . import kernels, scan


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
    block: Any,
    *,
    standardize: bool | str,
    missing: str | None,
    gram: bool,
    squares: bool,
    resolution: float,
    design: Array | None = None,
    estimator: Array | None = None,
    root: Array | None = None,
) -> Partial:
    block, anchor = _with_small_means(block)
    n_samples, width = block.shape
    column = np.repeat(np.arange(width), np.diff(block.indptr))
    design = np.ones((1, n_samples)) if design is None else design.astype(float)
    precision = np.ones(n_samples) if root is None else root[0].astype(float) ** 2
    normal, degrees = design * precision @ design.T, n_samples - len(design)
    # Solved again in float64, since implicit centring magnifies the rounding of `estimator`.
    coefficients = np.linalg.solve(normal, design * precision @ block)
    totals, columns = {}, {"mean": anchor + coefficients[:1]}
    if len(design) > 1:
        columns["coefficients"] = coefficients[1:]
    if missing:
        totals = {
            "observed": np.full((n_samples, 1), float(width)),
            "features": np.full((1, 1), float(width)),
        }
        columns["degrees"] = np.full((1, width), float(degrees))
    if standardize or squares:
        peak = np.full(width, np.finfo(float).tiny)
        np.maximum.at(peak, column, np.abs(block.data))
        raw = np.bincount(column, precision[block.indices] * (block.data / peak[column]) ** 2, width)
        relative = raw - np.sum(coefficients / peak * (normal @ (coefficients / peak)), axis=0)
        varies = (peak > 2 * resolution * np.abs(anchor[0])) & (relative > 1e-12 * raw)
        spread = np.where(varies, peak * np.sqrt(np.abs(relative) / degrees), 0)
        scale = np.ones(width)
        if standardize == "binomial":
            frequency = (anchor[0] + np.bincount(column, block.data, width) / n_samples) / 2
            scale = np.sqrt(np.maximum(2 * frequency * (1 - frequency), 0))
        scale = spread if standardize is True else scale
        scale = np.where(scale > 0, scale, np.inf)
        if standardize:
            columns["scale"] = scale[None]
            block.data /= scale[column]
            coefficients = coefficients / scale
        if squares:
            columns["squares"] = degrees * (spread / scale)[None] ** 2
    if gram:
        crossed = block @ coefficients.T @ design
        totals["gram"] = (
            (block @ block.T).toarray()
            - crossed
            - crossed.T
            + design.T @ (coefficients @ coefficients.T) @ design
        )
        if missing == "pairwise":
            totals["pairs"] = np.full((n_samples, n_samples), float(width))
    return Partial(totals, columns)


def _combine_samples(block: Any, *, missing: bool, mean: Array, weights: Array) -> Partial:
    block, anchor = _with_small_means(block)
    return Partial(
        {},
        {
            "product": (block.T @ weights.T).T
            - weights.sum(axis=1, keepdims=True, dtype=float) * (mean - anchor)
        },
    )


def _project(block: Any, *, missing: bool, mean: Array, directions: Array) -> Partial:
    block, anchor = _with_small_means(block)
    return Partial({"product": (block @ directions.T - (mean - anchor) @ directions.T).T}, {})


SPARSE_FORMS |= {scan.scan: _scan, kernels.combine_samples: _combine_samples, kernels.project: _project}

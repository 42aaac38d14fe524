"""The kernels that have a faster form on a sparse block, which they centre implicitly."""

from typing import Any

import numpy as np

from hdlss_backends import Array, Partial
from hdlss_backends.tuned.compressed import column_squares, column_sums, times

from .._sources.storage import SPARSE_FORMS
from .._types import Standardize
from . import kernels, scan


def _gram(block: Any, design: np.ndarray, coefficients: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Implicit centring cancels digits when a mean is large beside the spread. Only a mostly filled column
    can have such a mean, so those columns lose it explicitly.
    """
    filled = np.diff(block.indptr) > block.shape[0] / 2
    sparse = type(block)
    block = sparse(
        (block.data / np.repeat(scale, np.diff(block.indptr)), block.indices, block.indptr), block.shape
    )
    coefficients = coefficients / scale
    if filled.any():
        reference = filled * coefficients[:1]
        block = block - sparse(np.ones((block.shape[0], 1))) @ sparse(reference)
        coefficients[:1] -= reference
    crossed = block @ coefficients.T @ design
    return (
        (block @ block.T).toarray()
        - crossed
        - crossed.T
        + design.T @ (coefficients @ coefficients.T) @ design
    )


def _squares(
    block: Any, precision: np.ndarray, normal: np.ndarray, coefficients: np.ndarray, resolution: float
) -> np.ndarray:
    """Weighted, and of the residuals."""
    mean = normal[0] @ coefficients / normal[0, 0]
    total = column_squares(block, precision) - normal[0, 0] * mean**2
    if (
        normal[0, 0] * mean**2 > 100 * total
    ).any():  # summed again about the means, which then cancel nothing
        stored = column_sums(block, lambda x, rows, columns: (x - mean[columns]) ** 2 * precision[rows])
        absent = normal[0, 0] - column_sums(block, lambda x, rows, columns: precision[rows])
        total = stored + np.where(absent > precision.min() / 2, absent, 0) * mean**2
    centred = normal - np.outer(normal[0], normal[0]) / normal[0, 0]
    squares = total - np.sum(coefficients[1:] * (centred[1:, 1:] @ coefficients[1:]), axis=0)
    # The mean of many stored values rounds more than any one of them.
    rounding = max(resolution, len(precision) ** 0.5 * np.finfo(float).eps)
    return np.where(
        (squares > 1e-12 * total) & (np.sqrt(total / normal[0, 0]) > rounding * np.abs(mean)), squares, 0
    )


def _scan(
    block: Any,
    *,
    standardize: Standardize,
    missing: str | None,
    gram: bool,
    squares: bool,
    resolution: float,
    shortcut: str | None,
    center: bool,
    design: Array | None = None,
    estimator: Array | None = None,
    root: Array | None = None,
) -> Partial:
    n_samples, width = block.shape
    design = np.ones((1, n_samples)) if design is None else design.astype(float)
    precision = np.ones(n_samples) if root is None else root[0].astype(float) ** 2
    normal = design * precision @ design.T
    degrees = n_samples - len(design)
    # Solved again in float64, since implicit centring magnifies the rounding of `estimator`.
    coefficients = np.linalg.solve(normal, times(block.T, design * precision))
    totals = {}
    columns = {"mean": coefficients[:1]}
    scale = np.ones(width)
    if len(design) > 1:
        columns["coefficients"] = coefficients[1:]
    if missing:
        totals = {
            "observed": np.full((n_samples, 1), float(width)),
            "features": np.full((1, 1), float(width)),
        }
        columns["degrees"] = np.full((1, width), float(degrees))
    if squares or standardize is True:
        sums = _squares(block, precision, normal, coefficients, resolution)
    if standardize == "binomial":
        frequency = times(block.T, np.ones((1, n_samples)))[0] / (2 * n_samples)
        scale = np.sqrt(np.maximum(2 * frequency * (1 - frequency), 0))
    elif standardize:
        scale = np.sqrt(sums / degrees)
    if standardize:
        scale = np.where(scale > 0, scale, np.inf)
        columns["scale"] = scale[None]
    if squares:
        columns["squares"] = (sums / scale**2)[None]
    if gram:
        totals["gram"] = _gram(block, design, coefficients, scale)
        if missing == "pairwise":
            totals["pairs"] = np.full((n_samples, n_samples), float(width))
    return Partial(totals, columns)


def _combine_samples(block: Any, *, mean: Array, weights: Array, raw: bool = False, **_: Any) -> Partial:
    """Large means cancel afterwards, which takes float64."""
    dtype = weights.dtype if raw else float
    weights = weights.astype(float)
    product = times(block.T, weights - weights.mean(axis=1, keepdims=True), dtype).astype(dtype)
    return Partial({}, {"product": kernels.without_rounding(product, weights, mean)})


def _project(block: Any, *, mean: Array, directions: Array, raw: bool = False, **_: Any) -> Partial:
    return Partial(
        {
            "product": times(block, directions, mean.dtype if raw else float)
            - directions.astype(float) @ mean.T
        },
        {},
    )


def _gram_times(block: Any, *, vectors: Array, factors: Array, **centring: Any) -> Partial:
    loadings = _combine_samples(block, weights=vectors, **centring).columns["product"]
    return _project(block, directions=loadings * factors * factors, **centring)


SPARSE_FORMS |= {
    scan.scan: _scan,
    kernels.combine_samples: _combine_samples,
    kernels.project: _project,
    kernels.gram_times: _gram_times,
}

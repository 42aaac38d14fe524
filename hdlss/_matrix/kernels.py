"""What each pass computes from one dense block of whole columns.

Per-feature arrays are rows, (..., 1, width). With `missing`, NaN marks an absent entry.
"""

from collections.abc import Callable
from typing import Any

from hdlss_backends import Array, Partial, backend_of, namespace

from .._linalg.vectors import first_true_index, sqrt_or_zero, zero_unless


def _column_sums(block: Array) -> Array:
    # As a product, which is faster than a sum across rows in every library.
    return namespace(block).ones_like(block[..., :1]).mT @ block


def _anchor(block: Array, missing: bool) -> Array:
    """An entry of each column. Subtracting it is exact for values near it, and zeroes a constant column."""
    backend = backend_of(block)
    xp, block = backend.xp, backend.stop_gradient(block)
    if not missing:
        return block[..., :1, :]
    largest = backend.column_maxima(block)
    return zero_unless(xp.isfinite(largest), largest)


def subtract(block: Array, mean: Array, missing: bool) -> Array:
    return zero_unless(block == block, block - mean) if missing else block - mean


def scan(
    block: Array, *, standardize: bool, missing: bool, gram: bool, squares: bool, resolution: float
) -> Partial:
    """Means and scales, and on request the Gram matrix and each column's sum of squares.

    A column that varies by no more than `resolution` of its size is constant.
    """
    backend = backend_of(block)
    xp, n_samples = backend.xp, block.shape[-2]
    totals, columns = {}, {}
    anchor = _anchor(block, missing)
    centred = subtract(block, anchor, missing)
    if missing:
        observed = xp.astype(block == block, block.dtype)
        counts = _column_sums(observed)
        offset = _column_sums(centred) / xp.clip(counts, 1.0, None)
        centred -= observed * offset
        degrees = xp.clip(counts - 1, 1.0, None)
        totals["observed"] = observed @ xp.ones_like(offset).mT
    else:
        offset = _column_sums(centred) / n_samples
        centred -= offset
        degrees = n_samples - 1
    columns["mean"] = anchor + offset
    if standardize:
        # Dividing by the largest entry first keeps the squares in range for a column of any size.
        peak = xp.max(xp.abs(backend.stop_gradient(centred)), axis=-2, keepdims=True)
        constant = peak <= resolution * xp.abs(anchor)
        peak = xp.where(constant, xp.inf, peak)
        centred /= peak
        spread = xp.where(constant, 1.0, sqrt_or_zero(backend.column_squares(centred) / degrees))
        centred = centred / spread
        columns["scale"] = xp.where(constant, xp.inf, xp.where(constant, 1.0, peak) * spread)
    if gram:
        totals["gram"] = backend.row_products(centred, centred)
    if squares:
        sums = backend.column_squares(centred)
        columns["squares"] = (
            sums
            if standardize
            else xp.where(
                xp.sqrt(backend.stop_gradient(sums) / n_samples) < resolution * xp.abs(anchor), 0.0, sums
            )
        )
    return Partial(totals, columns)


def combine_samples(block: Array, *, missing: bool, mean: Array, weights: Array) -> Partial:
    return Partial({}, {"product": weights @ subtract(block, mean, missing)})


def project(block: Array, *, missing: bool, mean: Array, directions: Array) -> Partial:
    product = backend_of(block).row_products(subtract(block, mean, missing), directions)
    return Partial({"product": product.mT}, {})


def weighted_columns(block: Array, *, missing: bool, mean: Array, factors: Array) -> Partial:
    return Partial({}, {"columns": subtract(block, mean, missing) * factors})


def weighted_gram(block: Array, *, missing: bool, mean: Array, factors: Array) -> Partial:
    weighted = subtract(block, mean, missing) * factors
    return Partial({"gram": backend_of(block).row_products(weighted, weighted)}, {})


def scatter(block: Array, *, missing: bool, mean: Array, factors: Array, included: Array) -> Partial:
    """Sums and products over the included samples, for a block of the transposed data."""
    samples = subtract(block.mT, mean, missing) * factors * included.mT
    features = samples.mT
    return Partial(
        {"sums": _column_sums(samples), "products": backend_of(block).row_products(features, features)}, {}
    )


def project_observed(block: Array, *, mean: Array, directions: Array, components: Array) -> Partial:
    """A projection with absent entries, and for each sample the overlap of the components on what it has."""
    xp = namespace(block)
    observed = xp.astype(~xp.isnan(block), block.dtype)
    pairs = components[..., :, None, :] * components[..., None, :, :]
    overlap = observed @ xp.reshape(pairs, (*pairs.shape[:-3], -1, pairs.shape[-1])).mT
    product = project(block, missing=True, mean=mean, directions=directions).totals
    return Partial(
        {**product, "overlap": overlap, "absent": xp.sum(1 - observed, axis=-1, keepdims=True)}, {}
    )


def inspect(block: Array, *, missing: bool, resolution: float) -> Partial:
    """For an error message: each column's first NaN and first infinity, and whether it varies."""
    xp, anchor = namespace(block), _anchor(block, missing)
    columns = {
        "nan": first_true_index(xp.isnan(block).mT),
        "infinity": first_true_index(xp.isinf(block).mT),
        "varies": xp.any(xp.abs(subtract(block, anchor, missing)) > 2 * resolution * xp.abs(anchor), axis=-2),
    }
    return Partial({}, columns)


def on_standardized(
    block: Array,
    *,
    kernel: Callable[..., Partial],
    missing: bool,
    mean: Array,
    scale: Array,
    **arguments: Any,
) -> Partial:
    columns = subtract(block, mean, missing) / scale
    return kernel(columns - _column_sums(columns) / block.shape[-2], **arguments)

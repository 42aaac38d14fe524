"""What each pass after the first computes from one dense block of whole columns.

Per-feature arrays are rows, (..., 1, width). With `missing`, NaN marks an absent entry.
"""

from collections.abc import Callable
from typing import Any

from hdlss_backends import Array, Partial, backend_of, namespace

from .._linalg.systems import outer_sums, solve_each
from .._linalg.vectors import epsilon, first_true_index, zero_unless


def column_sums(block: Array) -> Array:
    # As a product, which is faster than a sum across rows in every library.
    return namespace(block).ones_like(block[..., :1]).mT @ block


def reference_row(block: Array, missing: bool) -> Array:
    """An entry of each column. Subtracting it is exact for values near it, and zeroes a constant column."""
    backend = backend_of(block)
    xp = backend.xp
    block = backend.stop_gradient(block)
    if not missing:
        return block[..., :1, :]
    largest = backend.column_maxima(block)
    return zero_unless(xp.isfinite(largest), largest)


def subtract(block: Array, mean: Array, missing: bool) -> Array:
    return zero_unless(block == block, block - mean) if missing else block - mean


def residuals(
    block: Array, *, missing: bool, mean: Array, coefficients: Array | None = None, basis: Array | None = None
) -> Array:
    """The block less its means, and less `basis` (..., n, r) times its `coefficients`; zero in the gaps."""
    if coefficients is None:
        return subtract(block, mean, missing)
    centred = block - mean - basis @ coefficients
    return zero_unless(block == block, centred) if missing else centred


def without_rounding(product: Array, weights: Array, mean: Array) -> Array:
    """A product of the raw data with weights that sum to zero, made exactly zero for a constant column."""
    xp = namespace(product)
    bounds = 4 * epsilon(product) * xp.sum(xp.abs(weights), axis=-1, keepdims=True) + xp.abs(
        xp.sum(weights, axis=-1, keepdims=True)
    )
    size = xp.abs(mean)
    if backend_of(product).on_cpu(product):
        suspect = xp.abs(product[..., :1, :]) <= bounds[..., :1, :] * size
        if product.shape[-2] > 1:
            suspect &= xp.abs(product[..., -1:, :]) <= bounds[..., -1:, :] * size
        if not xp.any(suspect):
            return product
    # A mean of the rows' shares of their bounds, since a product moves the least memory.
    # The least normal number guards the division in fewer launches than `divide_or_zero`.
    shares = (1 / product.shape[-2] / (bounds.mT + xp.finfo(bounds.dtype).smallest_normal)) @ xp.abs(product)
    return zero_unless(shares > size, product)


def combine_samples(block: Array, *, weights: Array, raw: bool = False, **centring: Any) -> Partial:
    """With `raw`, here and below, the means are so small that the block need not be centred first."""
    combine = backend_of(block).combine_rows
    if raw:
        return Partial({}, {"product": without_rounding(combine(weights, block), weights, centring["mean"])})
    return Partial({}, {"product": combine(weights, residuals(block, **centring))})


def gram_times(
    block: Array, *, vectors: Array, factors: Array, raw: bool = False, **centring: Any
) -> Partial:
    block = block if raw else residuals(block, **centring)
    return Partial(
        {"product": backend_of(block).row_products(block, vectors @ block * factors * factors).mT}, {}
    )


def regress_observed(
    block: Array, *, regressors: Array, root: Array, floor: Array, **centring: Any
) -> Partial:
    """Each feature's coefficients on orthonormal `regressors`, over the samples that have it."""
    observed = namespace(block).astype(block == block, block.dtype)
    targets = (regressors * root) @ residuals(block, **centring)
    return Partial({}, {"product": solve_each(outer_sums(regressors, observed), targets, floor)})


def project(block: Array, *, directions: Array, raw: bool = False, **centring: Any) -> Partial:
    """A `raw` product is off by the same amount for every sample."""
    product = backend_of(block).row_products(block if raw else residuals(block, **centring), directions)
    return Partial({"product": product.mT}, {})


def project_with_norms(block: Array, *, directions: Array, **centring: Any) -> Partial:
    backend = backend_of(block)
    centred = residuals(block, **centring)
    rows = [backend.row_products(centred, directions).mT, backend.column_squares(centred.mT)]
    return Partial({"product": backend.xp.concat(rows, axis=-2)}, {})


def project_observed(block: Array, *, directions: Array, components: Array, **centring: Any) -> Partial:
    """A projection with absent entries, and for each sample the overlap of the components on what it has."""
    xp = namespace(block)
    observed = xp.astype(block == block, block.dtype)
    totals = project(block, directions=directions, **centring).totals
    absent = xp.sum(1 - observed, axis=-1, keepdims=True)
    overlap = outer_sums(components, observed.mT)
    return Partial({**totals, "overlap": overlap, "absent": absent}, {})


def weighted_columns(block: Array, *, factors: Array, **centring: Any) -> Partial:
    return Partial({}, {"columns": residuals(block, **centring) * factors})


def weighted_gram(block: Array, *, factors: Array, **centring: Any) -> Partial:
    weighted = residuals(block, **centring) * factors
    return Partial({"gram": backend_of(block).row_products(weighted, weighted)}, {})


def weighted_squares(
    block: Array, *, factors: Array, design: Array, estimator: Array, root: Array, **centring: Any
) -> Partial:
    """Each column's sum of squares under another model of the samples."""
    centred = residuals(block, **centring) * factors
    centred = centred - design.mT @ (estimator @ centred)
    return Partial({}, {"squares": root**2 @ (centred * centred)})


def scatter(
    block: Array,
    *,
    factors: Array,
    root: Array,
    design: Array,
    estimator: Array,
    basis: Array | None = None,
    **centring: Any,
) -> Partial:
    """Weighted products of the features, and what their regression explains, for a block of the transpose."""
    samples = residuals(block.mT, basis=None if basis is None else basis.mT, **centring) * factors
    features = samples.mT * root
    products = backend_of(block).row_products(features, features)
    return Partial(
        {"products": products, "sums": (design * root**2) @ samples, "coefficients": estimator @ samples}, {}
    )


def inspect(block: Array, *, missing: bool, resolution: float) -> Partial:
    """For an error message: each column's first NaN and first infinity, and whether it varies."""
    xp = namespace(block)
    reference = reference_row(block, missing)
    columns = {
        "nan": first_true_index(xp.isnan(block).mT),
        "infinity": first_true_index(xp.isinf(block).mT),
        "varies": xp.any(
            xp.abs(subtract(block, reference, missing)) > 2 * resolution * xp.abs(reference), axis=-2
        ),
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
    return kernel(columns - column_sums(columns) / block.shape[-2], **arguments)


def on_centred(
    block: Array,
    *,
    kernel: Callable[..., Partial],
    missing: bool,
    mean: Array,
    factors: Array,
    coefficients: Array | None = None,
    basis: Array | None = None,
    **arguments: Any,
) -> Partial:
    centred = residuals(block, missing=missing, mean=mean, coefficients=coefficients, basis=basis)
    return kernel(centred * factors, **arguments)


def squares_of_images(block: Array, *, rows: Array) -> Partial:
    """Each column's sum of squares after a linear map (..., k, n) of the samples."""
    return Partial({}, {"squares": backend_of(block).column_squares(rows @ block)})

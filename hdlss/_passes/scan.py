"""The kernel of the first pass: each feature's regression and scale, and the Gram matrix."""

import numpy as np

from hdlss_backends import Array, Partial, backend_of

from .._linalg.systems import outer_sums, solve_each
from .._linalg.vectors import count_true, diagonal, divide_or_zero, sqrt_or_zero, zero_unless
from .._types import Standardize
from .kernels import column_sums, reference_row
from .quick_scan import MOST_EXPLAINED, quick_scan

# The covariates' basis comes from an SVD, and is orthogonal only to about this.
_BASIS_ERROR = 1e-11


def _regress(
    centred: Array,
    observed: Array | None,
    counts: Array | int,
    design: Array | None,
    estimator: Array | None,
    root: Array | None,
) -> tuple[Array, Array]:
    """The coefficients (..., q, width) over the observed entries, and the residuals, in `centred`."""
    if design is None or estimator is None:
        coefficients = fitted = column_sums(centred) / counts
    else:
        if observed is None:
            coefficients = estimator @ centred
        else:
            weighted = design if root is None else design * root
            coefficients = solve_each(
                outer_sums(weighted, observed), (weighted if root is None else weighted * root) @ centred
            )
        fitted = coefficients if design.shape[-2] == 1 else design.mT @ coefficients
    if backend_of(centred).tracks_gradient(centred):
        return coefficients, centred - (fitted if observed is None else observed * fitted)
    centred -= fitted if observed is None else observed * fitted
    return coefficients, centred


def _degrees(observed: Array, counts: Array, n_terms: int, root: Array | None) -> Array:
    """What each feature's weighted sum of squares is divided by."""
    xp = backend_of(observed).xp
    degrees = xp.clip(counts - n_terms, 1.0, None)
    if root is None:
        return degrees
    relative = root**2 / xp.mean(root**2, axis=-1, keepdims=True)
    return degrees * xp.where(counts > 0, relative @ observed / xp.clip(counts, 1.0, None), 1.0)


def _without_rounding(sums: Array, n_samples: int, rounding: Array) -> Array:
    backend = backend_of(sums)
    return backend.xp.where(backend.xp.sqrt(backend.stop_gradient(sums) / n_samples) < rounding, 0.0, sums)


def _without_regressing(
    centred: Array, reference: Array | float, gram: bool, estimator: Array | None
) -> Partial | None:
    """Leave the regression in a block that has lost its reference row, unless that would cost digits.

    The Gram matrix then loses it afterwards, in one n x n step for all the blocks. An accelerator's caller
    checks the digits there, once.
    """
    backend = backend_of(centred)
    xp = backend.xp
    n_samples = centred.shape[-2]
    coefficients = column_sums(centred) / n_samples if estimator is None else estimator @ centred
    columns = {"mean": reference + coefficients[..., :1, :]}
    if coefficients.shape[-2] > 1:
        columns["coefficients"] = coefficients[..., 1:, :]
    if not backend.on_cpu(centred):
        return Partial({"gram": backend.row_products(centred, centred)}, columns)
    explained = n_samples * backend.column_squares(coefficients)  # the design is orthogonal
    if gram:
        products = backend.row_products(centred, centred)
        precise = xp.sum(explained, axis=(-2, -1)) <= MOST_EXPLAINED * xp.sum(diagonal(products), axis=-1)
        return Partial({"gram": products}, columns) if xp.all(precise) else None
    sums = backend.column_squares(centred)
    precise = explained <= MOST_EXPLAINED * sums
    return Partial({}, {**columns, "squares": sums - explained}) if xp.all(precise) else None


def _sums_of_squares(residuals: Array, root: Array | None) -> Array:
    """Return each column's weighted sum of squares, as a row."""
    return (
        backend_of(residuals).column_squares(residuals) if root is None else root**2 @ (residuals * residuals)
    )


def _rounded_size(reference: Array, coefficients: Array, n_samples: int, resolution: float) -> Array:
    """Return the size of each feature that its residuals' rounding is in proportion to."""
    backend = backend_of(reference)
    size = backend.xp.abs(reference)
    n_terms = coefficients.shape[-2]
    if n_terms == 1:
        return size
    # The regression rounds in proportion to what it removes, and to the largest entry of its basis, which is
    # the root of n for a batch of one sample.
    removed = backend.xp.sum(backend.xp.abs(backend.stop_gradient(coefficients)), axis=-2, keepdims=True)
    return size + n_terms * n_samples**0.5 * max(1.0, _BASIS_ERROR / resolution) * removed


def _binomial(residuals: Array, frequency: Array) -> tuple[Array, Array]:
    """Return the residuals over sqrt(2 f (1 - f)), and that scale."""
    xp = backend_of(residuals).xp
    spread = sqrt_or_zero(2 * frequency * (1 - frequency))
    return residuals * divide_or_zero(1.0, spread), xp.where(spread > 0, spread, xp.inf)


def _standardised(
    residuals: Array, root: Array | None, degrees: Array | int, rounding: Array
) -> tuple[Array, Array]:
    """Return the residuals over their standard deviation, and that scale. It overwrites `residuals`."""
    backend = backend_of(residuals)
    xp = backend.xp
    # Dividing by the largest entry first keeps the squares in range for a column of any size.
    peak = xp.max(xp.abs(backend.stop_gradient(residuals)), axis=-2, keepdims=True)
    is_constant = peak <= rounding
    residuals /= xp.where(is_constant, xp.inf, peak)
    spread = xp.where(is_constant, 1.0, sqrt_or_zero(_sums_of_squares(residuals, root) / degrees))
    return residuals / spread, xp.where(is_constant, xp.inf, peak * spread)


def scan(
    block: Array,
    *,
    standardize: Standardize,
    missing: str | None,
    gram: bool,
    squares: bool,
    resolution: float,
    shortcut: str | None,
    center: bool = True,
    design: Array | None = None,
    estimator: Array | None = None,
    root: Array | None = None,
) -> Partial:
    """Regress each column of a block (..., n, width) on the design, scale it, and add up its products.

    Without a `design` the model is the mean alone. A column that varies by at most `resolution` of its size
    is constant, and gets an infinite scale.
    """
    backend = backend_of(block)
    xp = backend.xp
    n_samples = block.shape[-2]
    n_terms = 1 if design is None else design.shape[-2]
    n_estimated = n_terms if center else n_terms - 1

    # Each shortcut declines a block on which it would lose digits.
    partial = None
    if shortcut == "quick" and isinstance(block, np.ndarray):
        partial = quick_scan(block, bool(standardize), missing, gram, squares, resolution)
    elif shortcut == "raw":
        partial = _without_regressing(block, 0.0, gram, estimator)
    if partial is not None:
        return partial

    # Taking one of its own entries off a column is exact, and leaves the regression no large mean to cancel.
    reference = reference_row(block, bool(missing)) if center else xp.zeros_like(block[..., :1, :])
    shifted = block - reference
    if shortcut in ("raw", "shifted"):
        partial = _without_regressing(shifted, reference, gram, estimator)
    if partial is not None:
        if squares:
            rounding = resolution * xp.abs(reference)
            partial.columns["squares"] = _without_rounding(partial.columns["squares"], n_samples, rounding)
        return partial

    totals = {}
    columns = {}
    observed = None
    counts = n_samples
    degrees = n_samples - n_estimated
    if missing:
        is_seen = block == block
        shifted = zero_unless(is_seen, shifted)
        observed = xp.astype(is_seen, block.dtype)
        n_seen = column_sums(observed)
        counts = xp.clip(n_seen, 1.0, None)
        degrees = columns["degrees"] = _degrees(observed, n_seen, n_estimated, root)
        # An empty feature says nothing of any sample, so it is not counted.
        totals["features"] = count_true(n_seen > 0, block.dtype)
        totals["observed"] = observed @ xp.ones_like(reference).mT
    if standardize == "binomial":
        frequency = (reference + column_sums(shifted) / counts) / 2

    coefficients, residuals = _regress(shifted, observed, counts, design, estimator, root)
    columns["mean"] = reference + coefficients[..., :1, :]
    if n_terms > 1:
        columns["coefficients"] = coefficients[..., 1:, :]
    if standardize or squares:
        rounding = resolution * _rounded_size(reference, coefficients, n_samples, resolution)
    if standardize == "binomial":
        residuals, columns["scale"] = _binomial(residuals, frequency)
    elif standardize:
        residuals, columns["scale"] = _standardised(residuals, root, degrees, rounding)

    if gram:
        totals["gram"] = backend.row_products(residuals, residuals)
        if missing == "pairwise":
            totals["pairs"] = backend.row_products(observed, observed)
    if squares:
        sums = _sums_of_squares(residuals, root)
        columns["squares"] = sums if standardize else _without_rounding(sums, n_samples, rounding)
    return Partial(totals, columns)

"""The kernel of the first pass: each feature's regression and scale, and the Gram matrix."""

import numpy as np

from hdlss_backends import Array, Partial, backend_of

from .._linalg.systems import outer_sums, solve_each
from .._linalg.vectors import diagonal, sqrt_or_zero, zero_unless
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


def scan(
    block: Array,
    *,
    standardize: Standardize,
    missing: str | None,
    gram: bool,
    squares: bool,
    resolution: float,
    shortcut: str | None,
    design: Array | None = None,
    estimator: Array | None = None,
    root: Array | None = None,
) -> Partial:
    """A column that varies by at most `resolution` of its size is constant, and gets an infinite scale."""
    backend = backend_of(block)
    xp = backend.xp
    fixed = backend.stop_gradient
    n_samples = block.shape[-2]
    n_terms = 1 if design is None else design.shape[-2]
    totals = {}
    columns = {}
    if shortcut == "quick":
        on_host = isinstance(block, np.ndarray)  # unless a tensor's type has no view in NumPy
        if on_host and (partial := quick_scan(block, bool(standardize), missing, gram, squares, resolution)):
            return partial
        shortcut = None
    if shortcut == "raw" and (partial := _without_regressing(block, 0.0, gram, estimator)) is not None:
        return partial
    reference = reference_row(block, bool(missing))
    centred = block - reference
    observed = None
    counts = n_samples
    degrees = n_samples - n_terms
    if missing:
        seen = block == block
        centred = zero_unless(seen, centred)
        observed = xp.astype(seen, block.dtype)
        counts = column_sums(observed)
    if shortcut and (partial := _without_regressing(centred, reference, gram, estimator)) is not None:
        if squares:
            partial.columns["squares"] = _without_rounding(
                partial.columns["squares"], n_samples, resolution * xp.abs(reference)
            )
        return partial
    if observed is not None:
        degrees = columns["degrees"] = _degrees(observed, counts, n_terms, root)
        # An empty feature says nothing of any sample.
        totals["features"] = xp.sum(xp.astype(counts > 0, block.dtype), axis=-1, keepdims=True)
        totals["observed"] = observed @ xp.ones_like(reference).mT
        counts = xp.clip(counts, 1.0, None)
    if standardize == "binomial":
        frequency = (reference + column_sums(centred) / counts) / 2
    coefficients, centred = _regress(centred, observed, counts, design, estimator, root)
    columns["mean"] = reference + coefficients[..., :1, :]
    size = xp.abs(reference)
    if n_terms > 1:
        columns["coefficients"] = coefficients[..., 1:, :]
        if standardize or squares:
            # The regression rounds in proportion to what it removes, and to the largest entry of its
            # basis, which is the root of n for a batch of one sample.
            removed = xp.sum(xp.abs(fixed(coefficients)), axis=-2, keepdims=True)
            size = size + n_terms * n_samples**0.5 * max(1.0, _BASIS_ERROR / resolution) * removed

    def sums_of_squares(centred: Array) -> Array:
        return backend.column_squares(centred) if root is None else root**2 @ (centred * centred)

    if standardize == "binomial":
        spread = sqrt_or_zero(2 * frequency * (1 - frequency))
        columns["scale"] = xp.where(spread > 0, spread, xp.inf)
        centred = centred * zero_unless(spread > 0, 1 / xp.where(spread > 0, spread, 1.0))
    elif standardize:
        # Dividing by the largest entry first keeps the squares in range for a column of any size.
        peak = xp.max(xp.abs(fixed(centred)), axis=-2, keepdims=True)
        constant = peak <= resolution * size
        centred /= xp.where(constant, xp.inf, peak)
        spread = xp.where(constant, 1.0, sqrt_or_zero(sums_of_squares(centred) / degrees))
        centred = centred / spread
        columns["scale"] = xp.where(constant, xp.inf, peak * spread)
    if gram:
        totals["gram"] = backend.row_products(centred, centred)
        if missing == "pairwise":
            totals["pairs"] = backend.row_products(observed, observed)
    if squares:
        sums = sums_of_squares(centred)
        columns["squares"] = sums if standardize else _without_rounding(sums, n_samples, resolution * size)
    return Partial(totals, columns)

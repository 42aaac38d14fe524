"""The kernel of the first pass: each feature's regression and scale, and the Gram matrix."""

from typing import NamedTuple

from hdlss_backends import Array, Block, Encoded, Partial, backend_of, decoded, marks, operations
from hdlss_backends.operations import left, right, settled

from .._linalg.vectors import count_true, sqrt_or_zero, zero_unless
from .._types import Missing, Standardize
from .regression import less_fitted, regress

# The covariates' basis comes from an SVD, and is orthogonal only to about this.
_BASIS_ERROR = 1e-11


class Scan(NamedTuple):
    """What a first pass is asked for."""

    standardize: Standardize
    missing: Missing
    gram: bool
    variances: bool
    allows_constant: bool = False


def _degrees(observed: Block, counts: Array, n_estimated: int, root: Array | None) -> Array:
    """Return what each feature's weighted sum of squares is divided by, if there are gaps."""
    xp = backend_of(counts).xp
    degrees = xp.clip(counts - n_estimated, 1.0, None)
    if root is None:
        return degrees
    relative = root**2 / xp.mean(root**2, axis=-1, keepdims=True)
    return degrees * xp.where(counts > 0, left(observed, relative) / xp.clip(counts, 1.0, None), 1.0)


def _varies(lengths: Array, mean: Array, effects: Array | None, n_samples: int, resolution: float) -> Array:
    """Return which features' residuals are more than rounding. A feature that holds NaN counts as varying."""
    xp = backend_of(mean).xp
    size = xp.abs(mean)
    if effects is not None:
        # The regression rounds in proportion to what it removes, and to the largest entry of its basis, which
        # is the root of n for a batch of one sample.
        removed = xp.sum(xp.abs(effects), axis=-2, keepdims=True)
        size = size + (1 + effects.shape[-2]) * n_samples**0.5 * max(1.0, _BASIS_ERROR / resolution) * removed
    return ~(lengths <= (resolution * n_samples**0.5) * size)


def scan(
    block: Block,
    *,
    request: Scan,
    center: bool,
    resolution: float,
    with_extremes: bool,
    estimator: Array | None = None,
    root: Array | None = None,
) -> Partial:
    """Regress each column of a block on its `basis`, scale it, and add up the products of its rows.

    Without a basis the model is the mean alone. A column that varies by at most `resolution` of its size is
    constant, and gets an infinite scale.
    """
    totals = {}
    columns = {}
    if with_extremes:
        columns["lowest"], columns["highest"] = operations.extremes(block)
    needs_squares = request.variances or not request.gram
    needs_lengths = needs_squares or request.standardize is True
    needs_moments = request.standardize == "binomial" or block.coding.has_gaps
    if block.basis is None and not (needs_lengths or needs_moments):
        totals["gram"], columns["mean"] = operations.centred_gram(block)
        return Partial(totals, columns)

    if block.basis is None or needs_moments or isinstance(block.stored, Encoded):
        counts, centre, lengths, residuals = operations.moments(block, needs_lengths and block.basis is None)
    else:  # The regression finds the mean. Any entry of a column, taken off first, keeps its digits.
        centre = backend_of(block.stored).stop_gradient(
            decoded(block._replace(stored=block.stored[..., :1, :]))
        )
        residuals = block._replace(centre=centre)
    xp = backend_of(centre).xp
    columns["mean"] = centre
    n_estimated = 1
    if block.basis is not None:
        design = block.basis.mT
        n_estimated = design.shape[-2] - (not center)
        residuals = settled(residuals if center else block)
        coefficients = regress(
            residuals, design if root is None else design * root, estimator, root
        ).coefficients
        residuals = settled(less_fitted(residuals, design, coefficients))
        lengths = operations.lengths(residuals, root) if needs_lengths else None
        columns["mean"] = centre + coefficients[..., :1, :] if center else coefficients[..., :1, :]
        if design.shape[-2] > 1:
            columns["coefficients"] = coefficients[..., 1:, :]

    n_samples = residuals.stored.shape[-2]
    degrees = n_samples - n_estimated
    if block.coding.has_gaps:
        observed = marks(residuals, "observed")
        degrees = columns["degrees"] = _degrees(observed, counts, n_estimated, root)
        # An empty feature says nothing of any sample, so it is not counted.
        totals["features"] = count_true(counts > 0, centre.dtype)
        totals["observed"] = right(observed, xp.ones_like(centre)).mT
        if request.gram and request.missing == "pairwise":
            totals["pairs"] = operations.gram(observed)

    if needs_lengths:
        varies = _varies(lengths, columns["mean"], columns.get("coefficients"), n_samples, resolution)
    if request.standardize == "binomial":
        spread = sqrt_or_zero(centre * (1 - centre / 2))  # sqrt(2 f (1 - f))
        columns["scale"] = xp.where(spread > 0, spread, xp.inf)
    elif request.standardize:
        columns["scale"] = xp.where(varies, lengths / degrees**0.5, xp.inf)

    if needs_squares and request.standardize is True:
        columns["squares"] = zero_unless(varies, degrees + 0 * lengths)  # It is exact, and NaN stays NaN.
    elif needs_squares:
        columns["squares"] = zero_unless(varies, (lengths / columns.get("scale", 1)) ** 2)
    if request.gram:
        factors = 1 / columns["scale"] if request.standardize else None
        totals["gram"] = operations.gram(residuals._replace(factors=factors))
    return Partial(totals, columns)

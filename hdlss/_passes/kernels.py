"""What each pass after the first computes from one lazy block Y of whole columns."""

from collections.abc import Callable
from typing import Any

from hdlss_backends import Array, Block, Partial, backend_of, decoded, dense, marks, operations
from hdlss_backends.operations import left, right, settled

from .._linalg.systems import outer_sums
from .._linalg.vectors import first_true_index
from .regression import less_fitted, regress


def combine_samples(block: Block, *, weights: Array) -> Partial:
    return Partial({}, {"product": left(block, weights)})


def project(block: Block, *, directions: Array) -> Partial:
    return Partial({"product": right(block, directions)}, {})


def gram(block: Block) -> Partial:
    return Partial({"gram": operations.gram(block)}, {})


def gram_times(block: Block, *, vectors: Array) -> Partial:
    block = settled(block)
    return Partial({"product": right(block, left(block, vectors))}, {})


def values(block: Block) -> Partial:
    return Partial({}, {"values": dense(block)})


def regress_observed(block: Block, *, regressors: Array, root: Array, floor: Array) -> Partial:
    """Each feature's coefficients on orthonormal `regressors`, over the samples that have it."""
    return Partial({}, {"product": regress(block, regressors, None, root, floor).coefficients})


def project_with_norms(block: Block, *, directions: Array) -> Partial:
    backend = backend_of(directions)
    centred = dense(block)
    rows = [backend.row_products(centred, directions).mT, backend.column_squares(centred.mT)]
    return Partial({"product": backend.xp.concat(rows, axis=-2)}, {})


def project_observed(block: Block, *, directions: Array, components: Array) -> Partial:
    """A projection with absent entries, and for each sample the overlap of the components on what it has."""
    block = settled(block)
    observed = settled(marks(block, "observed"))
    ones = backend_of(components).xp.ones_like(components[..., :1, :])
    totals = {
        "product": right(block, directions),
        "overlap": outer_sums(components, lambda pairs: right(observed, pairs)),
        "absent": components.shape[-1] - right(observed, ones).mT,
    }
    return Partial(totals, {})


def squares_under(block: Block, *, design: Array, estimator: Array, root: Array) -> Partial:
    """Each column's sum of squares under another model of the samples, with its gaps as they are filled."""
    filled = Block(dense(block), block.coding._replace(has_gaps=False, steps=()))
    residuals = less_fitted(filled, design, regress(filled, design, estimator).coefficients)
    return Partial({}, {"squares": operations.lengths(residuals, root) ** 2})


def squares_of_images(block: Block, *, rows: Array) -> Partial:
    """Each column's sum of squares after a linear map (..., k, n) of the samples."""
    return Partial({}, {"squares": backend_of(rows).column_squares(left(block, rows))})


def scatter(
    transposed: Block,
    *,
    centring: tuple[str, ...],
    root: Array,
    design: Array,
    estimator: Array,
    covariates: Array | None = None,
    **of_features: Array,
) -> Partial:
    """Weighted products of the features, and what their regression explains, for a block of the transpose.

    The arrays `of_features` belong to the block that is turned back, under the names in `centring`.
    """
    fields = {name: of_features[f"own_{name}"] for name in centring}
    basis = None if covariates is None else covariates.mT
    samples = dense(
        Block(decoded(transposed).mT, transposed.coding._replace(steps=()), basis=basis, **fields)
    )
    features = samples.mT * root
    products = backend_of(features).row_products(features, features)
    return Partial(
        {"products": products, "sums": (design * root**2) @ samples, "coefficients": estimator @ samples}, {}
    )


def with_extremes(block: Block, *, kernel: Callable[..., Partial], **arguments: Any) -> Partial:
    """What another kernel gives, and each column's least and largest stored value."""
    totals, columns = kernel(block, **arguments)
    lowest, highest = operations.extremes(block)
    return Partial(totals, {**columns, "lowest": lowest, "highest": highest})


def inspect(block: Block, *, resolution: float) -> Partial:
    """For an error message: each column's first NaN and first infinity, and whether it varies."""
    stored = decoded(block)
    xp = backend_of(stored).xp
    lowest, highest = operations.extremes(block)
    columns = {
        "nan": first_true_index(xp.isnan(stored).mT),
        "infinity": first_true_index(xp.isinf(stored).mT),
        "varies": highest - lowest > 2 * resolution * xp.abs(highest),
    }
    return Partial({}, columns)

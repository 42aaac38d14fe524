"""The kernel of `feature_tests`: F for each feature of a block, and the largest for each sign pattern."""

from hdlss_backends import Array, Partial, backend_of

from .._linalg.systems import solve_each
from .._linalg.vectors import (
    divide_or_zero,
    epsilon,
    orthonormal_rows,
    sqrt_or_zero,
    squared_norms,
    zero_unless,
)
from .._matrix import reference_row, subtract


def f_tests(
    block: Array,
    *,
    missing: bool,
    n_null: int,
    resolution: float,
    estimates: bool,
    design: Array,
    basis: Array,
    root: Array,
    signs: Array,
    rotation: Array | None = None,
) -> Partial:
    """`design` (..., k, n) is weighted, with `n_null` nuisance rows first; `basis` is it orthonormalised.

    The signs flip the residuals, or their coordinates on the rows of `rotation`.
    """
    xp = backend_of(block).xp
    reference, n_samples = reference_row(block, missing), block.shape[-2]
    values = subtract(block, reference, missing).mT * root
    peak = xp.max(xp.abs(values), axis=-1, keepdims=True)
    values = divide_or_zero(values, peak + 0 * values)[..., None, :]  # (..., w, 1, n)
    design, basis, counts = design[..., None, :, :], basis[..., None, :, :], n_samples
    if missing:  # each feature is regressed on the samples that have it
        observed = xp.astype(block == block, block.dtype).mT[..., None, :]
        design, counts = design * observed, xp.sum(observed, axis=-1)
        basis = orthonormal_rows(design)
    nuisance, tested = basis[..., :n_null, :], basis[..., n_null:, :]
    residuals = values - values @ nuisance.mT @ nuisance
    total = squared_norms(residuals)[..., 0]
    varies = xp.sqrt(total / n_samples) * peak > resolution * (xp.abs(reference.mT) + n_null * peak)
    between = zero_unless(varies, xp.round(xp.sum(tested**2, axis=(-2, -1))[..., None]) + 0 * total)
    within = counts - xp.round(xp.sum(basis**2, axis=(-2, -1))[..., None]) + 0 * total
    ratio = zero_unless(within > 0, divide_or_zero(within, between))

    def statistic(explained: Array, unexplained: Array) -> Array:
        # The floor keeps F finite for a feature that is constant within groups.
        return (
            ratio * explained / xp.maximum(unexplained, 16 * epsilon(block) * (total + epsilon(block) ** 2))
        )

    if rotation is None:
        freedom = 1 - xp.sum(nuisance**2, axis=-2, keepdims=True)
        restored = residuals * divide_or_zero(1.0, sqrt_or_zero(zero_unless(freedom > 1e-4, freedom)))
        rows = basis * restored
    else:
        restored = (residuals[..., 0, :] @ rotation.mT)[..., None, :]
        rows = (basis if missing else tested) @ rotation.mT[..., None, :, :] * restored
    squares = (
        xp.reshape(
            xp.reshape(rows, (*rows.shape[:-3], -1, rows.shape[-1])) @ signs.mT, (*rows.shape[:-1], -1)
        )
        ** 2
    )
    flipped = xp.sum(squares[..., -tested.shape[-2] :, :], axis=-2)
    unexplained = squared_norms(restored)[..., 0] - xp.sum(squares, axis=-2)
    totals = {"largest": xp.max(statistic(flipped, unexplained), axis=-2)}
    if not estimates:
        return Partial(totals, {})
    coordinates = residuals @ tested.mT
    found = statistic(
        squared_norms(coordinates)[..., 0], squared_norms(residuals - coordinates @ tested)[..., 0]
    )
    triangle = design[..., n_null:, :] @ tested.mT + 0 * coordinates
    normal, targets = xp.moveaxis(triangle @ triangle.mT, -3, -1), (coordinates @ triangle.mT)[..., 0, :].mT
    hidden = (xp.sum(tested**2, axis=(-2, -1))[..., None, :] < tested.shape[-2] - 0.5) & varies.mT
    effect = xp.where(hidden, xp.nan, zero_unless(varies.mT, solve_each(normal, targets) * peak.mT))
    return Partial(totals, {"tests": xp.concat([found, between, within], axis=-1).mT, "effect": effect})

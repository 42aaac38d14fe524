"""The kernels of `feature_tests`: each feature's regression, and the largest F for each sign pattern.

`design` (..., k, n) is weighted, with `n_null` nuisance rows first, and `basis` is it orthonormalised.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, backend_of, namespace, spans

from ...._linalg.vectors import divide_or_zero, epsilon, orthonormal_rows, sqrt_or_zero, zero_unless
from ...._matrix import reference_row, subtract
from ...._samples.noise import LEAST_FREEDOM

# With a block of about this many patterns by 512 features, the products stay in a CPU's cache.
PATTERNS_AT_ONCE = 256
# In roundings of a feature's total squares. It keeps F finite for a feature that is constant within groups.
_LEAST_UNEXPLAINED = 16
_OUTSIDE = 1e-3  # of a contrast's size: what may be left of it outside the span that a feature's samples give


class _Regression:
    """Of the columns of a block, each divided by its largest entry, which keeps their squares in range.

    With gaps each feature has a basis of its own, (..., w, k, n), over the samples that have it.
    """

    def __init__(
        self, block: Array, missing: bool, center: bool, n_null: int, design: Array, basis: Array, root: Array
    ) -> None:
        self.backend = backend_of(block)
        self.missing = missing
        xp = self.backend.xp

        # An intercept absorbs any shift of a feature, and taking one of its entries off keeps its digits.
        self.reference = reference_row(block, missing) if center else xp.zeros_like(block[..., :1, :])
        self.shifted = subtract(block, self.reference, missing)
        weighted = self.shifted * root.mT
        peak = xp.max(xp.abs(self.backend.stop_gradient(weighted)), axis=-2, keepdims=True)
        self.peak = xp.where(peak > 0, peak, 1.0)

        self.counts: Array | int = block.shape[-2]
        if missing:
            self.observed = xp.astype(block == block, block.dtype)
            self.counts = xp.sum(self.observed, axis=-2, keepdims=True)
            design = design[..., None, :, :] * self.observed.mT[..., None, :]
            basis = orthonormal_rows(design)
        self.effect = design[..., n_null:, :]
        self.basis = basis
        self.nuisance = basis[..., :n_null, :]
        self.tested = basis[..., n_null:, :]
        _, self.rest = self.without(self.nuisance, weighted / self.peak)  # The residuals under the null.

    def without(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The coordinates (..., k, w) of columns on orthonormal rows, and what those leave of them."""
        if not self.missing:
            coordinates = rows @ columns
            return coordinates, columns - rows.mT @ coordinates
        coordinates = columns.mT[..., None, :] @ rows.mT
        return coordinates[..., 0, :].mT, columns - (coordinates @ rows)[..., 0, :].mT

    def by_feature(self, matrices: Array) -> Array:
        """With the features on a last axis, which has length one if they share the matrix."""
        return self.backend.xp.moveaxis(matrices, -3, -1) if self.missing else matrices[..., None]

    def rank(self, rows: Array) -> Array:
        xp = self.backend.xp
        return xp.round(xp.sum(self.by_feature(rows**2), axis=(-3, -2)))[..., None, :]


def _readout_weights(triangle: Array, readout: Array) -> tuple[Array, Array]:
    """Weights (..., H, h, w) from coordinates to the contrasts `readout` (H, h), and which do not exist.

    By forward substitution, since Gram-Schmidt makes the effect's columns triangular in its basis. A
    column that a feature's gaps have made dependent has a zero on the diagonal.
    """
    xp = namespace(triangle)
    rest = readout[..., None]
    weights = []
    lacking = []
    for index in range(readout.shape[-1]):
        pivot = triangle[..., index, index : index + 1, :]
        weights.append(divide_or_zero(rest[..., index, :], pivot))
        rest = rest - weights[-1][..., None, :] * triangle[..., None, :, index, :]
        lacking.append(xp.abs(rest[..., index, :]) > _OUTSIDE * xp.max(xp.abs(readout), axis=-1)[:, None])
    return xp.stack(weights, axis=-2), xp.any(xp.stack(lacking), axis=0)


def estimates(block: Array, *, resolution: float, readout: Array, **model: Any) -> Partial:
    """Return each feature's effect, its standard error over the spread, and the parts of its F.

    F is (explained / spread)^2, on `between` and `within` degrees of freedom.
    """
    fit = _Regression(block, **model)
    xp = fit.backend.xp
    squares = fit.backend.column_squares
    coordinates, residuals = fit.without(fit.tested, fit.rest)

    # A feature varies if the covariates leave more of it than rounding would.
    total = squares(fit.rest)
    size = xp.abs(fit.reference) + model["n_null"] * fit.peak
    varies = xp.sqrt(fit.backend.stop_gradient(total) / block.shape[-2]) * fit.peak > resolution * size

    def in_data_units(values: Array) -> Array:
        return zero_unless(varies, values * fit.peak)

    between = fit.rank(fit.tested)
    within = fit.counts - fit.rank(fit.basis)
    unexplained = xp.maximum(squares(residuals), _LEAST_UNEXPLAINED * epsilon(block) * total)
    if not model["center"]:
        # The effect is the intercept, so a shift changes no residual, and spares it a large mean's rounding.
        shifted = _Regression(block, **{**model, "center": True})
        residuals = shifted.without(shifted.tested, shifted.rest)[1] * (shifted.peak / fit.peak)
        unexplained = xp.maximum(squares(residuals), epsilon(block) ** 2 * total)

    # Each reported effect is a weighted sum of the coordinates, which are independent with one variance.
    weights, is_lacking = _readout_weights(fit.by_feature(fit.effect @ fit.tested.mT), readout)
    effect = in_data_units(xp.sum(weights * coordinates[..., None, :, :], axis=-2))
    error = xp.sqrt(xp.sum(weights**2, axis=-2))

    counts = xp.clip(fit.counts, 1.0, None) if fit.missing else fit.counts
    columns = {
        "effect": xp.where(is_lacking, xp.nan, effect),
        "error": xp.broadcast_to(xp.where(is_lacking, xp.nan, error), effect.shape),
        "explained": in_data_units(sqrt_or_zero(divide_or_zero(squares(coordinates), between))),
        "spread": in_data_units(sqrt_or_zero(divide_or_zero(unexplained, within))),
        "between": xp.broadcast_to(between, total.shape),
        "within": xp.broadcast_to(within, total.shape),
        "varies": varies,
        "level": fit.reference + xp.sum(fit.shifted, axis=-2, keepdims=True) / counts,
    }
    if fit.missing:
        columns["counts"] = fit.counts
    return Partial({}, columns)


def _flippable(fit: _Regression, rotation: Array | None) -> tuple[Array, Array, Array | None]:
    """What the signs multiply, (..., r, w); and the tested and the nuisance rows that it then falls on."""
    xp = fit.backend.xp
    if rotation is None:  # the residuals, each restored to the variance of its sample
        nuisance = fit.by_feature(fit.nuisance)
        freedom = 1 - xp.sum(nuisance**2, axis=-3)
        restored = fit.rest * divide_or_zero(1.0, sqrt_or_zero(zero_unless(freedom > LEAST_FREEDOM, freedom)))
        return restored, fit.by_feature(fit.tested), nuisance
    if not fit.missing:
        return rotation @ fit.rest, fit.by_feature(fit.tested @ rotation.mT), None
    # A flip moves a part of the residuals onto the covariates, and a part into the feature's gaps. Neither
    # may count as residual, or a feature that has few degrees of freedom would seem to have them all.
    turn = rotation.mT[..., None, :, :]
    into_gaps = (1 - fit.observed).mT[..., None] * turn
    leaks = xp.concat([fit.nuisance @ turn, into_gaps], axis=-2)
    # The residuals' variance is spread over more coordinates than the feature has degrees of freedom.
    degrees = fit.counts - fit.rank(fit.nuisance)
    restored = rotation @ fit.rest * sqrt_or_zero(divide_or_zero(float(rotation.shape[-2]), degrees))
    return restored, fit.by_feature(fit.tested @ turn), fit.by_feature(leaks)


def _of_two_groups(
    fit: _Regression, groups: tuple[tuple[int, ...], ...], rows: Array, gamma: Array, least: float
) -> Callable[[Array], Array]:
    """The largest E / (1 - N) at half the cost: both coordinates are sums of the two groups' own sums."""
    xp = fit.backend.xp
    take = fit.backend.take_columns
    parts = [take(rows.mT, group).mT for group in groups]
    positions = [np.array(group) for group in groups]
    ratios = xp.sqrt(xp.max(gamma, axis=-1, keepdims=True)) * fit.nuisance / fit.tested
    factors = [ratios[..., group[0] : group[0] + 1] for group in groups]

    def largest(patterns: Array) -> Array:
        first, second = (take(patterns, own) @ part for own, part in zip(positions, parts, strict=True))
        explained = first + second
        first *= factors[0]
        second *= factors[1]
        first += second
        first *= first
        first -= 1 + least
        explained *= explained
        explained /= first
        return -xp.min(explained, axis=-1)

    return largest


def largest_f(
    block: Array,
    *,
    signs: Array,
    between: Array,
    pooling: Array,
    prior: Array,
    rotation: Array | None = None,
    groups: tuple[tuple[int, ...], ...] | None = None,
    **model: Any,
) -> Partial:
    """The variance is `pooling` times the residual squares, plus `prior` squared. `between` is 0 to skip.

    Every constant of a feature is folded into its rows once. For squared coordinates E on the tested rows
    and N on the nuisance, F is then E / (1 - N - gamma E), with gamma = between * pooling.
    """
    fit = _Regression(backend_of(block).stop_gradient(block), **model)
    xp = fit.backend.xp
    least = _LEAST_UNEXPLAINED * epsilon(block)
    values, tested, nuisance = _flippable(fit, rotation)
    variance = pooling * fit.backend.column_squares(values) + (prior / fit.peak) ** 2
    tested = tested * (values * xp.sqrt(divide_or_zero(1.0, between * variance)))[..., None, :, :]
    if nuisance is not None:
        nuisance = nuisance * (values * xp.sqrt(divide_or_zero(pooling, variance)))[..., None, :, :]
    gamma = between * pooling

    def squares(patterns: Array, rows: Array) -> Array:
        products = patterns @ rows
        products *= products
        return products[..., 0, :, :] if rows.shape[-3] == 1 else xp.sum(products, axis=-3)

    def of_any_design(patterns: Array) -> Array:
        explained = squares(patterns, tested)
        if fit.missing:
            rest = 1 - squares(patterns, nuisance) - gamma * explained
            return xp.max(explained / xp.clip(rest, least, None), axis=-1)
        # With no gaps all features share gamma, so F rises with E / (1 - N), and is needed only at the top.
        if nuisance is None:
            return xp.max(explained, axis=-1)
        rest = squares(patterns, nuisance)
        rest -= 1 + least
        explained /= rest
        return -xp.min(explained, axis=-1)

    largest = (
        of_any_design if groups is None else _of_two_groups(fit, groups, tested[..., 0, :, :], gamma, least)
    )
    found = xp.concat([largest(signs[span, :]) for span in spans(signs.shape[0], PATTERNS_AT_ONCE)], axis=-1)
    if not fit.missing:
        found = found / xp.clip(1 + least - xp.max(gamma, axis=-1) * found, least, None)
    return Partial({"largest": found}, {})

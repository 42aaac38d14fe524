"""What the F law misses when an effect rests on a few samples: their own noise level, and skewed noise.

Both are measured on a sample of the features. The manual derives them under "Methods", as (F2) to (F4).
"""

import math
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Coding, backend_of, dense, marks, namespace
from hdlss_backends.operations import means

from ...._host import is_small, on_host_if
from ...._linalg.moderation import moderate_stack
from ...._linalg.tails import log_f_tail
from ...._linalg.vectors import count_true, divide_or_zero, positions, sqrt_or_zero, zero_unless
from ...._matrix import DataMatrix, less_fitted
from ...._samples.noise import LEAST_FREEDOM
from ...._types import Moderate
from ..question import Effect
from .least_squares import Regressors, regress_on
from .sampled import FEW_FEATURES, some_features

# Up to these the F law holds: the largest group over the smallest, and the mean square of the samples'
# leverages on the effect over their squared mean, which is 1.5 for groups of 10 and 20.
_EVEN_SIZES, _EVEN_LEVERAGES = 1.2, 1.4
# The pool replaces the F law if a log tail passes it by so much, and by so many standard errors more.
_HARMLESS_EXCESS, _ERRORS = 0.2, 2.0
_LEVEL_ROUNDS = 30
_MOST_FEATURES = 4096
_MOST_COORDINATES = 2**22  # of the pool, for all its permutations and regressors
_PERMUTATIONS = 200  # The pool then has ten values beyond the level 0.05 / d.
_SMALLEST_POOL = 20_000
_DEEPEST_RANK = 10
_KNOTS = 6


class Tail(NamedTuple):
    """Knots (..., T, k) of minus the log tail: what the F law says, and what permutations show.

    The T tests are that of the whole effect, and that of each of `Sample.directions`.
    """

    nominal: Array
    pooled: Array

    def of(self, log_pvalues: Array) -> Array:
        """Return the pool's log p-values for the F law's (..., T, d).

        Past the last knot, they go in proportion.
        """
        xp = namespace(log_pvalues)
        x, y = (xp.concat([0 * knots[..., :1], knots], axis=-1)[..., None] for knots in self)
        depth = -log_pvalues[..., None, :]
        widths = x[..., 1:, :] - x[..., :-1, :]
        passed = xp.clip(divide_or_zero(depth - x[..., :-1, :], widths), 0.0, 1.0)
        beyond = xp.clip(depth - x[..., -1:, :], 0.0, None) * divide_or_zero(y[..., -1:, :], x[..., -1:, :])
        return -xp.sum(passed * (y[..., 1:, :] - y[..., :-1, :]), axis=-2) - beyond[..., 0, :]


class GroupNoise(NamedTuple):
    """Each is (..., T, 1), for the whole effect and then for each of `Sample.directions`."""

    inflation: Array  # the effect's variance over what the pooled noise would give; at least 1
    allowance: Array  # what the groups' estimated levels add to 1 / (the degrees of freedom)


class Sample(NamedTuple):
    """Some features' weighted residuals under the whole design, in a unit of their problem's."""

    residuals: Array  # (..., n, k), with zeros in the gaps
    observed: Array  # (..., n, k): 1 or 0
    level: Array  # (..., 1, k): the plain means
    rows: Array  # Q, (..., q + h, n): the orthonormal design
    directions: Array  # (..., H, q + h): of each reported effect on Q, at unit length; none if there is one


def has_uneven_groups(effect: Effect) -> bool:
    sizes = _cells(effect).sum(axis=1)
    return bool(sizes.max() > _EVEN_SIZES * sizes.min())


def rests_on_few(effect: Effect) -> bool:
    on_effect = effect.leverage[:, 1] - effect.leverage[:, 0]
    return bool(np.mean(on_effect**2) > _EVEN_LEVERAGES * on_effect.mean() ** 2)


def sample_of(data: DataMatrix, regressors: Regressors, has_gaps: bool) -> Sample:
    """Return w (x - its weighted fit) for some features x, where w are the roots of the weights."""
    xp = data.xp
    rows, root = (data.backend.stop_gradient(part) for part in (regressors.rows, regressors.root))
    count = min(_MOST_FEATURES, _MOST_COORDINATES // (_PERMUTATIONS * rows.shape[-2] * math.prod(data.stack)))
    values = data.backend.stop_gradient(some_features(data, max(count, FEW_FEATURES)))
    _, level, _, centred = means(Block(values, Coding(values.dtype, has_gaps)))
    residuals = (
        dense(less_fitted(centred, rows / root, regress_on(centred, rows, root).coefficients)) * root.mT
    )
    # What is left of a feature that the design explains whole is rounding.
    size = xp.max(xp.abs(residuals), axis=-2, keepdims=True)
    varies = size > 4 * data.cohort.resolution * (
        xp.abs(level) + xp.max(xp.abs(dense(centred)), axis=-2, keepdims=True)
    )
    residuals = zero_unless(varies, divide_or_zero(residuals, xp.max(size, axis=-1, keepdims=True)))
    observed = dense(marks(centred, "observed")) if has_gaps else xp.ones_like(residuals)
    wide = data.backend.widest_float(residuals)
    rows = xp.broadcast_to(rows, (*data.stack, *rows.shape[-2:]))
    contrasts = data.backend.stop_gradient(regressors.contrasts)
    contrasts = contrasts if contrasts.shape[-2] > 1 else contrasts[..., 1:, :]
    directions = divide_or_zero(contrasts, xp.sqrt(xp.sum(contrasts**2, axis=-1, keepdims=True)))
    return Sample(*(xp.astype(part, wide) for part in (residuals, observed, level, rows, directions)))


def _cells(effect: Effect) -> np.ndarray:
    """Return indicators (G, n) of the combinations of labels. With no labels, all are in one."""
    cells = list(zip(*effect.labels, strict=True)) or [()] * len(effect.leverage)
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return np.eye(len(codes))[:, [codes[cell] for cell in cells]]


def _fitted_levels(squares: Array, counts: Array, spread: Array) -> Array:
    """Return each group's noise level L, (..., G, 1), by maximum likelihood, as in Tyler's estimator (F2).

    `squares` (..., G, k) have `counts` degrees of freedom, and the expectations `spread` @ L for each of
    those. Each feature's scale is fitted again under the new levels, which a single scaling would pull
    together.
    """
    backend = backend_of(squares)
    xp = backend.xp
    n_groups = squares.shape[-2]

    def step(levels: Array) -> Array:
        scaled = divide_or_zero(squares, spread @ levels)
        scales = divide_or_zero(
            xp.sum(scaled, axis=-2, keepdims=True), xp.sum(counts, axis=-2, keepdims=True)
        )
        seen = xp.sum(divide_or_zero(scaled, scales), axis=-1, keepdims=True)
        expected = xp.sum(zero_unless(scales > 0, counts), axis=-1, keepdims=True)
        levels = xp.where(expected > 0, levels * xp.clip(divide_or_zero(seen, expected), 0.1, 10.0), levels)
        return levels * n_groups / xp.sum(levels, axis=-2, keepdims=True)

    return backend.iterate(step, xp.ones_like(squares[..., :1]), _LEVEL_ROUNDS)


def _effective_features(residuals: Array, degrees: int) -> Array:
    """Return how many independent features (..., 1, 1) would leave the samples' products as uneven."""
    backend = backend_of(residuals)
    xp = backend.xp
    lengths = backend.column_lengths(residuals)
    units = divide_or_zero(residuals, lengths)
    count = xp.clip(count_true(lengths > 0, units.dtype), 1.0, None)
    products = units @ units.mT if units.shape[-2] < units.shape[-1] else units.mT @ units
    misfit = xp.sum(products**2, axis=(-2, -1), keepdims=True) / count**2 - 1 / degrees
    return xp.clip(xp.minimum((1 - 1 / degrees) / xp.clip(misfit, 1e-12, None), count), 1.0, None)


def group_noise(sample: Sample, effect: Effect) -> GroupNoise:
    """Return the inflation of the effect's variance, and the allowance for having estimated it (F3)."""
    rows = sample.rows
    xp = namespace(rows)
    some = slice(None, None, -(-sample.residuals.shape[-1] // FEW_FEATURES))
    residuals = sample.residuals[..., some]
    observed = sample.observed[..., some]
    members = backend_of(rows).asarray(_cells(effect), rows, rows.dtype)
    n_tested = effect.columns.shape[1]
    degrees = rows.shape[-1] - rows.shape[-2]
    leverage = xp.sum(rows**2, axis=-2)[..., None]
    freedom = members @ (1 - leverage)  # f, (..., G, 1)
    has_freedom = freedom > 0.25
    counts = zero_unless(has_freedom, xp.clip(freedom - members @ (1 - observed), 0.0, None))

    # The expected squares of group g are the sum of R_ij^2 L_j over its samples i, and over all j.
    within = (rows[..., None, :, :] * members[:, None, :]) @ rows.mT[..., None, :, :]
    within = xp.reshape(within, (*within.shape[:-2], -1))
    spread = divide_or_zero(within @ within.mT + (members * (1 - 2 * leverage.mT)) @ members.mT, freedom)
    squares = zero_unless(counts > 0, members @ residuals**2)
    levels = on_host_if(is_small(squares), _fitted_levels, squares, counts, spread)
    pooled = xp.sum(freedom * levels, axis=-2, keepdims=True) / degrees
    levels = xp.where(has_freedom, levels / pooled, 1.0)

    on_effect = xp.mean(rows[..., -n_tested:, :] ** 2, axis=-2, keepdims=True)
    parts = members @ xp.concat([on_effect, (sample.directions @ rows) ** 2], axis=-2).mT * levels
    inflation = xp.sum(parts, axis=-2, keepdims=True)
    inverse = zero_unless(has_freedom & (parts > 1e-6), divide_or_zero(1.0, freedom))
    welch = xp.sum(divide_or_zero(parts, inflation) ** 2 * inverse, axis=-2, keepdims=True)
    hsu = xp.max(inverse, axis=-2, keepdims=True)  # It is never too bold for one normal feature.
    nu = _effective_features(residuals * (members.mT @ levels) ** -0.5, degrees)
    allowance = xp.clip(welch + (hsu - welch) / nu - 1 / degrees, 0.0, None) / nu
    return GroupNoise(xp.clip(inflation, 1.0, None).mT, allowance.mT)


def _variance_parts(sample: Sample, n_rows: int, moderate: Moderate) -> tuple[Array, Array, Array]:
    """Return the pooling, the prior and the degrees of freedom (..., 1, k) of the features' variances."""
    xp = namespace(sample.residuals)
    degrees = xp.clip(xp.sum(sample.observed, axis=-2, keepdims=True) - n_rows, 0.0, None)
    if not moderate:
        return divide_or_zero(1.0, degrees), xp.zeros_like(degrees), degrees
    spread = sqrt_or_zero(divide_or_zero(xp.sum(sample.residuals**2, axis=-2, keepdims=True), degrees))
    found = moderate_stack(spread, degrees, sample.level, trend=moderate is True, cautious=True)
    return found.pooling, found.prior, found.degrees


def pooled_tail(sample: Sample, effect: Effect, moderate: Moderate) -> Tail:
    """Pool F over permutations of the residuals and over features (F4), as Storey and Tibshirani (2003)."""
    rows = sample.rows
    n_tested = effect.columns.shape[1]
    backend = backend_of(rows)
    xp = backend.xp
    *stack, n_rows, n_samples = rows.shape
    n_sampled = sample.residuals.shape[-1]
    pooling, prior, degrees = _variance_parts(sample, n_rows, moderate)
    freedom = 1 - xp.sum(rows**2, axis=-2)[..., None]
    restored = divide_or_zero(sample.residuals, sqrt_or_zero(zero_unless(freedom > LEAST_FREEDOM, freedom)))
    total = xp.sum(restored**2, axis=-2, keepdims=True)

    # The samples are put in an order of their own, so that theirs in the table changes nothing.
    mixture = xp.cos(positions(n_sampled, rows, rows.dtype))
    order = xp.argsort(xp.sum(divide_or_zero(restored, sqrt_or_zero(total)) * mixture, axis=-1), axis=-1)
    restored = xp.take_along_axis(restored, xp.broadcast_to(order[..., None], restored.shape), axis=-2)
    rows = xp.take_along_axis(rows, xp.broadcast_to(order[..., None, :], rows.shape), axis=-1)
    count = max(_PERMUTATIONS, _SMALLEST_POOL // n_sampled)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(n_samples), (count, 1)), axis=1)
    permuted = xp.reshape(backend.take_columns(rows, orders.ravel()), (*stack, n_rows * count, n_samples))
    coordinates = xp.reshape(permuted @ restored, (*stack, n_rows, count * n_sampled))
    squares = xp.reshape(coordinates**2, (*stack, n_rows, count, n_sampled))

    n_single = sample.directions.shape[-2]
    explained = xp.sum(squares[..., -n_tested:, :, :], axis=-3, keepdims=True) / n_tested
    if n_single:
        single = xp.reshape((sample.directions @ coordinates) ** 2, (*stack, n_single, count, n_sampled))
        explained = xp.concat([explained, single], axis=-3)
    variances = pooling * xp.clip(total - xp.sum(squares, axis=-3), 0.0, None) + prior**2
    is_used = (total > 0) & (degrees > 0)
    factors = divide_or_zero(
        1.0, zero_unless(is_used, variances * xp.mean(sample.observed, axis=-2, keepdims=True))
    )
    pool = xp.reshape(explained * factors[..., None, :, :], (*stack, 1 + n_single, -1))

    # The knots run in equal steps of the logarithm, from a tail of 5 % to the least that the pool shows.
    size = xp.clip(count * count_true(is_used, pool.dtype), 20.0 * _DEEPEST_RANK, None)
    steps = positions(_KNOTS, pool, pool.dtype) / (_KNOTS - 1)
    ranks = xp.round(size / 20 * (20 * _DEEPEST_RANK / size) ** steps)
    places = count * n_sampled - xp.astype(ranks, positions(1, pool).dtype)
    statistics = backend.order_statistics(pool, xp.broadcast_to(places, (*pool.shape[:-1], _KNOTS)))
    typical = xp.sum(zero_unless(is_used, degrees), axis=-1, keepdims=True) * count / size
    between = backend.asarray([[n_tested]] + [[1]] * n_single, pool, pool.dtype)
    nominal = -log_f_tail(statistics, *xp.broadcast_arrays(between, xp.clip(typical, 1.0, None)))
    pooled = xp.minimum(xp.log(size / ranks), nominal)
    is_heavier = xp.any(
        nominal - pooled > _HARMLESS_EXCESS + _ERRORS / xp.sqrt(ranks), axis=-1, keepdims=True
    )
    return Tail(nominal, xp.where(is_heavier, pooled, nominal))

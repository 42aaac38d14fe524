"""Family-wise p-values, from the largest F under each pattern of flipped signs (Westfall and Young 1993)."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, dense, marks
from hdlss_backends.operations import means, resampled, resampling_height, settled

from ...._linalg.multiplicity import count_reaching
from ...._linalg.projectors import residual_projector
from ...._linalg.spectrum import inverse_root
from ...._linalg.vectors import divide_or_zero, epsilon, sqrt_or_zero, zero_unless
from ...._matrix import DataMatrix, less_fitted
from ...._samples.noise import LEAST_FREEDOM
from ...resampling import Resampling, null_distribution, share_reaching, sign_patterns, warn_of_floor
from ..question import Effect
from .least_squares import LEAST_UNEXPLAINED, Regressors, own_factors, regress_on

_PATTERNS_PER_PASS = 2**14
# With more covariates for each sample than this, the residuals are rotated before they are flipped.
_HIGH_LEVERAGE = 0.15


class Denominator(NamedTuple):
    """A feature's F is its explained squares over `between` (`pooling` x its residual squares + `prior`^2).

    Each is (..., 1, d).
    """

    between: Array  # It is 0 for a feature that is not tested.
    pooling: Array
    prior: Array


def _flippable(
    rest: Array, own_rows: Array, n_null: int, observed: Array | None, rotation: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return what the signs multiply, (..., r, w), and the tested and nuisance rows that it falls on.

    `rest` holds the weighted residuals under the null hypothesis. `own_rows` is (..., w, k, n), with w = 1 if
    the features share them, and the rows that are returned are (..., k, r, w).
    """
    xp = backend_of(rest).xp
    nuisance = own_rows[..., :n_null, :]
    tested = own_rows[..., n_null:, :]
    if rotation is None:  # Each residual is restored to the variance of its sample.
        freedom = 1 - xp.sum(nuisance**2, axis=-2).mT
        restored = rest * divide_or_zero(1.0, sqrt_or_zero(zero_unless(freedom > LEAST_FREEDOM, freedom)))
        return restored, xp.moveaxis(tested, -3, -1), xp.moveaxis(nuisance, -3, -1)
    turn = rotation.mT[..., None, :, :]
    if observed is None:
        return rotation @ rest, xp.moveaxis(tested @ turn, -3, -1), None

    # A flip moves a part of the residuals onto the covariates, and a part into the feature's gaps. Neither
    # may count as residual, or a feature that has few degrees of freedom would seem to have them all.
    leaks = xp.concat([nuisance @ turn, (1 - observed).mT[..., None] * turn], axis=-2)
    # The residuals' variance is spread over more coordinates than the feature has degrees of freedom.
    degrees = xp.sum(observed, axis=-2) - xp.round(xp.sum(nuisance**2, axis=(-2, -1)))
    restored = (
        rotation @ rest * sqrt_or_zero(divide_or_zero(float(rotation.shape[-2]), degrees))[..., None, :]
    )
    return restored, xp.moveaxis(tested @ turn, -3, -1), xp.moveaxis(leaks, -3, -1)


def _largest_f(
    block: Block,
    *,
    n_null: int,
    center: bool,
    rows: Array,
    root: Array,
    signs: Array,
    between: Array,
    pooling: Array,
    prior: Array,
    rotation: Array | None = None,
) -> Partial:
    """Fold every constant of a feature into its rows, so that the flips need only two sums of squares.

    With E on the tested rows and N on the nuisance, F is E / (1 - N - gamma E), for gamma = between *
    pooling.
    """
    backend = backend_of(rows)
    xp = backend.xp
    block = block._replace(stored=backend.stop_gradient(block.stored))
    block = settled(means(block).centred if center else block)
    null_rows = rows[..., :n_null, :]
    rest = (
        dense(less_fitted(block, null_rows / root, regress_on(block, null_rows, root).coefficients)) * root.mT
    )
    length = backend.column_lengths(rest)
    length = xp.where(length > 0, length, 1.0)  # In this unit, the squares stay in range.

    observed = None
    own_rows = rows[..., None, :, :]
    if block.coding.has_gaps:
        observed = dense(marks(block, "observed"))
        factors = own_factors(regress_on(block, rows, root), rows)
        own_rows = (
            xp.astype(factors @ xp.astype(own_rows, factors.dtype), rows.dtype) * observed.mT[..., None, :]
        )
    values, tested, nuisance = _flippable(rest / length, own_rows, n_null, observed, rotation)

    variance = pooling * backend.column_squares(values) + (prior / length) ** 2
    tested = tested * (values * xp.sqrt(divide_or_zero(1.0, between * variance)))[..., None, :, :]
    if nuisance is not None:
        nuisance = nuisance * (values * xp.sqrt(divide_or_zero(pooling, variance)))[..., None, :, :]
    gamma = between * pooling
    least = LEAST_UNEXPLAINED * epsilon(rows)
    if block.coding.has_gaps:
        nuisance = xp.concat([nuisance, tested * xp.sqrt(gamma)[..., None, :, :]], axis=-3)
        return Partial({"largest": resampled(signs, tested, nuisance, least)}, {})

    # With no gaps all features share gamma, so F rises with E / (1 - N), and is needed only at the top.
    ratio = resampled(signs, tested, nuisance, least)
    return Partial({"largest": ratio / xp.clip(1 + least - xp.max(gamma, axis=-1) * ratio, least, None)}, {})


def _residual_basis(data: DataMatrix, covariates: np.ndarray, root: Array) -> Array:
    """Return orthonormal rows that span the residuals, each near one sample, or a pair's difference.

    With many covariates the residuals depend strongly on each other. Flipped one by one, they partly fall
    back into the covariates' span, and the largest F comes out far too small.
    """
    from scipy.linalg import qr

    _, order = qr(covariates.T, mode="r", pivoting=True)
    chosen = np.sort(order[covariates.shape[1] :])
    projector = residual_projector(data.cohort.asarray(covariates) * data.xp.astype(root, data.dtype).mT)
    rows = data.backend.take_columns(projector, chosen).mT
    return inverse_root(rows @ rows.mT) @ rows


def family_wise(
    data: DataMatrix,
    effect: Effect,
    regressors: Regressors,
    has_gaps: bool,
    statistic: Array,
    denominator: Denominator,
    asked: Resampling,
) -> tuple[Array, Array]:
    """Return the adjusted p-value of each `statistic` (..., d), and the largest F of each sign pattern."""
    fixed = data.backend.stop_gradient
    rotates = effect.null.shape[1] > max(1, _HIGH_LEVERAGE * data.n_samples)
    signs = sign_patterns(data.degrees if rotates else data.n_samples, asked)
    way_out = "That does not limit pvalue or qvalue; pass n_resamples=0 to leave adjusted_pvalue out."
    warn_of_floor(signs, "adjusted_pvalue", way_out)
    data.cohort.require_memory((signs.number + data.n_features,), 16, "Use fewer resamples.")

    settings = {"n_null": data.model.n_terms, "center": data.model.has_intercept}
    shared = {"rows": fixed(regressors.rows), "root": fixed(regressors.root)}
    n_rows = regressors.rows.shape[-2]
    if rotates:
        shared["rotation"] = data.cohort.output(_residual_basis(data, effect.null, shared["root"]))
        n_rows = n_rows + data.n_samples if has_gaps else effect.columns.shape[1]
    sliced = {name: fixed(array) for name, array in denominator._asdict().items()}
    height = n_rows * resampling_height(data.like, data.n_samples)

    def largest_f(patterns: Array) -> Array:
        arrays = {**shared, "signs": data.cohort.output(patterns)}
        found = data.for_each_feature(
            _largest_f, settings, arrays, sliced, has_gaps, combine="maximum", height=height
        )
        return found["largest"]

    null = null_distribution(statistic[..., :1], signs, largest_f, _PATTERNS_PER_PASS, reads_data=True)
    return share_reaching(count_reaching(fixed(statistic), null), signs), null

"""Weighted least squares for each feature: its effects, and the two parts of its F statistic."""

from typing import NamedTuple

from hdlss_backends import Array, Block, Partial, backend_of, namespace
from hdlss_backends.operations import lengths, means, settled

from ...._host import is_small, on_host_if
from ...._linalg.systems import inverse_factors
from ...._linalg.vectors import diagonal, divide_or_zero, epsilon, orthonormal_rows, sqrt_or_zero, zero_unless
from ...._matrix import DataMatrix, Regression, less_fitted, regress
from ..question import Effect
from .weights import SampleWeights

# In roundings of a feature's total squares. It keeps F finite for a feature that is constant within groups.
LEAST_UNEXPLAINED = 16
_OUTSIDE = 1e-3  # of a contrast's size: what may be left of it outside the span that a feature's samples give


class Regressors(NamedTuple):
    """The design that all the features share, in the data's type."""

    rows: Array  # Q, (..., k, n): orthonormal and weighted. The nuisance comes first, and then the effect.
    root: Array  # w, (..., 1, n): the roots of the samples' weights.
    contrasts: Array  # (..., H, k): from a feature's coefficients on Q to the effects that are reported.


class Estimates(NamedTuple):
    """Each is (..., 1, d), or (..., H, d) for the effects. Rounding error is given as 0."""

    effect: Array
    error: Array  # The effect's standard error, over the spread.
    explained: Array  # The root of the effect's mean square.
    spread: Array  # The root of the residuals' mean square.
    between: Array  # The degrees of freedom of the effect.
    within: Array  # Those of the residuals.
    varies: Array
    level: Array  # The plain mean.
    counts: Array  # Of the samples that have the feature.


def _orthonormal(design: Array, readout: Array) -> tuple[Array, Array]:
    backend = backend_of(design)
    n_tested = readout.shape[-1]
    rows = orthonormal_rows(design)
    of_effect = readout @ backend.linalg("inv", design[..., -n_tested:, :] @ rows[..., -n_tested:, :].mT).mT
    zeros = backend.xp.zeros_like(of_effect[..., :1] * rows[..., None, :-n_tested, 0])
    return rows, backend.xp.concat([zeros, of_effect], axis=-1)


def regressors_for(data: DataMatrix, effect: Effect, weights: SampleWeights) -> Regressors:
    design = data.xp.concat([data.model.design, data.cohort.asarray(effect.columns.T)], axis=0) * weights.root
    rows, contrasts = on_host_if(is_small(design), _orthonormal, design, data.cohort.asarray(effect.readout))
    return Regressors(*map(data.cohort.output, (rows, weights.root, contrasts)))


def regress_on(block: Block, rows: Array, root: Array) -> Regression:
    """Regress on orthonormal rows. Gaps may leave a feature so little of one that only rounding hides it."""
    return regress(block, rows, rows * root, root, dependent=epsilon(rows))


def own_factors(fit: Regression, like: Array) -> Array:
    """Return M (..., width, k, k), with which M Q is orthonormal on the samples that each feature has."""
    return namespace(like).moveaxis(inverse_factors(fit.normal, epsilon(like)), -1, -3)


def _with_gaps(fit: Regression, contrasts: Array) -> tuple[Array, Array, Array, Array]:
    """Return each feature's coordinates (..., k, width) on its own orthonormal rows, and which exist.

    Then its effects and their standard errors, (..., H, width), which are NaN where the gaps hide them.
    """
    xp = namespace(contrasts)
    factors = own_factors(fit, contrasts)
    coordinates = factors @ fit.sums.mT[..., None]
    wanted = xp.astype(contrasts[..., None, :, :], factors.dtype)
    weights = wanted @ factors.mT  # The coordinates are independent, and have one variance.

    reached = weights @ factors @ xp.moveaxis(fit.normal, -1, -3)
    is_hidden = xp.max(xp.abs(reached - wanted), axis=-1) > _OUTSIDE * xp.max(xp.abs(wanted), axis=-1)
    effect = xp.where(is_hidden, xp.nan, (weights @ coordinates)[..., 0])
    error = xp.where(is_hidden, xp.nan, sqrt_or_zero(xp.sum(weights**2, axis=-1)))
    found = (coordinates[..., 0], diagonal(factors) > 0, effect, error)
    coordinates, exists, effect, error = (xp.astype(part.mT, contrasts.dtype) for part in found)
    return coordinates, exists, effect, error


def _estimate(
    block: Block, *, n_null: int, center: bool, resolution: float, rows: Array, root: Array, contrasts: Array
) -> Partial:
    """Regress each feature x on the orthonormal weighted `rows` Q, of which `n_null` are covariates.

    With the roots w of the weights, the coordinates are c = Q (w x). Then

        explained = |c after the first n_null| / sqrt(between)
        spread    = |w x - Q' c| / sqrt(within)
        effect    = contrasts c, whose standard error is `error` times the spread
    """
    backend = backend_of(rows)
    xp = backend.xp
    n_rows, n_samples = rows.shape[-2:]

    # The design holds a constant, so a feature's mean changes no residual. Without it, they keep their
    # digits.
    counts, level, _, centred = means(block)
    centred = settled(centred)
    fit = regress_on(centred, rows, root)
    unexplained = lengths(less_fitted(centred, rows / root, fit.coefficients), root)
    if not center:  # That constant is what is tested.
        fit = regress_on(block, rows, root)

    ones = xp.ones_like(unexplained)
    if block.coding.has_gaps:
        coordinates, exists, effect, error = _with_gaps(fit, contrasts)
        between = xp.sum(exists[..., n_null:, :], axis=-2, keepdims=True)
        within = counts - xp.sum(exists, axis=-2, keepdims=True)
    else:
        coordinates = fit.coefficients
        effect = contrasts @ coordinates
        error = xp.sqrt(xp.sum(contrasts**2, axis=-1, keepdims=True)) * ones
        between = (n_rows - n_null) * ones
        within = (n_samples - n_rows + (not center)) * ones
    explained = backend.column_lengths(coordinates[..., n_null:, :])

    # A feature varies if the covariates leave more of it than rounding would.
    total = backend.column_lengths(xp.concat([explained, unexplained], axis=-2))
    rounded = n_samples**0.5 * xp.abs(level) * float(center) + 4 * n_null * backend.column_lengths(
        coordinates
    )
    varies = total > resolution * rounded
    least = (LEAST_UNEXPLAINED * epsilon(rows)) ** 0.5 if center else epsilon(rows)
    unexplained = xp.maximum(unexplained, least * total)

    found = Estimates(
        effect=xp.where(varies | xp.isnan(effect), effect, 0.0),
        error=error,
        explained=zero_unless(varies, divide_or_zero(explained, xp.sqrt(between))),
        spread=zero_unless(varies, divide_or_zero(unexplained, xp.sqrt(within))),
        between=between,
        within=within,
        varies=varies,
        level=level,
        counts=counts * ones,
    )
    return Partial({}, found._asdict())


def estimate(data: DataMatrix, regressors: Regressors, has_gaps: bool) -> Estimates:
    """Regress every feature, in one pass."""
    settings = {
        "n_null": data.model.n_terms,
        "center": data.model.has_intercept,
        "resolution": data.cohort.resolution,
    }
    height = 8 * regressors.rows.shape[-2] ** 2 if has_gaps else 0
    found = data.for_each_feature(_estimate, settings, regressors._asdict(), has_gaps=has_gaps, height=height)
    return Estimates(**found)

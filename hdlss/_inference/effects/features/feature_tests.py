"""Which features an effect moves: weighted least squares for each, and sign flips for all together."""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, namespace, to_host

from ...._conditions import happens
from ...._docstrings import documented
from ...._errors import warn
from ...._host import fetch
from ...._linalg.moderation import moderate_stack
from ...._linalg.multiplicity import holm, qvalues
from ...._linalg.tails import log_f_tail
from ...._linalg.vectors import divide_or_zero, zero_unless
from ...._matrix import DataMatrix, analyse
from ...._matrix.reporting import for_test, remembered
from ...._options import MODEL, ModelOptions
from ...._types import Choice, Data, Moderate, Seed, Sheet
from ....warnings import FewSamplesWarning, HiddenFactorsWarning, InestimableWarning
from ...resampling import LEVEL, Resampling, read_resampling
from ..contrasts import CONTRAST, ask
from ..question import EFFECT, Effect, describe_effect, needs_for
from ..subjects import SUBJECTS, checked_blocks, read_subjects
from . import doubts as feature_doubts
from .family_wise import Denominator, family_wise
from .guards import GroupNoise, group_noise, has_uneven_groups, pooled_tail, rests_on_few, sample_of
from .hidden_factors import read_controls, with_hidden_factors
from .least_squares import Estimates, estimate, regressors_for
from .linear_maps import Tested, WeightedDesign, require_plain_problem
from .repeated import with_subjects
from .result import FeatureTestsResult
from .sampled import check_independence, some_features
from .weights import SampleWeights, weights_for

_FEW_DEGREES = 10  # below this, moderation gains much power
_MANY_FINDINGS = 50


class FeatureFit(NamedTuple):
    """The F tests of each feature. Each array is (..., 1, d), or (..., H, d) for the effects.

    After `_with_single_effects`, the statistic and its degrees of freedom have a row for each effect too.
    """

    effect: Array
    error: Array  # the effect's standard error
    statistic: Array
    between: Array  # the numerator's degrees of freedom; 0 for a feature that is not tested
    within: Array  # the denominator's
    mean: Array
    n_observed: Array | None = None  # It is None if every sample has every feature.
    is_hidden: Array | None = None  # Whether gaps hide the effect, or leave no residual; None with no gaps.


def _f_tests(
    data: DataMatrix, found: Estimates, weights: SampleWeights, moderate: Moderate
) -> tuple[FeatureFit, Denominator]:
    """Test each feature, with its variance shrunken toward a trend (True) or a constant ("flat")."""
    xp = data.xp
    spread = found.spread
    degrees = found.within
    pooling = divide_or_zero(1.0, degrees)
    prior = xp.zeros_like(degrees)
    if moderate:  # Smyth (2004)
        # With equal or given weights the prior is limma's own, so that the results are limma's too.
        is_cautious = data.options.estimates_weights
        spread, degrees, pooling, prior = moderate_stack(
            spread, degrees, found.level, moderate is True, is_cautious
        )

    # (F1) F is the effect's mean square over the variance. Estimated weights add their error to that of the
    # variance, so that 1 / df grows by the allowance.
    statistic = divide_or_zero(found.explained, spread) ** 2
    degrees = degrees / (1 + weights.allowance * degrees)

    is_testable = (found.between > 0) & (degrees > 0)
    between = zero_unless(found.varies & is_testable, found.between)
    error = xp.where(degrees > 0, found.error * zero_unless(found.varies, spread), xp.nan)
    is_hidden = ~is_testable if weights.has_gaps else None
    fit = FeatureFit(found.effect, error, statistic, between, degrees, found.level, found.counts, is_hidden)
    return fit, Denominator(between, pooling, prior)


def _with_single_effects(fit: FeatureFit) -> FeatureFit:
    """Add the test of each of several effects, so that a guard can mend those too."""
    xp = namespace(fit.statistic)
    if fit.effect.shape[-2] == 1:
        return fit
    t = divide_or_zero(zero_unless(fit.error > 0, fit.effect), zero_unless(fit.error > 0, fit.error))
    between = zero_unless(fit.error > 0, xp.ones_like(t))
    statistic = xp.concat([fit.statistic, t**2], axis=-2)
    return fit._replace(
        statistic=statistic,
        between=xp.concat([fit.between, between], axis=-2),
        within=xp.broadcast_to(fit.within, statistic.shape),
    )


def _with_group_noise(fit: FeatureFit, noise: GroupNoise, allowed: Array | float) -> FeatureFit:
    """Return the tests with the noise of the groups that each rests on, of which some is `allowed`."""
    xp = namespace(fit.within)
    inflation, allowance = (xp.astype(part, fit.within.dtype) for part in noise)
    allowance = xp.clip(allowance - allowed, 0.0, None)
    return fit._replace(
        statistic=fit.statistic / inflation,
        error=fit.error * inflation[..., -fit.error.shape[-2] :, :] ** 0.5,
        within=fit.within / (1 + allowance * fit.within),
    )


def _log_pvalues(fit: FeatureFit, shares_degrees: bool) -> Array:
    """Return the F law's natural logarithms (..., T, d). A feature that is not tested has 0."""
    xp = namespace(fit.statistic)
    statistic, between, within = fit.statistic, fit.between, fit.within
    is_tested = between > 0
    if shares_degrees:
        between, within = (xp.max(part, axis=-1, keepdims=True) for part in (between, within))
    between, within = (xp.where(part > 0, part, 1.0) for part in (between, within))
    return log_f_tail(zero_unless(is_tested, statistic), between, within)


def _warn_of_untested(data: DataMatrix, untested: Array) -> None:
    if happens(untested):
        columns = np.flatnonzero(to_host(untested).reshape(-1, data.n_features).any(axis=0)).tolist()
        warn(
            InestimableWarning,
            f"{len(columns):,} features cannot be tested, since their gaps hide the effect or leave no "
            f"residual: {data.features.describe(columns, 'column')}. They get NaN, and count in no "
            "adjustment. A feature that only one group has may matter all the same.",
        )


def _designs(effect: Effect, root: Array) -> dict[tuple[int, ...], WeightedDesign]:
    """Return the design of each problem of the stack, on the host. Without a stack, the key is ()."""
    roots = to_host(root).astype(float)[..., 0, :]
    return {
        problem: WeightedDesign(roots[problem], effect.null, effect.columns, effect.readout)
        for problem in np.ndindex(roots.shape[:-1])
    }


def _count_findings(fit: FeatureFit) -> int:
    xp = namespace(fit.statistic)
    adjusted = qvalues(xp.exp(_log_pvalues(fit, shares_degrees=True)[..., 0, :]), fit.between[..., 0, :] > 0)
    return int(xp.count_nonzero(adjusted <= LEVEL))


def _warn_if_absorbed(tested: FeatureFit, plain: FeatureFit) -> None:
    before = _count_findings(plain)
    after = _count_findings(tested)
    if before >= _MANY_FINDINGS and after < before / 2:
        warn(
            HiddenFactorsWarning,
            f"hidden_factors leaves {after:,} of {before:,} findings at q <= 0.05. Either the groups follow "
            "a batch, or a broad true effect was taken for one. Pass controls=, features that are known "
            "not to respond, to tell the two apart.",
        )


def _result(
    data: DataMatrix,
    effect: Effect,
    weights: SampleWeights,
    fit: FeatureFit,
    log_pvalues: Array,
    family: tuple[Array | None, Array | None],
) -> FeatureTestsResult:
    """`family` holds the family-wise p-values, and the null distribution that they come from."""
    xp = data.xp
    least = float(xp.finfo(data.cohort.input_type).smallest_normal)

    def reported(values: Array) -> Array:
        values = data.cohort.output(values)
        return values if fit.is_hidden is None else xp.where(fit.is_hidden[..., 0, :], xp.nan, values)

    if fit.is_hidden is not None:
        _warn_of_untested(data, fit.is_hidden)
    single = data.cohort.output(log_pvalues[..., 1:, :] / math.log(10)) if log_pvalues.shape[-2] > 1 else None
    log_pvalues = log_pvalues[..., 0, :]
    pvalues = xp.exp(log_pvalues)
    adjusted, null = family
    unknown = data.cohort.output(data.cohort.asarray(np.where(effect.hidden, np.nan, 0.0)[:, None]))
    n_observed = xp.full_like(fit.mean, data.n_samples) if fit.n_observed is None else fit.n_observed
    return FeatureTestsResult(
        effect=fit.effect + unknown,
        statistic=reported(fit.statistic[..., 0, :]),
        pvalue=reported(xp.clip(pvalues, least, 1.0)),
        qvalue=reported(xp.clip(qvalues(pvalues, fit.between[..., 0, :] > 0), least, 1.0)),
        adjusted_pvalue=None if adjusted is None else reported(xp.clip(adjusted, least, 1.0)),
        null_distribution=null,
        weights=data.cohort.among_all_samples(data.cohort.output(weights.root[..., 0, :] ** 2)),
        effect_names=effect.names,
        feature_names=data.features.shown,
        columns=effect.readings,
        standard_error=fit.error + unknown,
        log10_pvalue=reported(log_pvalues / math.log(10)),
        degrees_of_freedom=fit.within[..., 0, :],
        alleles=remembered(data).get("alleles"),
        mean=fit.mean[..., 0, :],
        n_observed=xp.astype(n_observed[..., 0, :], xp.int32),
        log10_single_pvalue=single,
    )


def _placed(data: DataMatrix, tested: Tested) -> FeatureFit:
    def place(part: np.ndarray) -> Array:
        return data.cohort.output(data.cohort.asarray(np.atleast_2d(part).astype(float)))

    fit = FeatureFit(*(None if part is None else place(part) for part in tested))
    return fit if fit.is_hidden is None else fit._replace(is_hidden=fit.is_hidden > 0)


def _result_with_holm(
    data: DataMatrix,
    effect: Effect,
    weights: SampleWeights,
    fit: FeatureFit,
    moderate: Moderate,
    asked: Resampling,
) -> FeatureTestsResult:
    """For tests whose residuals are not independent, so that their signs cannot be flipped."""
    fit = _with_single_effects(fit) if rests_on_few(effect) else fit
    logs = _log_pvalues(fit, shares_degrees=not weights.has_gaps)
    if rests_on_few(effect):
        sample = sample_of(data, regressors_for(data, effect, weights), weights.has_gaps)
        logs = pooled_tail(sample, effect, moderate or True).of(logs)
    adjusted = holm(data.xp.exp(logs[0, :]), fit.between[0, :] > 0) if asked.number else None
    return _result(data, effect, weights, fit, logs, (adjusted, None))


def _widened(adjusted: Array, plain_logs: Array, logs: Array) -> Array:
    """Raise family-wise p-values as far as the guards have raised the p-values, up to Bonferroni's."""
    xp = namespace(logs)
    flipped = xp.log(xp.astype(adjusted, logs.dtype))
    bonferroni = logs + math.log(logs.shape[-1])
    return xp.exp(xp.maximum(flipped, xp.minimum(flipped + logs - plain_logs, bonferroni)))


def _test_independent_samples(
    data: DataMatrix, effect: Effect, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    is_default = data.options.estimates_weights
    weights = weights_for(data, effect, estimates=is_default)
    check_independence(data, effect)
    degrees = data.degrees - effect.columns.shape[1]
    if not moderate and degrees < _FEW_DEGREES:
        warn(
            FewSamplesWarning,
            f"With {degrees} residual degrees of freedom, each feature's own variance is so rough that "
            "much power is lost. Pass moderate=True.",
        )
    regressors = regressors_for(data, effect, weights)
    plain, denominator = _f_tests(data, estimate(data, regressors, weights.has_gaps), weights, moderate)

    # Equal or given weights ask for the classical test, as limma gives it.
    is_guarded = is_default and (has_uneven_groups(effect) or rests_on_few(effect))
    fit = _with_single_effects(plain) if is_guarded else plain
    logs = plain_logs = _log_pvalues(fit, shares_degrees=not weights.has_gaps)
    if is_guarded:
        sample = sample_of(data, regressors, weights.has_gaps)
        if has_uneven_groups(effect):
            fit = _with_group_noise(fit, group_noise(sample, effect), weights.allowance)
            logs = _log_pvalues(fit, shares_degrees=not weights.has_gaps)
        if rests_on_few(effect):
            logs = data.xp.maximum(logs, pooled_tail(sample, effect, moderate).of(plain_logs))

    adjusted = null = None
    if asked.number:
        statistic = plain.statistic[..., 0, :]
        adjusted, null = family_wise(
            data, effect, regressors, weights.has_gaps, statistic, denominator, asked
        )
        adjusted = _widened(adjusted, plain_logs[..., 0, :], logs[..., 0, :]) if is_guarded else adjusted
    result = _result(data, effect, weights, fit, logs, (adjusted, null))
    if not is_default and data.backend.readable(logs):
        _warn_of_doubts(data, effect, weights, result.qvalue)
    return result


def _warn_of_doubts(data: DataMatrix, effect: Effect, weights: SampleWeights, adjusted: Array) -> None:
    values, root = fetch(some_features(data), weights.root)
    for problem, design in _designs(effect, root).items():
        residuals = feature_doubts.unit_residuals(values[problem].astype(float), design)
        feature_doubts.warn_of_unequal_noise(residuals, "Pass weights='auto'.")
        findings = np.flatnonzero(to_host(adjusted[(*problem, ...)] <= LEVEL))
        feature_doubts.warn_of_outlying_findings(data, problem, design, findings)


def _test_with_subjects(
    data: DataMatrix, effect: Effect, subjects: Sheet, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    weights = weights_for(data, effect, estimates=False)
    require_plain_problem(data, "subjects")
    design = _designs(effect, weights.root)[()]
    codes = checked_blocks(read_subjects(data.cohort, subjects) or [], effect.null, effect.columns)
    fit = _placed(data, with_subjects(data, codes, design, moderate != "flat", weights.has_gaps))
    return _result_with_holm(data, effect, weights, fit, moderate, asked)


def _test_beside_hidden_factors(
    data: DataMatrix, effect: Effect, controls: Choice, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    weights = weights_for(data, effect, estimates=False)
    require_plain_problem(data, "hidden_factors")
    if weights.has_gaps:
        raise ValueError(
            "hidden_factors cannot test features with gaps. Drop those features, or use hdlss.manova."
        )
    check_independence(data, effect)
    design = _designs(effect, weights.root)[()]
    is_control = None if controls is None else read_controls(data, controls)
    fit = _placed(data, with_hidden_factors(data, is_control, design, trend=moderate != "flat"))
    if controls is None:
        plain = estimate(data, regressors_for(data, effect, weights), has_gaps=False)
        _warn_if_absorbed(fit, _f_tests(data, plain, weights, moderate or True)[0])
    return _result_with_holm(data, effect, weights, fit, moderate, asked)


@documented(EFFECT, SUBJECTS, CONTRAST, weights="auto")
def feature_tests(
    X: Data,
    effect: Sheet,
    *,
    moderate: Moderate = False,
    subjects: Sheet = None,
    contrast: Any = None,
    hidden_factors: bool = False,
    controls: Choice = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    **options: Unpack[ModelOptions],
) -> FeatureTestsResult:
    """Test an effect in each feature, given the covariates, with adjustments for the number of features.

    A feature with gaps is tested on the samples that have it.

    Args:
        moderate: Whether to shrink each variance toward a trend in the features' means, as limma does.
            `"flat"` shrinks toward one value. `subjects` and `hidden_factors` always moderate.
        hidden_factors: Whether to remove what the features share beside the design, such as an unrecorded
            batch. It takes an effect that moves most features for such a batch.
        controls: Features that are known not to respond, as names, positions or a mask. The hidden factors
            are then estimated from those alone.
        n_resamples: The number of random sign patterns; 0 leaves the family-wise p-values out.
        weights: `"auto"` weighs the samples by their estimated noise, and allows for a small group that is
            noisy or skewed. None gives the classical test with equal weights, as limma does, and an array
            that with precisions, of which 0 drops a sample.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> result = hdlss.feature_tests(data.X, data.y, n_resamples=99, feature_names=data.feature_names)
        >>> print(result.top_features(2))
        ['38319_at', '38147_at']

    References:
        Benjamini and Hochberg (1995), Journal of the Royal Statistical Society B 57,
        doi:10.1111/j.2517-6161.1995.tb02031.x.
        Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3,
        doi:10.2202/1544-6115.1027.
    """
    if moderate not in (True, False, "flat"):
        raise ValueError(f"moderate must be True, False or 'flat', not {moderate!r}.")
    if hidden_factors not in (True, False):
        raise TypeError(
            f"hidden_factors must be True or False, with no number to choose, not {hidden_factors!r}."
        )
    hidden_factors = hidden_factors or controls is not None
    if hidden_factors and subjects is not None:
        raise ValueError(
            "hidden_factors cannot be combined with subjects. Test the means of each subject's samples."
        )
    moderate = moderate if moderate == "flat" else bool(moderate)

    def test(data: DataMatrix) -> FeatureTestsResult:
        asked = read_resampling(data.cohort, n_resamples, rng, optional=True)
        data, question = ask(data, effect, contrast)
        described = describe_effect(data.cohort, question._replace(fewest_residuals=1 if moderate else 2))
        data = for_test(data, described.null, described.columns)
        if subjects is not None:
            return _test_with_subjects(data, described, subjects, moderate, asked)
        if hidden_factors:
            return _test_beside_hidden_factors(data, described, controls, moderate, asked)
        return _test_independent_samples(data, described, moderate, asked)

    return analyse(X, options, needs_for(effect, MODEL), test)

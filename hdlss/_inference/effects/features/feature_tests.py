"""Which features an effect moves: weighted least squares for each, and sign flips for all together."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, to_host

from ...._conditions import happens
from ...._docstrings import documented
from ...._errors import warn
from ...._host import fetch, in_numpy
from ...._linalg.moderation import moderate_stack
from ...._linalg.multiplicity import f_pvalues, holm
from ...._linalg.vectors import divide_or_zero, zero_unless
from ...._matrix import DataMatrix, opened
from ...._matrix.reporting import check_test, remembered
from ...._options import MODEL, ModelOptions
from ...._types import Choice, Data, Moderate, Seed, Sheet
from ....warnings import FewSamplesWarning, HiddenFactorsWarning, InestimableWarning
from ...resampling import LEVEL, Resampling, read_resampling
from ..contrasts import CONTRAST, ask
from ..question import EFFECT, Effect, describe_effect, needs_for
from ..small_designs import warn_if_outnumbered, warn_of_group_of_two
from ..subjects import SUBJECTS, checked_blocks, read_subjects
from ..units import Samples, Subjects
from . import doubts as feature_doubts
from .family_wise import Denominator, family_wise
from .hidden_factors import read_controls, with_hidden_factors
from .least_squares import Estimates, estimate, regressors_for
from .linear_maps import Tested, WeightedDesign, require_plain_problem
from .repeated import with_subjects
from .result import FeatureTestsResult
from .weights import SampleWeights, weights_for

_FEW_DEGREES = 10  # below this, moderation gains much power
_MANY_FINDINGS = 50


class FeatureFit(NamedTuple):
    """The F test of each feature. Each array is (..., 1, d), or (..., H, d) for the effects."""

    effect: Array
    error: Array  # the effect's standard error
    statistic: Array
    between: Array  # the numerator's degrees of freedom; 0 for a feature that is not tested
    within: Array  # the denominator's
    mean: Array
    n_observed: Array | None = None  # It is None if every sample has every feature.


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
        rows = data.backend.stop_gradient(xp.concat([spread, degrees, found.level, degrees], axis=-2))
        # With equal or given weights the prior is limma's own, so that the results are limma's too.
        shrink = functools.partial(
            moderate_stack, trend=moderate is True, cautious=data.options.estimates_weights
        )
        rows = in_numpy(shrink, rows)
        spread, degrees, pooling, prior = (rows[..., row : row + 1, :] for row in range(4))

    # F is the effect's mean square over the variance. Estimated weights add their error to that of the
    # variance, so that 1 / df grows by the allowance.
    statistic = divide_or_zero(found.explained, spread) ** 2
    degrees = degrees / (1 + weights.allowance * degrees)

    is_testable = (found.between > 0) & (degrees > 0)
    if weights.has_gaps:
        _warn_of_untested(data, ~is_testable)
    between = zero_unless(found.varies & is_testable, found.between)
    error = xp.where(degrees > 0, found.error * zero_unless(found.varies, spread), xp.nan)
    fit = FeatureFit(found.effect, error, statistic, between, degrees, found.level, found.counts)
    return fit, Denominator(between, pooling, prior)


def _warn_of_untested(data: DataMatrix, untested: Array) -> None:
    if happens(untested):
        columns = np.flatnonzero(to_host(untested).reshape(-1, data.n_features).any(axis=0)).tolist()
        warn(
            InestimableWarning,
            f"{len(columns):,} features cannot be tested, since their gaps hide the effect or leave no "
            f"residual: {data.features.describe(columns, 'column')}. They get p = 1, and count in no "
            "adjustment. A feature that only one group has may matter all the same.",
        )


def _designs(effect: Effect, root: Array) -> dict[tuple[int, ...], WeightedDesign]:
    """Return the design of each problem of the stack, on the host. Without a stack, the key is ()."""
    roots = to_host(root).astype(float)[..., 0, :]
    return {
        problem: WeightedDesign(roots[problem], effect.null, effect.columns, effect.readout)
        for problem in np.ndindex(roots.shape[:-1])
    }


def _count_findings(tested: Tested | FeatureFit) -> int:
    rows = [to_host(part).reshape(-1) for part in (tested.statistic, tested.between, tested.within)]
    return int(np.sum(f_pvalues(np.array(rows, float))[1] <= LEVEL))


def _warn_if_absorbed(tested: Tested, plain: FeatureFit) -> None:
    before = _count_findings(plain)
    after = _count_findings(tested)
    if before >= _MANY_FINDINGS and after < before / 2:
        warn(
            HiddenFactorsWarning,
            f"hidden_factors leaves {after:,} of {before:,} findings at q <= 0.05. Either the groups follow "
            "a batch, or a broad true effect was taken for one. Pass controls=, features that are known "
            "not to respond, to tell the two apart.",
        )


def _result(data: DataMatrix, effect: Effect, weights: SampleWeights, fit: FeatureFit) -> FeatureTestsResult:
    """Turn F into p-values and q-values. The family-wise p-values are left for the caller to add."""
    xp = data.xp
    tails = in_numpy(f_pvalues, xp.concat([fit.statistic, fit.between, fit.within], axis=-2))
    least = float(xp.finfo(tails.dtype).smallest_normal)
    unknown = data.cohort.output(data.cohort.asarray(np.where(effect.hidden, np.nan, 0.0)[:, None]))
    n_observed = xp.full_like(fit.mean, data.n_samples) if fit.n_observed is None else fit.n_observed
    return FeatureTestsResult(
        effect=fit.effect + unknown,
        statistic=fit.statistic[..., 0, :],
        pvalue=xp.clip(tails[..., 0, :], least, 1.0),
        qvalue=xp.clip(tails[..., 1, :], least, 1.0),
        adjusted_pvalue=None,
        null_distribution=None,
        weights=data.cohort.among_all_samples(data.cohort.output(weights.root[..., 0, :] ** 2)),
        effect_names=effect.names,
        feature_names=data.features.shown,
        columns=effect.readings,
        standard_error=fit.error + unknown,
        log10_pvalue=tails[..., 2, :],
        degrees_of_freedom=fit.within[..., 0, :],
        alleles=remembered(data).get("alleles"),
        mean=fit.mean[..., 0, :],
        n_observed=xp.astype(n_observed[..., 0, :], xp.int32),
    )


def _result_with_holm(
    data: DataMatrix, effect: Effect, weights: SampleWeights, tested: Tested, asked: Resampling
) -> FeatureTestsResult:
    """For tests whose residuals are not independent, so that their signs cannot be flipped."""
    fit = FeatureFit(
        *(data.cohort.output(data.cohort.asarray(np.atleast_2d(part).astype(float))) for part in tested)
    )
    result = _result(data, effect, weights, fit)
    if not asked.number:
        return result
    adjust = functools.partial(holm, tested=tested.between > 0)
    return replace(result, adjusted_pvalue=in_numpy(adjust, result.pvalue))


def _test_independent_samples(
    data: DataMatrix, effect: Effect, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    weights = weights_for(data, effect, estimates=data.options.estimates_weights)
    degrees = data.degrees - effect.columns.shape[1]
    if not moderate and degrees < _FEW_DEGREES:
        warn(
            FewSamplesWarning,
            f"With {degrees} residual degrees of freedom, each feature's own variance is so rough that "
            "much power is lost. Pass moderate=True.",
        )
    regressors = regressors_for(data, effect, weights)
    fit, denominator = _f_tests(data, estimate(data, regressors, weights.has_gaps), weights, moderate)
    result = _result(data, effect, weights, fit)
    if data.backend.readable(result.qvalue):
        _warn_of_doubts(data, effect, weights, result.qvalue, bool(moderate))
    if not asked.number:
        return result
    adjusted, null = family_wise(
        data, effect, regressors, weights.has_gaps, result.statistic, denominator, asked
    )
    return replace(result, adjusted_pvalue=adjusted, null_distribution=null)


def _warn_of_doubts(
    data: DataMatrix, effect: Effect, weights: SampleWeights, qvalues: Array, is_moderated: bool
) -> None:
    samples = Samples(data.n_samples)
    values, root, qvalues = fetch(feature_doubts.some_features(data), weights.root, qvalues)
    values = values.astype(float)
    is_found = qvalues <= LEVEL
    advice = "Pass weights='auto'."
    if data.options.estimates_weights:
        feature_doubts.warn_if_trajectory(data, values)
        advice = "The features are too few to estimate weights from. Pass weights, or use hdlss.manova."
    if data.model.root is None:
        warn_if_outnumbered(effect.labels, samples, data.n_features)
    for problem, design in _designs(effect, root).items():
        residuals = feature_doubts.unit_residuals(values[problem], design)
        feature_doubts.warn_of_unequal_noise(residuals, advice)
        if is_moderated:
            warn_of_group_of_two(
                effect, samples, functools.partial(feature_doubts.effective_features, residuals)
            )
        findings = is_found[problem]
        feature_doubts.warn_of_outlying_findings(
            data, problem, design, None, findings, np.zeros_like(findings)
        )


def _test_with_subjects(
    data: DataMatrix, effect: Effect, subjects: Sheet, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    weights = weights_for(data, effect, estimates=False)
    require_plain_problem(data, "subjects", weights.has_gaps)
    design = _designs(effect, weights.root)[()]
    codes = checked_blocks(read_subjects(data.cohort, subjects) or [], effect.null, effect.columns)
    warn_of_group_of_two(effect, Subjects(codes), lambda: data.n_features)
    tested = with_subjects(data, codes, design, trend=moderate != "flat")
    return _result_with_holm(data, effect, weights, tested, asked)


def _test_beside_hidden_factors(
    data: DataMatrix, effect: Effect, controls: Choice, moderate: Moderate, asked: Resampling
) -> FeatureTestsResult:
    weights = weights_for(data, effect, estimates=False)
    require_plain_problem(data, "hidden_factors", weights.has_gaps)
    design = _designs(effect, weights.root)[()]
    is_control = None if controls is None else read_controls(data, controls)
    tested, maps = with_hidden_factors(data, is_control, design, trend=moderate != "flat")
    if controls is None:
        plain = estimate(data, regressors_for(data, effect, weights), has_gaps=False)
        _warn_if_absorbed(tested, _f_tests(data, plain, weights, moderate or True)[0])

    result = _result_with_holm(data, effect, weights, tested, asked)
    is_found = to_host(result.qvalue) <= LEVEL
    is_certain = np.zeros_like(is_found)
    if result.adjusted_pvalue is not None:
        is_certain = to_host(result.adjusted_pvalue) <= LEVEL
    feature_doubts.warn_of_outlying_findings(data, (), design, maps, is_found, is_certain)
    return result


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
        weights: `"auto"` weighs the samples by their estimated noise, without which unequal noise gives many
            false findings; `subjects` and `hidden_factors` replace it. None gives equal weights, and an array
            precisions, of which 0 drops a sample.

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
    with opened(X, options, needs_for(effect, MODEL)) as data:
        asked = read_resampling(data.cohort, n_resamples, rng, optional=True)
        data, question = ask(data, effect, contrast)
        described = describe_effect(data.cohort, question)
        check_test(data, described.null, described.columns)
        if subjects is not None:
            return _test_with_subjects(data, described, subjects, moderate, asked)
        if hidden_factors:
            return _test_beside_hidden_factors(data, described, controls, moderate, asked)
        return _test_independent_samples(data, described, moderate, asked)

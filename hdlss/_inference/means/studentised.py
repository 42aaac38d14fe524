"""Tests that studentise each feature, and so read the data again for the permutations."""

import functools
import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, dense, is_array, namespace, spans
from hdlss_backends.operations import resampled, resampling_height

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import warn
from ..._labels.columns import in_feature_order
from ..._linalg.vectors import demean, divide_or_zero, epsilon, sqrt_or_zero
from ..._matrix import CentredMatrix, Needs, check_same_place, opened, read
from ..._options import READING, ReadingOptions
from ..._types import Data, Seed, Sheet, TestMethod
from ...warnings import ApproximationWarning
from ..assumptions import can_check, check_exchangeable
from ..resampling import LEVEL
from .groups import Groups, members, times
from .permutation import (
    RESAMPLING,
    MeanTestResult,
    TestPlan,
    asymptotic_result,
    permutation_result,
    plan_test,
)

_PRECISION = """
    precision: A d x d inverse covariance, by which each sample is multiplied before each feature
        is divided by its pooled variance. The default is the identity.
"""
_FEWEST_PER_PASS, _INDICATORS = 1024, 2**21  # the fewest assignments, and entries for one pass
_CACHED_ENTRIES, _DEVICE_ENTRIES = 2**17, 2**27

Sizes = tuple[int, ...]
Statistic = Callable[[Array], Array]  # from indicators (groups, P, n) to values (..., P)
Formula = Callable[[Array, Sizes], Statistic]


def _pair_forms(sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return k - 1 contrasts z of the groups' sums, and weights w.

    The squares between the groups are the sum of z^2. The sum of w z^2 is that over all pairs of groups of
    n_a n_b / (n_a + n_b) times the squared difference of their means.
    """
    n = np.array(sizes, float)
    of_pairs = np.outer(n, n) / (n[:, None] + n)
    form = (np.diag(of_pairs.sum(axis=1)) - of_pairs) / np.sqrt(np.outer(n, n))
    weights, axes = np.linalg.eigh(form)
    return axes[:, 1:].T / np.sqrt(n), weights[1:]


def _cai_xia(columns: Array, sizes: Sizes) -> Statistic:
    """Return the largest, over the features, of (n - g) sum(weights z^2) / (1 - sum(z^2)), for g groups.

    Each centred feature has length one, and z are its coordinates between the groups, from `_pair_forms`. So
    the divisor is its sum of squares within the groups.
    """
    backend = backend_of(columns)
    xp = backend.xp
    contrasts, weights = _pair_forms(sizes)
    contrasts, sums = (
        backend.asarray(a, columns, columns.dtype) for a in (contrasts, np.array([weights, weights**0]))
    )

    def statistic(indicators: Array) -> Array:
        rows = contrasts @ xp.reshape(indicators, (len(sizes), -1))
        z = times(xp.reshape(rows, (-1, *indicators.shape[1:])), columns)
        both = xp.reshape(sums @ xp.reshape(z * z, (*z.shape[:-2], -1)), (*z.shape[:-3], 2, *z.shape[-2:]))
        # The floor keeps the features that are constant within groups finite.
        within = xp.clip(1 - both[..., 1, :, :], 8 * epsilon(columns), None)
        return (sum(sizes) - len(sizes)) * xp.max(both[..., 0, :, :] / within, axis=-1)

    return statistic


def _feng(columns: Array, sizes: Sizes) -> Statistic:
    """The distance and the variance are both linear in the first group's squared sum and sum of squares."""
    xp = namespace(columns)
    n_first, n_second = sizes
    squares = columns**2
    others = (
        xp.sum(squares, axis=-2, keepdims=True) / n_first - squares
    )  # the first group's give the second's

    def weighing(first: float, second: float) -> tuple[Array, float]:
        """For a sum of the groups' variances: what the first group adds up, and the squared sum's factor."""
        first = first / (n_first - 1)
        second = second / (n_second - 1)
        return first * squares + second * others, -first / n_first - second / n_second

    bias, of_bias = weighing(-1 / n_first, -1 / n_second)
    spread, of_spread = weighing(1, n_first / n_second)
    of_distance = (1 / n_first + 1 / n_second) ** 2 + of_bias
    scaled = columns * math.sqrt(of_distance)
    floor = 16 * epsilon(columns) / (sum(sizes) - 1)

    def statistic(indicators: Array) -> Array:
        members = indicators[0, ...]
        distance = (indicators[0, ...] @ scaled) ** 2
        variance = xp.clip(members @ spread + of_spread / of_distance * distance, floor, None)
        return xp.sum((distance + members @ bias) / variance, axis=-1)

    return statistic


def _unit_columns(block: Block) -> Array:
    columns = demean(dense(block).mT).mT  # The stored means are rounded.
    return columns * divide_or_zero(1.0, sqrt_or_zero(backend_of(columns).column_squares(columns)))


def _largest_sum(block: Block, *, first_group: Array) -> Partial:
    return Partial({"square": resampled(first_group, _unit_columns(block)[..., None, :, :], None, 0.0)}, {})


def _largest_t(data: CentredMatrix, groups: Groups, assignments: Array) -> Array:
    """Return the largest t^2 of two groups. On centred columns of unit length, it rises with one's sum."""
    xp = data.xp
    n_first, n_second = groups.sizes
    shared = {"first_group": xp.astype(assignments == 0, data.dtype)}
    height = resampling_height(data.like, data.n_samples)
    square = data.for_each_centred(_largest_sum, shared, combine="maximum", height=height)["square"]
    between = square * (1 / n_first + 1 / n_second)
    return (data.n_samples - 2) * between / xp.clip(1 - between, 8 * epsilon(square), None)


def _in_pieces(block: Block, *, formula: Formula, indicators: Array, sizes: Sizes, entries: int) -> Partial:
    """Prepare a block once, and take a few assignments at a time, so that an array has about `entries`."""
    columns = _unit_columns(block)
    xp = namespace(columns)
    per_assignment = len(sizes) * math.prod(columns.shape[:-2]) * columns.shape[-1]
    at_once = max(sum(sizes) // len(sizes), entries // per_assignment)
    # Stacked as rows, so that the groups' axis is not taken for an axis of the stack.
    stacked = xp.reshape(indicators, (len(sizes), -1, sum(sizes)))
    statistic = formula(columns, sizes)
    pieces = [statistic(stacked[:, span, :]) for span in spans(stacked.shape[1], at_once)]
    return Partial({"statistic": xp.concat(pieces, axis=-1)}, {})


def _evaluate(
    data: CentredMatrix, groups: Groups, formula: Formula, combine: str, assignments: Array
) -> Array:
    indicators = data.xp.reshape(members(assignments, groups.count, data.unit), (-1, data.n_samples))
    entries = _CACHED_ENTRIES
    height = 0
    if data.backend.on_accelerator(data.like):
        height = 2 * data.n_samples
        entries = data.backend.affordable(_DEVICE_ENTRIES, data.like)
    elif not data.cohort.readable:  # A compiler may hold all the pieces of a block at once, so it gets one.
        height = max(indicators.shape[0], 4 * data.n_samples)
        entries = _DEVICE_ENTRIES
    options = {"formula": formula, "sizes": groups.sizes, "entries": entries}
    found = data.for_each_centred(
        _in_pieces, {"indicators": indicators}, options=options, combine=combine, height=height
    )
    return found["statistic"]


def _per_pass(data: CentredMatrix, groups: Groups) -> int:
    """As many permutations as have indicators of modest size."""
    return min(max(_INDICATORS // (data.n_samples * groups.count), _FEWEST_PER_PASS), 16 * _FEWEST_PER_PASS)


def _warn_if_limit_is_liberal(data: CentredMatrix) -> None:
    """The limit takes each t for normal, and the largest of many lies far out, where that is least true."""
    from scipy.special import fdtrc

    log_features = math.log(data.n_features)
    expected = -math.log1p(-LEVEL)  # the number of features beyond the limit's critical value
    critical = 2 * log_features - math.log(log_features) - 2 * math.log(expected * math.sqrt(math.pi))
    level = -math.expm1(-data.n_features * fdtrc(1, data.n_samples - 2, critical))
    if level > 1.5 * LEVEL:
        warn(
            ApproximationWarning,
            f"With {data.n_samples} samples and {data.n_features:,} independent features, the extreme-value "
            f"limit rejects {level:.0%} of true null hypotheses at 5 %. Use method='permutation'.",
        )


def _maximum_result(data: CentredMatrix, groups: Groups, plan: TestPlan) -> MeanTestResult:
    """Test the largest statistic M of d features by permutation, or by its limit:

    p = 1 - exp(-exp(-(M - 2 ln d + ln ln d) / 2) / sqrt(pi))
    """
    xp = data.xp
    statistic = functools.partial(_evaluate, data, groups, _cai_xia, "maximum")
    if groups.count == 2:
        statistic = functools.partial(_largest_t, data, groups)
    if not plan.asymptotic:
        # The squares within the groups are a difference, whose rounding a large statistic magnifies.
        def spread(observed: Array) -> Array:
            return observed * xp.clip(observed / data.degrees, None, 0.01 / epsilon(observed) ** 0.75)

        return permutation_result(data, groups, plan, statistic, _per_pass(data, groups), spread)
    check_exchangeable(data, groups.codes, plan.strata)
    if happens(data.n_varying < 2):
        raise ValueError("The extreme-value limit needs many features that vary; use method='permutation'.")
    if data.cohort.readable:
        _warn_if_limit_is_liberal(data)
    observed = statistic(groups.observed())[..., 0]
    log_features = xp.log(data.n_varying[..., 0])
    expected = xp.exp(-(observed - 2 * log_features + xp.log(log_features)) / 2) / math.sqrt(math.pi)
    return asymptotic_result(data, observed, -xp.expm1(-expected))


def _times_precision(data: CentredMatrix, precision: Any) -> Array:
    if not is_array(precision) or isinstance(precision, np.ndarray):
        precision = data.cohort.asarray(
            in_feature_order(precision, data.features, data.n_features, "precision", (0, -1))
        )
    check_same_place("precision", precision, data.like)
    if tuple(precision.shape) != (data.n_features,) * 2 or happens(~data.xp.isfinite(precision)):
        raise ValueError(f"precision must be a finite {data.n_features} x {data.n_features} matrix.")
    data.cohort.require_memory((data.n_samples, data.n_features), 3, "Leave precision out.")
    return data.project(data.xp.astype(precision, data.dtype, copy=False)).mT


def _maximum_test(
    X: Data,
    groups: Sheet,
    test: str,
    resampling: tuple[Any, ...],
    precision: Any,
    options: ReadingOptions,
) -> MeanTestResult:
    with opened(
        X, options, Needs(READING, variances=True, studentized=precision is None, gaps="filled")
    ) as data:
        labels = Groups(data, groups, test, smallest=2, only_two=test == "cai_liu_xia_test")
        method, n_resamples, rng, strata = resampling
        plan = plan_test(labels, method, n_resamples, rng, strata, has_limit=labels.count == 2)
        data = read(data, gram=can_check(data))
        if precision is None:
            return _maximum_result(data, labels, plan)
        transformed = _times_precision(data, precision)
    with opened(
        transformed,
        {name: options[name] for name in ("assume", "progress") if name in options},
        Needs(variances=True, studentized=True),
    ) as data:
        return _maximum_result(read(data, gram=can_check(data)), labels, plan)


@documented(RESAMPLING, _PRECISION)
def cai_xia_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    precision: Array | None = None,
    **options: Unpack[ReadingOptions],
) -> MeanTestResult:
    """Test equal means of any number of groups by the feature that differs most (Cai and Xia 2014).

    It suits a few large differences, and ignores the features' units. The asymptotic form is for two
    groups.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.cai_xia_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.003

    References:
        Cai and Xia (2014), Journal of Multivariate Analysis 131, 174-196.
    """
    return _maximum_test(X, groups, "cai_xia_test", (method, n_resamples, rng, strata), precision, options)


@documented(RESAMPLING, _PRECISION)
def cai_liu_xia_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    precision: Array | None = None,
    **options: Unpack[ReadingOptions],
) -> MeanTestResult:
    """Test equal means of two groups by the feature that differs most (Cai, Liu and Xia 2014).

    This is `cai_xia_test` for two groups.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.cai_liu_xia_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.003

    References:
        Cai, Liu and Xia (2014), Journal of the Royal Statistical Society B 76, doi:10.1111/rssb.12034.
    """
    return _maximum_test(
        X, groups, "cai_liu_xia_test", (method, n_resamples, rng, strata), precision, options
    )


@documented(RESAMPLING)
def feng_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ReadingOptions],
) -> MeanTestResult:
    """Test equal means of two groups by a sum of studentised differences (Feng, Zou, Wang and Zhu 2015).

    It ignores the features' units. By permutation only.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.feng_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Feng, Zou, Wang and Zhu (2015), Statistica Sinica 25, doi:10.5705/ss.2014.048.
    """
    with opened(X, options, Needs(READING, studentized=True, gaps="filled")) as data:
        labels = Groups(data, groups, "feng_test", smallest=2, only_two=True)
        plan = plan_test(labels, method, n_resamples, rng, strata, has_limit=False)
        data = read(data, gram=can_check(data))
        statistic = functools.partial(_evaluate, data, labels, _feng, "add")
        spread = math.sqrt(data.n_features) / data.n_samples
        return permutation_result(data, labels, plan, statistic, _per_pass(data, labels), lambda _: spread)

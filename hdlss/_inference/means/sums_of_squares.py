"""Tests built on the squared distance between group means, which need only the Gram matrix."""

from collections.abc import Callable
from typing import Unpack

from hdlss_backends import Array

from ..._docstrings import documented
from ..._host import in_numpy
from ..._linalg.limit_laws import normal_tail
from ..._linalg.vectors import demean, diagonal, epsilon, identity, zero_unless
from ..._matrix import CentredMatrix, Needs, opened, read
from ..._options import SCALING, ScalingOptions
from ..._types import Data, Seed, Sheet, TestMethod
from ..assumptions import check_exchangeable
from .groups import Groups, inner_products, members, times
from .permutation import (
    RESAMPLING,
    MeanTestResult,
    Statistic,
    TestPlan,
    asymptotic_result,
    permutation_result,
    plan_test,
)


def _levelled_gram(data: CentredMatrix) -> tuple[Array, Callable[[Array, Array], Array]]:
    """The Gram matrix less its mean eigenvalue, and a safe way to divide a distance by its standard error.

    The statistics ignore that shift, and in wide data it would otherwise cancel most of their digits.
    """
    xp = data.xp
    gram = data.gram()
    level = xp.sum(diagonal(gram), axis=-1)[..., None, None] / (data.n_samples - 1)
    gram = gram - level * demean(identity(data.n_samples, gram))
    floor = epsilon(gram) * (xp.mean(gram**2, axis=(-2, -1))[..., None] + epsilon(gram) ** 0.5)

    def studentized(distance: Array, variance: Array) -> Array:
        # The variance can vanish, and would then magnify a distance that is only rounding.
        return zero_unless(xp.abs(distance) > 4 * epsilon(gram), distance) / xp.sqrt(
            xp.maximum(variance, floor)
        )

    return gram, studentized


def _schott(data: CentredMatrix, groups: Groups) -> Statistic:
    """With the sums of squares H between the groups and E within them, on h and e degrees of freedom:

    T = (tr H / h - tr E / e) / sqrt(2 a (n - 1) / (h e))
    a = (tr E^2 - (tr E)^2 / e) / ((e + 2) (e - 1))
    """
    xp = data.xp
    gram, studentized = _levelled_gram(data)
    between_degrees = groups.count - 1
    degrees = data.n_samples - groups.count
    total_squares = xp.sum(gram**2, axis=(-2, -1))[..., None]

    def statistic(assignments: Array) -> Array:
        contrasts = groups.contrasts(assignments)
        images = times(contrasts, gram)
        between = inner_products(images, contrasts)
        between_trace = xp.sum(diagonal(between), axis=-1)
        within_trace = -between_trace  # the levelled matrix has no trace
        within_squares = (
            total_squares - 2 * xp.sum(xp.vecdot(images, images), axis=-2) + xp.sum(between**2, axis=(-2, -1))
        )
        spread = (within_squares - within_trace**2 / degrees) / ((degrees + 2) * (degrees - 1))
        variance = 2 * spread * (data.n_samples - 1) / (between_degrees * degrees)
        return studentized(between_trace / between_degrees - within_trace / degrees, variance)

    return statistic


def _chen_qin(data: CentredMatrix, groups: Groups) -> Statistic:
    """With the groups' means m, covariances S and sizes n:

        T        = |m_1 - m_2|^2 - tr S_1 / n_1 - tr S_2 / n_2
        variance = 4 tr(S_1 S_2) / (n_1 n_2) + the sum over the groups of 2 U / (n (n - 1))

    U is the unbiased tr(Sigma^2). From a group's centred Gram matrix K it is

        ((n - 1) (n - 2) tr K^2 - n (n - 1) sum(diag(K)^2) + (tr K)^2) / (n (n - 1) (n - 2) (n - 3))
    """
    xp = data.xp
    gram, studentized = _levelled_gram(data)
    sizes = groups.sizes
    own_products = diagonal(gram)[..., None, :]
    squared_gram = gram**2

    def statistic(assignments: Array) -> Array:
        indicators = members(assignments, 2, gram)
        images = times(indicators, gram)
        sums = inner_products(images, indicators)
        squares = inner_products(times(indicators, squared_gram), indicators)

        def block_squares(a: int, b: int) -> Array:
            """The sum of squares of the products of two groups, each centred on its own mean."""
            rows = xp.vecdot(images[..., b, :, :] ** 2, indicators[a, ...]) / sizes[b]
            columns = xp.vecdot(images[..., a, :, :] ** 2, indicators[b, ...]) / sizes[a]
            return squares[..., a, b] - rows - columns + sums[..., a, b] ** 2 / (sizes[a] * sizes[b])

        distance = -2 * sums[..., 0, 1] / (sizes[0] * sizes[1])
        variance = 4 * block_squares(0, 1) / float(sizes[0] * sizes[1] * (sizes[0] - 1) * (sizes[1] - 1))
        for group, size in enumerate(map(float, sizes)):
            total = sums[..., group, group]
            lengths = (
                own_products - 2 * images[..., group, :, :] / size + total[..., None] / size**2
            ) * indicators[group, ...]
            trace = xp.sum(lengths, axis=-1)
            squared_trace = (
                (size - 1) * (size - 2) * block_squares(group, group)
                - size * (size - 1) * xp.vecdot(lengths, lengths)
                + trace**2
            ) / (size * (size - 1) * (size - 2) * (size - 3))
            distance = distance + total / size**2 - trace / (size * (size - 1))
            variance = variance + 2 * squared_trace / (size * (size - 1))
        return studentized(distance, variance)

    return statistic


def _normal_test(
    data: CentredMatrix, groups: Groups, plan: TestPlan, statistic: Statistic, pools: bool = True
) -> MeanTestResult:
    if not plan.asymptotic:
        return permutation_result(data, groups, plan, statistic, spread=lambda _: 1.0)
    check_exchangeable(data, groups.codes, plan.strata, minds_noise=pools)
    observed = statistic(groups.observed())[..., 0]
    return asymptotic_result(data, observed, in_numpy(normal_tail, observed))


@documented(RESAMPLING)
def schott_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ScalingOptions],
) -> MeanTestResult:
    """Test equal means of any number of groups by their sums of squares (Schott 2007).

    It suits many small differences in weakly correlated features.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.schott_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Schott (2007), Journal of Multivariate Analysis 98, doi:10.1016/j.jmva.2006.11.007.
    """
    with opened(X, options, Needs(SCALING, purpose="test")) as data:
        labels = Groups(data, groups, "schott_test", smallest=2)
        plan = plan_test(labels, method, n_resamples, rng, strata)
        data = read(data, gram=True)
        return _normal_test(data, labels, plan, _schott(data, labels))


@documented(RESAMPLING)
def bai_saranadasa_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ScalingOptions],
) -> MeanTestResult:
    """Test equal means of two groups by their squared distance (Bai and Saranadasa 1996).

    Its statistic is that of `schott_test` for two groups.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.bai_saranadasa_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Bai and Saranadasa (1996), Statistica Sinica 6, 311-329.
    """
    with opened(X, options, Needs(SCALING, purpose="test")) as data:
        labels = Groups(data, groups, "bai_saranadasa_test", smallest=2, only_two=True)
        plan = plan_test(labels, method, n_resamples, rng, strata)
        data = read(data, gram=True)
        return _normal_test(data, labels, plan, _schott(data, labels))


@documented(RESAMPLING)
def chen_qin_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ScalingOptions],
) -> MeanTestResult:
    """Test equal means of two groups of at least four samples (Chen and Qin 2010).

    The asymptotic form allows unequal covariances. The variance estimate is one that ignores a shift of
    the data, which the original does not.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.chen_qin_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Chen and Qin (2010), Annals of Statistics 38, doi:10.1214/09-AOS716.
    """
    with opened(X, options, Needs(SCALING, purpose="test")) as data:
        labels = Groups(data, groups, "chen_qin_test", smallest=4, only_two=True)
        plan = plan_test(labels, method, n_resamples, rng, strata)
        data = read(data, gram=True)
        return _normal_test(data, labels, plan, _chen_qin(data, labels), pools=False)

"""Hotelling's test with a pseudo-inverse: Srivastava (2007)."""

from typing import Unpack

from hdlss_backends import Array

from ..._docstrings import documented
from ..._host import send
from ..._linalg.vectors import divide_or_zero, epsilon, zero_unless
from ..._matrix import Needs, opened, read, spectral_space
from ..._options import SCALING, ScalingOptions
from ..._types import Data, Seed, Sheet, TestMethod
from .groups import Groups, times
from .permutation import RESAMPLING, MeanTestResult, permutation_result, plan_test


@documented(RESAMPLING)
def srivastava_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ScalingOptions],
) -> MeanTestResult:
    """Test equal means of two groups by Hotelling's statistic with a pseudo-inverse (Srivastava 2007).

    By permutation only.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.srivastava_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Srivastava (2007), Journal of the Japan Statistical Society 37, 53-86.
    """
    with opened(X, options, Needs(SCALING, purpose="test")) as data:
        xp = data.xp
        labels = Groups(data, groups, "srivastava_test", smallest=2, only_two=True)
        plan = plan_test(labels, method, n_resamples, rng, strata, has_limit=False)
        data = read(data, gram=True)
        space = spectral_space(data, data.cohort.max_rank)
        vectors = send(space.eigenpairs(space.max_rank).vectors, data.like)
        values = send(space.eigenvalues(), data.like)[..., None, :]
        basis = zero_unless(values > 0, vectors.mT)
        inverse_values = divide_or_zero(1.0, values)

        def statistic(assignments: Array) -> Array:
            # The pooled scatter is the total scatter less one rank, so its inverse has a closed form.
            contrast = labels.contrasts(assignments)
            coordinates = times(contrast, basis)[..., 0, :, :]
            outside = contrast[0, ...] - coordinates @ basis.mT
            unexplained = xp.vecdot(outside, outside)
            explained = xp.vecdot(coordinates, coordinates)
            # If the data spans the contrast, as wide data does, the pooled scatter loses that rank.
            level = xp.vecdot(coordinates * inverse_values, coordinates)[..., None]
            deviations = coordinates * (divide_or_zero(inverse_values, level) - 1)
            singular = unexplained <= epsilon(values) ** 0.75
            ratio = xp.where(
                singular, xp.vecdot(deviations, deviations), divide_or_zero(explained, unexplained)
            )
            return (data.n_samples - 2) * ratio

        return permutation_result(data, labels, plan, statistic, spread=lambda _: epsilon(values) ** 0.5)

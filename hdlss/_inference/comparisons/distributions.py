"""Whether groups differ in any way: three kernels of the Gram matrix, under one set of permutations.

No kernel uses the labels, so the level is exact whenever the groups come from one distribution.
"""

import functools
import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from hdlss_backends import Array, backend_of, record, to_host

from ..._docstrings import documented
from ..._host import in_numpy, is_small, on_host_if
from ..._linalg.vectors import (
    count_true,
    diagonal,
    divide_or_zero,
    epsilon,
    identity,
    median,
    sqrt_or_zero,
    trace,
)
from ..._matrix import Needs, opened, read
from ..._matrix.feature_noise import evening_factors
from ..._options import SCALING, ScalingOptions
from ..._types import Data, Seed, Sheet
from ..independence import require_independent, should_check
from ..means.groups import Groups, times
from ..means.permutation import RESAMPLING, MeanTestResult, read_strata, warn_if_powerless
from ..resampling import (
    entries_at_once,
    null_distribution,
    read_resampling,
    relabellings,
    share_reaching,
    warn_of_floor,
)
from .unbiased import without_diagonal

_SQUARE_COPIES = 16  # of an n x n matrix, that the test holds at its peak
_ENTRIES_AT_ONCE = 2**20  # of the relabellings' contrasts in hand


@record
@dataclass(frozen=True, eq=False, repr=False)
class DistributionTestResult(MeanTestResult):
    """The result of `distribution_test`. Its `statistic` is the sum of 1 / rank over the three kernels.

    `pvalue` allows for having looked at all three. Their own p-values hint at how the groups differ.

    Attributes:
        direction_pvalue: Small if the means differ, also along directions in which the samples vary little.
        distance_pvalue: Small if samples lie nearer to their own group, as when the mix of kinds has changed.
        oddness_pvalue: Small if one group has more unusual samples, as when noise was added.
    """

    direction_pvalue: Array
    distance_pvalue: Array
    oddness_pvalue: Array


def _kernels(gram: Array) -> Array:
    """Return the U-centred kernels (..., 3, n, n) of direction, distance and oddness."""
    backend = backend_of(gram)
    xp = backend.xp
    n_samples = gram.shape[-1]

    # This is the Gram matrix after whitening: each eigenvalue l becomes l / (l + the mean l).
    mean_eigenvalue = trace(gram)[..., None] / n_samples
    whitened = backend.linalg("solve", gram + mean_eigenvalue * identity(n_samples, gram), gram)
    leverages = diagonal(whitened)[..., None]
    oddness = leverages * leverages.mT
    direction = divide_or_zero(whitened, sqrt_or_zero(oddness))

    squared_lengths = diagonal(gram)[..., None]
    squared_distances = squared_lengths + squared_lengths.mT - 2 * gram
    flat = xp.reshape(squared_distances, (*gram.shape[:-2], -1))
    # A sample and its copies are left out, or the median could be zero.
    is_apart = flat > math.sqrt(epsilon(gram)) * mean_eigenvalue[..., 0]
    distance = xp.exp(-2 * squared_distances / median(flat, is_apart)[..., None])
    return without_diagonal(xp.stack([direction, distance, oddness], axis=-3))


def _ranks(statistics: np.ndarray, first_draw: int, rounding: float) -> np.ndarray:
    """Rank each row's entries, largest first, among those from `first_draw` on. Ties rank last."""
    ranks = np.empty_like(statistics)
    for row in np.ndindex(statistics.shape[:-1]):
        ascending = np.sort(statistics[row][first_draw:])
        # Equivalent labellings give statistics that differ by rounding, and must count as ties.
        tolerance = rounding * np.abs(ascending).mean()
        ranks[row] = len(ascending) - np.searchsorted(ascending, statistics[row] - tolerance)
    return np.maximum(ranks, 1)


@documented(RESAMPLING)
def distribution_test(
    X: Data,
    groups: Sheet,
    *,
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    **options: Unpack[ScalingOptions],
) -> DistributionTestResult:
    """Test whether groups come from one distribution: a two-sample test for drift, or for any difference.

    It sees changes of spread and of shape, which `manova` is built to ignore. The samples must be
    independent. Gaps hold the feature's mean, so groups that differ in their gaps differ.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> X = np.random.default_rng(0).standard_normal((60, 500))
        >>> X[30:] *= 1.1  # equal means, and a little more noise
        >>> print(hdlss.distribution_test(X, np.arange(60) // 30, n_resamples=999, rng=0).oddness_pvalue)
        0.001

    References:
        The manual, under "Comparing distributions". The kernels are centred as by:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    with opened(X, options, Needs(SCALING, purpose="test", variances=True)) as data:
        xp = data.xp
        cohort = data.cohort
        labels = Groups(data, groups, "distribution_test", smallest=2)
        blocks = read_strata(labels, strata)
        warn_if_powerless(labels.codes, blocks)
        resamples = relabellings(labels.codes, blocks, read_resampling(cohort, n_resamples, rng))
        if not resamples.exact:
            warn_of_floor(resamples, "the p-value", "Add samples.")
        cohort.require_memory((data.n_samples, data.n_samples), _SQUARE_COPIES, "Use fewer samples.")

        data = read(data, gram=False)
        data.require_filled_gaps("distribution_test")
        gram = data.backend.stop_gradient(data.rescaled_gram(evening_factors(data)))
        if should_check(data) and data.backend.readable(gram):
            null = np.full((data.n_samples, 1), data.n_samples**-0.5)
            effect = np.eye(labels.count)[labels.codes, 1:]
            require_independent(data, to_host(gram), null, effect, is_whole=False)
        kernels = on_host_if(is_small(gram), _kernels, gram)

        def within_groups(assignments: Array) -> Array:
            """Return each kernel's sum within the groups, over their sizes, (..., 3, P)."""
            # A U-centred kernel's rows sum to zero, so the contrasts give what the indicators would.
            contrasts = labels.contrasts(assignments)
            return xp.sum(xp.vecdot(times(contrasts, kernels), contrasts), axis=-2)

        observed = within_groups(labels.observed())
        at_once = max(
            16,
            entries_at_once(_ENTRIES_AT_ONCE, gram)
            // (math.prod(observed.shape) * data.n_samples * labels.count),
        )
        null = null_distribution(observed, resamples, within_groups, at_once)

        # The given labels are one of the draws. If all were enumerated, they are among those already.
        rank = functools.partial(_ranks, first_draw=int(resamples.exact), rounding=epsilon(gram) ** 0.6)
        ranks = in_numpy(rank, xp.concat([observed, null], axis=-1))
        own_pvalues = ranks[..., 0] * resamples.least_pvalue
        scores = xp.sum(1 / ranks, axis=-2)  # (S7)
        reached = count_true(scores[..., 1:] >= scores[..., :1] * (1 - 8 * epsilon(scores)), scores.dtype)
        return DistributionTestResult(
            statistic=cohort.output(scores[..., 0]),
            pvalue=cohort.output(share_reaching(reached, resamples)[..., 0]),
            null_distribution=cohort.output(scores[..., 1:]),
            method="exact" if resamples.exact else "permutation",
            direction_pvalue=cohort.output(own_pvalues[..., 0]),
            distance_pvalue=cohort.output(own_pvalues[..., 1]),
            oddness_pvalue=cohort.output(own_pvalues[..., 2]),
        )

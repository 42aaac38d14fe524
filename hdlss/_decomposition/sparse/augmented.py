"""Two-stage sparse PCA: reconstructions of AUGSPCA and CORSPCA in Ma's Tables 1 and 2."""

import math
from statistics import NormalDist
from typing import Unpack

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import check_choice, warn
from ..._linalg.vectors import count_true, unit_rows
from ..._matrix import CentredMatrix, Needs, leading_space, opened
from ..._options import FIT, FitOptions
from ..._types import AugmentingRule, Data
from ...warnings import EmptySelectionWarning
from ..counts import Count
from ..finish import decompose
from ..results import PCAResult
from ..steps import Axes, principal_axes
from .diagonal_thresholding import SCREENING, diagonal_start, read_and_choose_dimension


def _normal_quantile(upper_tail: float) -> float:
    return -NormalDist().inv_cdf(upper_tail)


@documented(SCREENING)
def augmented_pca(
    X: Data,
    n_components: Count = 2,
    *,
    rule: AugmentingRule = "covariance",
    alpha: float = 3.0,
    noise_variance: float | None = None,
    min_features: int = 10,
    max_gap_ratio: float = 15.0,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """Diagonal thresholding, a second choice of features from its scores, and PCA on those.

    Ma names these methods without specifying them, so both are reconstructions, checked against Ma's
    Table 1.

    Args:
        rule: `"covariance"` adds the features that covary with the scores (AUGSPCA). `"correlation"`
            keeps those that correlate with any score (CORSPCA).

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.augmented_pca(X, 2).top_features(1, 1))
        [1]

    References:
        Paul and Johnstone (2007), arXiv:1202.1242.

        Nadler (2009), Journal of the American Statistical Association 104, 694-697.
    """
    check_choice("rule", rule, AugmentingRule)

    def find_axes(data: CentredMatrix) -> Axes:
        xp = data.xp
        n_samples = data.cohort.n_effective
        n_features = data.n_features
        start = diagonal_start(data, count, n_components, alpha, noise_variance, min_features)
        # Each feature's covariance with each score at unit variance.
        squares = data.combine_samples(unit_rows(start.axes.scores)) ** 2 / (n_samples - 1)
        if rule == "covariance":
            level = math.sqrt(2 * math.log(n_features) / n_samples) + math.sqrt(count / n_samples)
            selected = start.selected | (xp.sum(squares, axis=-2) > level**2 * start.noise_variance)
        else:
            level = data.backend.constant(_normal_quantile, 1 / (2 * n_features)) / math.sqrt(n_samples)
            selected = xp.max(squares, axis=-2) > level**2 * data.variances
            too_few = count_true(selected, data.dtype) < count
            if happens(too_few):
                warn(
                    EmptySelectionWarning,
                    "Too few features correlate with the scores, "
                    "so the result is that of diagonal thresholding.",
                )
            selected = xp.where(too_few, start.selected, selected)
        return principal_axes(data, leading_space(data, count, selected), count, selected)

    with opened(X, options, Needs(FIT, variances=True)) as matrix:
        data, count = read_and_choose_dimension(matrix, n_components, alpha, noise_variance, max_gap_ratio)
        return decompose(data, "augmented_pca", find_axes, PCAResult)

"""Ordinary principal component analysis."""

from typing import Any, Unpack

from .._matrix import DataOptions, centred
from .result import PCAResult
from .steps import Count, choose_count, finish, principal_axes


def pca(
    X: Any,
    n_components: Count = 2,
    *,
    standardize: bool = False,
    missing: str = "raise",
    **options: Unpack[DataOptions],
) -> PCAResult:
    """Ordinary PCA, exact, through the smaller of the Gram and covariance matrices.

    In wide data its eigenvalues are too large and its directions are noisy. It is the baseline.

    Args:
        X: Data of shape (..., n_samples, n_features). Leading axes are independent problems.
        n_components: At most min(n - 1, d), or `"auto"` for the count of `count_spikes`.
        standardize: Whether to divide each feature by its standard deviation.
        missing: `"raise"`, or `"mean"` to treat NaN and masked entries as absent.
        **options: See `DataOptions`.
    """
    with centred(X, standardize, missing, options) as data:
        return finish(data, "pca", *principal_axes(data, choose_count(data, n_components)), PCAResult)

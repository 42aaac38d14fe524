"""Estimators for scikit-learn. Each takes the parameters of its function, and keeps the fit as `result_`."""

from dataclasses import replace
from typing import Any, Self

from sklearn.base import ClusterMixin

import hdlss
from hdlss_backends import Array

from .._decomposition.automatic_sparse import Omega
from .._decomposition.steps import Count
from .._linalg.thresholds import Thresholding
from ._base import Decomposition, Estimator

__all__ = [
    "AugmentedPCA",
    "AutomaticSparsePCA",
    "BiasAdjustedPCA",
    "CrossDataPCA",
    "DiagonalThresholdingPCA",
    "EmpiricalBayesPCA",
    "IterativeThresholdingPCA",
    "NoiseReducedPCA",
    "RegularizedPCA",
    "SparseScoreClustering",
    "ThresholdedPCA",
]


class AutomaticSparsePCA(Decomposition):
    """`hdlss.automatic_sparse_pca` as a transformer."""

    _function = hdlss.automatic_sparse_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        omega: Omega = 1.0,
        normalize: bool = False,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.omega = omega
        self.normalize = normalize
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class NoiseReducedPCA(Decomposition):
    """`hdlss.noise_reduced_pca` as a transformer."""

    _function = hdlss.noise_reduced_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class ThresholdedPCA(Decomposition):
    """`hdlss.thresholded_pca` as a transformer."""

    _function = hdlss.thresholded_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        threshold: float = 0.05,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.threshold = threshold
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class CrossDataPCA(Decomposition):
    """`hdlss.cross_data_pca` as a transformer."""

    _function = hdlss.cross_data_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        rng: Any = 0,
        first_half: Any = None,
        bias_correction: bool = False,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.rng = rng
        self.first_half = first_half
        self.bias_correction = bias_correction
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class DiagonalThresholdingPCA(Decomposition):
    """`hdlss.diagonal_thresholding_pca` as a transformer."""

    _function = hdlss.diagonal_thresholding_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        alpha: float = 3.0,
        noise_variance: float | None = None,
        min_features: int = 10,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.noise_variance = noise_variance
        self.min_features = min_features
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class IterativeThresholdingPCA(Decomposition):
    """`hdlss.iterative_thresholding_pca` as a transformer."""

    _function = hdlss.iterative_thresholding_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        alpha: float = 3.0,
        gamma: float = 1.5,
        thresholding: str | Thresholding = "hard",
        noise_variance: float | None = None,
        init: Array | None = None,
        stopping: str = "empirical",
        max_iterations: int = 200,
        min_features: int = 10,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.gamma = gamma
        self.thresholding = thresholding
        self.noise_variance = noise_variance
        self.init = init
        self.stopping = stopping
        self.max_iterations = max_iterations
        self.min_features = min_features
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class BiasAdjustedPCA(Decomposition):
    """`hdlss.bias_adjusted_pca` as a transformer.

    `fit_transform(X)` gives the training scores, and `transform` the corrected scores of new samples.
    So, as with `TargetEncoder`, `fit(X).transform(X)` differs from `fit_transform(X)`, and is too large.
    """

    _function = hdlss.bias_adjusted_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        method: str = "jackknife",
        n_spikes: int | None = None,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.n_spikes = n_spikes
        self.standardize = standardize
        self.missing = missing
        self.progress = progress

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the training scores, which need no correction."""
        return 1 * self.fit(X).result_.scores


class EmpiricalBayesPCA(Decomposition):
    """`hdlss.empirical_bayes_pca` as a transformer."""

    _function = hdlss.empirical_bayes_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        n_rounds: int = 3,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.n_rounds = n_rounds
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class AugmentedPCA(Decomposition):
    """`hdlss.augmented_pca` as a transformer."""

    _function = hdlss.augmented_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        rule: str = "covariance",
        alpha: float = 3.0,
        noise_variance: float | None = None,
        min_features: int = 10,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.rule = rule
        self.alpha = alpha
        self.noise_variance = noise_variance
        self.min_features = min_features
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class RegularizedPCA(Decomposition):
    """`hdlss.regularized_pca` as a transformer."""

    _function = hdlss.regularized_pca

    def __init__(
        self,
        n_components: Count = 2,
        *,
        penalty: float = 0.1,
        tolerance: float = 1e-3,
        max_iterations: int = 500,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_components = n_components
        self.penalty = penalty
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.standardize = standardize
        self.missing = missing
        self.progress = progress


class SparseScoreClustering(ClusterMixin, Estimator):
    """`hdlss.cluster` as a clusterer, with `labels_` and `predict`."""

    _function = hdlss.cluster

    def __init__(
        self,
        n_clusters: int = 2,
        *,
        omega: Omega = 0.1,
        component: int | None = None,
        n_components: int | None = None,
        standardize: bool = False,
        missing: str = "raise",
        progress: bool = True,
    ) -> None:
        self.n_clusters = n_clusters
        self.omega = omega
        self.component = component
        self.n_components = n_components
        self.standardize = standardize
        self.missing = missing
        self.progress = progress

    def _result(self, X: Any) -> hdlss.ClusterResult:
        if self.n_clusters != 1:
            return super()._result(X)
        # A clusterer must take one cluster too, where a search over their number starts.
        two = hdlss.cluster(X, **self.get_params(deep=False) | {"n_clusters": 2})
        return replace(two, labels=0 * two.labels, centers=0 * two.centers[:1, :])

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of `X`; `y` is ignored."""
        self.labels_ = super().fit(X).result_.labels
        return self

    def predict(self, X: Any) -> Array:
        """The nearest cluster of each new sample."""
        X = self._new_samples(X)
        return self.result_.predict(X)

"""A transformer for each decomposition."""

from dataclasses import KW_ONLY, dataclass

import hdlss
from hdlss_backends import Array

from .._decomposition.counts import Count
from .._decomposition.sparse.automatic_sparse import Omega
from .._linalg.thresholds import Thresholding
from .._types import AugmentingRule, Seed, Sheet, ShrinkageMethod, Stopping, ThresholdingName
from ._base import Decomposition


@dataclass(eq=False, repr=False)
class AutomaticSparsePCA(Decomposition):
    """`hdlss.automatic_sparse_pca` as a transformer."""

    _function = hdlss.automatic_sparse_pca

    n_components: Count = 2
    _: KW_ONLY
    omega: Omega = 1.0
    normalize: bool = False


@dataclass(eq=False, repr=False)
class NoiseReducedPCA(Decomposition):
    """`hdlss.noise_reduced_pca` as a transformer."""

    _function = hdlss.noise_reduced_pca

    n_components: Count = 2


@dataclass(eq=False, repr=False)
class ThresholdedPCA(Decomposition):
    """`hdlss.thresholded_pca` as a transformer."""

    _function = hdlss.thresholded_pca

    n_components: Count = 2
    _: KW_ONLY
    threshold: float = 0.05


@dataclass(eq=False, repr=False)
class CrossDataPCA(Decomposition):
    """`hdlss.cross_data_pca` as a transformer."""

    _function = hdlss.cross_data_pca

    n_components: Count = 2
    _: KW_ONLY
    rng: Seed = 0
    first_half: Sheet = None
    bias_correction: bool = False


@dataclass(eq=False, repr=False)
class DiagonalThresholdingPCA(Decomposition):
    """`hdlss.diagonal_thresholding_pca` as a transformer."""

    _function = hdlss.diagonal_thresholding_pca

    n_components: Count = 2
    _: KW_ONLY
    alpha: float = 3.0
    noise_variance: float | None = None
    min_features: int = 10
    max_gap_ratio: float = 15.0


@dataclass(eq=False, repr=False)
class IterativeThresholdingPCA(Decomposition):
    """`hdlss.iterative_thresholding_pca` as a transformer."""

    _function = hdlss.iterative_thresholding_pca

    n_components: Count = 2
    _: KW_ONLY
    alpha: float = 3.0
    gamma: float = 1.5
    thresholding: ThresholdingName | Thresholding = "hard"
    noise_variance: float | None = None
    init: Array | None = None
    stopping: Stopping = "empirical"
    max_iterations: int = 200
    min_features: int = 10
    max_gap_ratio: float = 15.0


@dataclass(eq=False, repr=False)
class BiasAdjustedPCA(Decomposition):
    """`hdlss.bias_adjusted_pca` as a transformer.

    `fit_transform(X)` gives the training scores, and `transform` the corrected scores of new samples.
    So, as with `TargetEncoder`, `fit(X).transform(X)` differs from `fit_transform(X)`, and is too large.
    """

    _function = hdlss.bias_adjusted_pca
    _rescores_gaps = False

    n_components: Count = 2
    _: KW_ONLY
    method: ShrinkageMethod = "jackknife"
    n_spikes: int | None = None


@dataclass(eq=False, repr=False)
class EmpiricalBayesPCA(Decomposition):
    """`hdlss.empirical_bayes_pca` as a transformer."""

    _function = hdlss.empirical_bayes_pca

    n_components: Count = 2
    _: KW_ONLY
    n_rounds: int = 3


@dataclass(eq=False, repr=False)
class AugmentedPCA(Decomposition):
    """`hdlss.augmented_pca` as a transformer."""

    _function = hdlss.augmented_pca

    n_components: Count = 2
    _: KW_ONLY
    rule: AugmentingRule = "covariance"
    alpha: float = 3.0
    noise_variance: float | None = None
    min_features: int = 10
    max_gap_ratio: float = 15.0


@dataclass(eq=False, repr=False)
class RegularizedPCA(Decomposition):
    """`hdlss.regularized_pca` as a transformer."""

    _function = hdlss.regularized_pca

    n_components: Count = 2
    _: KW_ONLY
    penalty: float = 0.1
    tolerance: float = 1e-3
    max_iterations: int = 500

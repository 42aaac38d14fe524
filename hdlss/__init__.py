"""Statistics for wide data: few samples, very many features."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import warnings as warnings
from ._decomposition.augmented import augmented_pca
from ._decomposition.automatic_sparse import automatic_sparse_pca
from ._decomposition.bias_adjusted import bias_adjusted_pca
from ._decomposition.clustering import ClusterResult, cluster
from ._decomposition.covariance import covariance
from ._decomposition.covariance_model import CovarianceModel
from ._decomposition.cross_data import cross_data_pca
from ._decomposition.diagonal_thresholding import diagonal_thresholding_pca
from ._decomposition.empirical_bayes import empirical_bayes_pca
from ._decomposition.iterative_thresholding import iterative_thresholding_pca
from ._decomposition.loading import load
from ._decomposition.noise_reduced import noise_reduced_pca
from ._decomposition.ordinary import pca
from ._decomposition.regularized import regularized_pca
from ._decomposition.result import BiasAdjustedResult, IterativeResult, PCAResult
from ._decomposition.thresholded import thresholded_pca
from ._errors import HdlssWarning, TooLargeError
from ._inference.diagnosis import Diagnosis, diagnose
from ._inference.eigenvalues import eigenvalues
from ._inference.feature_result import FeatureTestsResult
from ._inference.features import feature_tests
from ._inference.intervals import IntervalResult, contribution_ratio_interval, eigenvalue_interval
from ._inference.layers import SimilarityMatrix, similarity_matrix
from ._inference.lfd import LFDResult, lfd_test
from ._inference.lfd_power import lfd_power
from ._inference.loadings import LoadingTestsResult, loading_tests
from ._inference.manova import ManovaResult, manova
from ._inference.pairwise import PairwiseResult, pairwise_manova
from ._inference.per_feature import cai_liu_xia_test, cai_xia_test, feng_test
from ._inference.permutation import MeanTestResult
from ._inference.sets import SetTestsResult, set_tests
from ._inference.similarity import SimilarityResult, effective_dimension, similarity
from ._inference.spike_count import count_spikes
from ._inference.srivastava import srivastava_test
from ._inference.sums_of_squares import bai_saranadasa_test, chen_qin_test, schott_test
from ._matrix.prepared import Prepared, prepare
from ._options import DataOptions
from ._sources.checkpoints import from_samples
from ._sources.genotypes import Genotypes
from ._sources.library_sizes import from_counts
from ._sources.plink import open_plink
from ._sources.trees import from_batches, from_tree
from ._sources.vcf import open_vcf

if TYPE_CHECKING:
    from . import datasets as datasets
    from . import estimators as estimators
    from . import genotypes as genotypes
    from . import metrics as metrics
    from . import nn as nn
    from . import plot as plot

__version__ = "0.1.0"

__all__ = [
    "BiasAdjustedResult",
    "ClusterResult",
    "CovarianceModel",
    "DataOptions",
    "Diagnosis",
    "FeatureTestsResult",
    "Genotypes",
    "HdlssWarning",
    "IntervalResult",
    "IterativeResult",
    "LFDResult",
    "LoadingTestsResult",
    "ManovaResult",
    "MeanTestResult",
    "PCAResult",
    "PairwiseResult",
    "Prepared",
    "SetTestsResult",
    "SimilarityMatrix",
    "SimilarityResult",
    "TooLargeError",
    "augmented_pca",
    "automatic_sparse_pca",
    "bai_saranadasa_test",
    "bias_adjusted_pca",
    "cai_liu_xia_test",
    "cai_xia_test",
    "chen_qin_test",
    "cluster",
    "contribution_ratio_interval",
    "count_spikes",
    "covariance",
    "cross_data_pca",
    "diagnose",
    "diagonal_thresholding_pca",
    "effective_dimension",
    "eigenvalue_interval",
    "eigenvalues",
    "empirical_bayes_pca",
    "feature_tests",
    "feng_test",
    "from_batches",
    "from_counts",
    "from_samples",
    "from_tree",
    "iterative_thresholding_pca",
    "lfd_power",
    "lfd_test",
    "load",
    "loading_tests",
    "manova",
    "noise_reduced_pca",
    "open_plink",
    "open_vcf",
    "pairwise_manova",
    "pca",
    "prepare",
    "regularized_pca",
    "schott_test",
    "set_tests",
    "similarity",
    "similarity_matrix",
    "srivastava_test",
    "thresholded_pca",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("datasets", "estimators", "genotypes", "metrics", "nn", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Statistics for wide data: few samples, very many features."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import genotypes as genotypes
from . import warnings as warnings
from ._decomposition.bias_adjusted import bias_adjusted_pca
from ._decomposition.cross_data import cross_data_pca
from ._decomposition.empirical_bayes import empirical_bayes_pca
from ._decomposition.noise_reduced import noise_reduced_pca
from ._decomposition.ordinary import pca
from ._decomposition.results import BiasAdjustedResult, IterativeResult, PCAResult
from ._decomposition.sparse.augmented import augmented_pca
from ._decomposition.sparse.automatic_sparse import automatic_sparse_pca
from ._decomposition.sparse.diagonal_thresholding import diagonal_thresholding_pca
from ._decomposition.sparse.iterative_thresholding import iterative_thresholding_pca
from ._decomposition.sparse.regularized import regularized_pca
from ._decomposition.sparse.thresholded import thresholded_pca
from ._errors import HdlssWarning, TooLargeError
from ._inference.comparisons.dimension import effective_dimension
from ._inference.comparisons.distributions import DistributionTestResult, distribution_test
from ._inference.comparisons.layers import SimilarityMatrix, similarity_matrix
from ._inference.comparisons.similarity import SimilarityResult, similarity
from ._inference.diagnosis import Diagnosis, diagnose
from ._inference.effects.adjusted import adjusted
from ._inference.effects.features.feature_tests import feature_tests
from ._inference.effects.features.result import FeatureTestsResult
from ._inference.effects.manova import ManovaResult, manova
from ._inference.effects.pairwise import PairwiseResult, pairwise_manova
from ._inference.effects.sets import SetTestsResult, set_tests
from ._inference.means.lfd import LFDResult, lfd_test
from ._inference.means.lfd_power import lfd_power
from ._inference.means.permutation import MeanTestResult
from ._inference.means.srivastava import srivastava_test
from ._inference.means.studentised import cai_liu_xia_test, cai_xia_test, feng_test
from ._inference.means.sums_of_squares import bai_saranadasa_test, chen_qin_test, schott_test
from ._inference.spectrum.eigenvalues import eigenvalues
from ._inference.spectrum.intervals import IntervalResult, contribution_ratio_interval, eigenvalue_interval
from ._inference.spectrum.loadings import LoadingTestsResult, loading_tests
from ._inference.spectrum.spike_count import count_spikes
from ._labels.counts import from_counts
from ._loading import load
from ._matrix.prepared import Prepared, prepare
from ._options import DataOptions
from ._prediction.clustering import ClusterResult, cluster
from ._prediction.covariance import covariance
from ._prediction.covariance_model import CovarianceModel
from ._saving import moved as _moved
from ._sources.genotypes.plink import open_plink
from ._sources.genotypes.source import Genotypes
from ._sources.genotypes.vcf import open_vcf
from ._sources.networks.checkpoints import from_samples
from ._sources.networks.trees import from_batches, from_tree

if TYPE_CHECKING:
    from . import datasets as datasets
    from . import estimators as estimators
    from . import metrics as metrics
    from . import nn as nn
    from . import plot as plot

_moved.redirect_moved_modules()

__version__ = "0.2.0"

__all__ = [
    "BiasAdjustedResult",
    "ClusterResult",
    "CovarianceModel",
    "DataOptions",
    "Diagnosis",
    "DistributionTestResult",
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
    "adjusted",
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
    "distribution_test",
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
    if name in ("datasets", "estimators", "metrics", "nn", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

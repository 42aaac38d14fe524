"""Estimators for scikit-learn. Those of a function take its parameters, and keep its fit as `result_`."""

from ._classifier import DistanceClassifier
from ._clustering import SparseScoreClustering
from ._decompositions import (
    AugmentedPCA,
    AutomaticSparsePCA,
    BiasAdjustedPCA,
    CrossDataPCA,
    DiagonalThresholdingPCA,
    EmpiricalBayesPCA,
    IterativeThresholdingPCA,
    NoiseReducedPCA,
    RegularizedPCA,
    ThresholdedPCA,
)
from ._discriminant import DiscriminantClassifier

__all__ = [
    "AugmentedPCA",
    "AutomaticSparsePCA",
    "BiasAdjustedPCA",
    "CrossDataPCA",
    "DiagonalThresholdingPCA",
    "DiscriminantClassifier",
    "DistanceClassifier",
    "EmpiricalBayesPCA",
    "IterativeThresholdingPCA",
    "NoiseReducedPCA",
    "RegularizedPCA",
    "SparseScoreClustering",
    "ThresholdedPCA",
]

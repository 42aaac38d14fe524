"""Estimators for scikit-learn. Each takes the parameters of its function, and keeps the fit as `result_`."""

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

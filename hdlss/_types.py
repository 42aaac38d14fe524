"""Names for what users pass. The frameworks are optional, so most of these can only document."""

from collections.abc import Collection
from typing import Any, Literal, TypeAlias

# An array, a frame, an AnnData, a file-backed or sparse array, one of our sources, or prepared data.
Data: TypeAlias = Any
# Values for the samples: an array, a Series, a frame, or a dict of columns.
Sheet: TypeAlias = Any
# Some rows or columns: names, positions, a slice, a mask or a Series.
Choice: TypeAlias = Any
# A pandas frame.
Frame: TypeAlias = Any
# An integer, a NumPy or PyTorch generator, a JAX key, or None.
Seed: TypeAlias = Any
# One name for each row or column, in a list, an array or an index.
NameList: TypeAlias = Collection[Any]

Missing: TypeAlias = Literal["raise", "mean", "pairwise"]
Assumption: TypeAlias = Literal[
    "independent", "not_counts", "counts", "true_zeros", "no_codes", "harmless_gaps"
]
Assume: TypeAlias = Assumption | Collection[Assumption] | None
Standardize: TypeAlias = bool | Literal["binomial"]
Rescaling: TypeAlias = bool | Literal["auto"]
Solver: TypeAlias = Literal["auto", "gram", "krylov"]
Filling: TypeAlias = Literal["raise", "mean"]
Gaps: TypeAlias = Literal["mean", "pairwise"]
Moderate: TypeAlias = bool | Literal["flat"]
MarkerIds: TypeAlias = Literal["name", "position"]
SignalName: TypeAlias = Literal["step", "poly", "peak", "sing"]
ThresholdingName: TypeAlias = Literal["hard", "soft", "scad"]
Stopping: TypeAlias = Literal["empirical", "theoretical"]
AugmentingRule: TypeAlias = Literal["covariance", "correlation"]
ShrinkageMethod: TypeAlias = Literal["jackknife", "spiked", "general"]
ClusterMethod: TypeAlias = Literal["sparse", "spread"]
DistanceRule: TypeAlias = Literal["distance", "geometric"]
TestMethod: TypeAlias = Literal["permutation", "asymptotic"]
PowerMethod: TypeAlias = Literal["asymptotic", "simulation"]
ShareMethod: TypeAlias = Literal["robust", "noise_reduction"]
EigenvalueMethod: TypeAlias = Literal["robust", "noise_reduction", "cross_data"]
CountMethod: TypeAlias = Literal["tracy_widom", "whitened", "ratio", "cross_data", "diagonal", "spiked"]
ManovaKind: TypeAlias = Literal["auto", "lfd", "sum_of_squares"]
SetKind: TypeAlias = Literal["auto", "lfd", "sum_of_squares", "rotation"]
Reduction: TypeAlias = Literal["mean", "first", "last", "tokens"]
Lora: TypeAlias = Literal["update", "factors"]

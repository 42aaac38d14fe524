"""From a raw genotype file to the axes of ancestry, in one call or step by step."""

from ._ancestry import ancestry
from ._clumping import clump
from ._filters import filter_markers, filter_people
from ._kinship import Kinship, kinship
from ._quality import sample_quality
from ._result import AncestryResult

__all__ = [
    "AncestryResult",
    "Kinship",
    "ancestry",
    "clump",
    "filter_markers",
    "filter_people",
    "kinship",
    "sample_quality",
]

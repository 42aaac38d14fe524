"""The centred matrix, through which every method sees its data."""

from .centred import CentredMatrix, DataOptions, centred
from .new_samples import check_same_place, project_new_samples

__all__ = ["CentredMatrix", "DataOptions", "centred", "check_same_place", "project_new_samples"]

"""The centred matrix, through which every method sees its data."""

from .centred import CentredMatrix
from .entry import centred
from .new_samples import Fitted, check_same_place, project_new_samples

__all__ = ["CentredMatrix", "Fitted", "centred", "check_same_place", "project_new_samples"]

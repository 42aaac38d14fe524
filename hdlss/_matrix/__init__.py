"""The centred matrix, through which every method sees its data."""

from . import sparse_kernels as sparse_kernels  # registers its forms
from .centred import CentredMatrix
from .entry import centred
from .new_samples import Fitted, check_same_place, project_new_samples

__all__ = ["CentredMatrix", "Fitted", "centred", "check_same_place", "project_new_samples"]

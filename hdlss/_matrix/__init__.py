"""The centred matrix, through which every method sees its data."""

from .._passes.kernels import reference_row, subtract
from .._passes.relatedness import RELATED
from .centred import CentredMatrix
from .entry import centred
from .needs import Needs
from .new_samples import Fitted, check_same_place, open_new_samples, project_new_samples

__all__ = [
    "RELATED",
    "CentredMatrix",
    "Fitted",
    "Needs",
    "centred",
    "check_same_place",
    "open_new_samples",
    "project_new_samples",
    "reference_row",
    "subtract",
]

"""The centred matrix, through which every method sees its data."""

from .._passes.kernels import project_observed, reference_row, residuals, subtract
from .._sources.genotypes.relatedness import RELATED
from .centred import CentredMatrix
from .entry import centred
from .fitted import Fitted, NewSamples, check_same_place, matched_to, open_new_samples
from .needs import Needs
from .projection import project_new_samples

__all__ = [
    "RELATED",
    "CentredMatrix",
    "Fitted",
    "Needs",
    "NewSamples",
    "centred",
    "check_same_place",
    "matched_to",
    "open_new_samples",
    "project_new_samples",
    "project_observed",
    "reference_row",
    "residuals",
    "subtract",
]

"""The centred matrix, through which every method sees its data."""

from .._passes.kernels import project_observed, reference_row, residuals, squares_of_images, subtract
from .centred import CentredMatrix
from .entry import analyse, centred
from .fitted import Fitted, NewSamples, check_same_place, matched_to, open_new_samples
from .needs import Needs
from .projection import project_new_samples
from .spaces import leading_space, sample_space, spectral_space

__all__ = [
    "CentredMatrix",
    "Fitted",
    "Needs",
    "NewSamples",
    "analyse",
    "centred",
    "check_same_place",
    "leading_space",
    "matched_to",
    "open_new_samples",
    "project_new_samples",
    "project_observed",
    "reference_row",
    "residuals",
    "sample_space",
    "spectral_space",
    "squares_of_images",
    "subtract",
]

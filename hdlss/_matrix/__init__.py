"""The centred matrix, through which every method sees its data."""

from .._passes.kernels import project_observed, squares_of_images
from .._passes.regression import Regression, less_fitted, regress
from .centred import CentredMatrix
from .entry import analyse, opened, read, read_for_eigenpairs, read_standardized
from .fitted import Fitted, NewSamples, check_same_place, matched_to, open_new_samples
from .needs import Needs
from .projection import project_new_samples
from .spaces import leading_space, sample_space, spectral_space
from .unread import DataMatrix

__all__ = [
    "CentredMatrix",
    "DataMatrix",
    "Fitted",
    "Needs",
    "NewSamples",
    "Regression",
    "analyse",
    "check_same_place",
    "leading_space",
    "less_fitted",
    "matched_to",
    "open_new_samples",
    "opened",
    "project_new_samples",
    "project_observed",
    "read",
    "read_for_eigenpairs",
    "read_standardized",
    "regress",
    "sample_space",
    "spectral_space",
    "squares_of_images",
]

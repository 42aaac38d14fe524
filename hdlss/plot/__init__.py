"""Plots of results from any backend. Each draws on `ax`, or on a new figure, and returns the axes."""

from ._associations import associations
from ._diagnosis import diagnosis
from ._loadings import loadings
from ._scores import biplot, scores
from ._scree import scree
from ._similarity import similarity
from ._tests import null_distribution, volcano

__all__ = [
    "associations",
    "biplot",
    "diagnosis",
    "loadings",
    "null_distribution",
    "scores",
    "scree",
    "similarity",
    "volcano",
]

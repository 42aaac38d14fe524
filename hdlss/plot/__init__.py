"""Plots of results from any backend. Each draws on `ax`, or on a new figure, and returns the axes."""

from ._diagnosis import diagnosis
from ._loadings import loadings
from ._scores import scores
from ._scree import scree
from ._similarity import similarity
from ._tests import null_distribution, volcano

__all__ = ["diagnosis", "loadings", "null_distribution", "scores", "scree", "similarity", "volcano"]

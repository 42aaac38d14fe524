"""For PyTorch: the activations of a model, and fitted results as modules."""

from ._activations import collect_activations
from ._projection import Projection

__all__ = ["Projection", "collect_activations"]

"""For PyTorch: the activations of a model, and fitted results as modules."""

from .._errors import import_extra

import_extra("torch", "torch")  # Without PyTorch, this says how to install it.

from ._activations import collect_activations  # noqa: E402
from ._classifier import Classifier  # noqa: E402
from ._density import Density  # noqa: E402
from ._projection import Projection  # noqa: E402

__all__ = ["Classifier", "Density", "Projection", "collect_activations"]

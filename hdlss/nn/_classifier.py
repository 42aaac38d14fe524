"""A fitted `DiscriminantClassifier` as a PyTorch module."""

from typing import Any, Self

import torch

from .._prediction.discriminant import Discriminant, mixed_log_probabilities, model_logits
from .._types import Filling
from ._module import FittedModule, read_text


class Classifier(FittedModule):
    """Maps inputs (..., n_features) to the log probabilities (..., n_classes) of a fitted classifier.

    They are computed in at least float32, also under autocast. Make one with `from_fit`, or with the
    constructor to receive a `state_dict`. Features go by position.
    """

    _RESIZED = ("components", "offsets", "shares", "labels")

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        *,
        missing: Filling = "raise",
        missing_value: float | None = None,
    ) -> None:
        super().__init__(n_features, n_classes, missing, missing_value)
        self._hold(offsets=torch.zeros(1, n_classes), shares=torch.ones(1))
        self._hold_text("labels", list(range(n_classes)))

    @classmethod
    def from_fit(cls, classifier: Any) -> Self:
        """A module with a copy of a fitted `DiscriminantClassifier` from any backend, in its type."""
        found = getattr(classifier, "_fitted", None)
        if not isinstance(found, Discriminant):
            raise TypeError(
                f"classifier must be a DiscriminantClassifier that has been fitted, not {classifier!r:.80}."
            )
        module = cls(
            found.fit.mean.shape[0],
            len(classifier.classes_),
            missing=classifier.missing,
            missing_value=classifier.missing_value,
        )
        module._hold(
            components=found.fit.components,
            mean=found.fit.mean,
            scale=found.fit.scale,
            mean_remainder=found.fit.mean_remainder,
            offsets=found.offsets,
            shares=found.shares,
        )
        labels = classifier.classes_.tolist()
        module._hold_text(
            "labels", [label if isinstance(label, (int, float)) else str(label) for label in labels]
        )
        return module

    @property
    def classes(self) -> list[Any]:
        """The labels that the outputs stand for, in their order."""
        return read_text(self.labels)

    def _log_probabilities(self, rows: torch.Tensor, options: dict[str, Any]) -> torch.Tensor:
        logits = model_logits(rows, Discriminant(self._fitted(), self.offsets, self.shares), options)
        return mixed_log_probabilities(logits, self.shares)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """What the classifier's `predict_log_proba` gives."""
        logs = self._for_each_row(self._log_probabilities, inputs, None, self.offsets.shape[1:])
        return self._in_type_of(inputs, logs)

    def extra_repr(self) -> str:
        return f"n_features={self.mean.shape[0]}, n_classes={self.offsets.shape[1]}"

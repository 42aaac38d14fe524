"""A fitted `DiscriminantClassifier` as the arrays and the metadata of a file."""

from dataclasses import dataclass, field, fields
from typing import Any

from hdlss_backends import Array

from .._matrix import Fitted
from .._names.names import Labels, Names
from .._results import STATIC
from .._sources.provenance import Provenance
from .._types import Missing
from .discriminant import Discriminant


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SavedClassifier(Provenance):
    components: Array  # (models x classes, d): the slopes of the logits
    mean: Array  # (d,)
    scale: Array  # (d,)
    offsets: Array  # (models x classes,)
    shares: Array  # (models x classes,): each model's share, repeated for its classes
    importances: Array  # (d,)
    left_out: Array  # (n,): the class that each training sample gets from the others
    mean_remainder: Array | None = None
    method: str = field(default="DiscriminantClassifier", metadata=STATIC)
    missing: Missing = field(metadata=STATIC)
    missing_value: float | None = field(metadata=STATIC)
    feature_names: Labels | None = field(metadata=STATIC)
    feature_keys: Labels | None = field(metadata=STATIC)
    # The `classes`, their `type`, the number of left-out `errors`, and the estimator's other `parameters`.
    classifier: dict[str, Any] = field(metadata=STATIC)

    def discriminant(self, xp: Any) -> Discriminant:
        shape = (-1, len(self.classifier["classes"]))
        fit = Fitted(
            self.components,
            self.mean,
            self.scale,
            Names(self.feature_names, self.feature_keys),
            self.mean_remainder,
            provenance=Provenance(**provenance_fields(self)),
        )
        return Discriminant(fit, xp.reshape(self.offsets, shape), xp.reshape(self.shares, shape)[:, 0])


def provenance_fields(provenance: Provenance) -> dict[str, Any]:
    return {entry.name: getattr(provenance, entry.name) for entry in fields(Provenance)}

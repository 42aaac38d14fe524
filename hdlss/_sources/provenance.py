"""What a fit remembers of its source, and how new samples are brought in line with that."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._names.names import Labels, Names, listed
from .._results import STATIC
from .._types import Data, Missing
from ..warnings import FittedSamplesWarning
from .counts.library_sizes import on_scale_of
from .counts.source import Normalization
from .genotypes.places import Places
from .new_features import find_features
from .storage import Storage


class Matched(NamedTuple):
    """New samples, with the places of a fit's features among theirs."""

    storage: Storage
    column_of_each: np.ndarray | None  # Each feature's column or `ABSENT`; None if they go by position.
    mirrored: np.ndarray | None  # The features that hold 2 - x where the fit had x.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Provenance:
    """The fields that a fit has from its source.

    Attributes:
        alleles: For genotypes, each marker's counted allele and the other, as `"A/G"`.
        places: For genotypes, the markers' `chromosomes` and `positions`.
        people: For genotypes, each person's family ID and own.
        normalization: For `from_counts`, what puts new counts on the same scale.
    """

    alleles: Labels | None = field(default=None, metadata=STATIC)
    places: Places | None = field(default=None, metadata=STATIC)
    people: tuple[tuple[str, ...], ...] | None = field(default=None, repr=False, metadata=STATIC)
    normalization: Normalization | None = field(default=None, metadata=STATIC)

    def _match(self, storage: Storage, features: Names, n_features: int, missing: Missing) -> Matched:
        """Find the fit's features among those of new samples, and put the samples on the fit's scale."""
        column_of_each, mirrored = find_features(storage, features, self.alleles, missing)
        if column_of_each is None and storage.shape[-1] != n_features:
            raise ValueError(
                f"X has {storage.shape[-1]} features, but the fit has {n_features}. "
                "Pass the same features in the same order, with samples in rows, or pass feature_names."
            )
        if self.normalization is not None:
            storage = on_scale_of(storage, self.normalization, column_of_each)
        return Matched(storage, column_of_each, mirrored)

    def _warn_if_seen(self, X: Data, is_fitted: np.ndarray) -> None:
        """Warn if `X` has people of the fit, whose scores must not be corrected as new ones are."""
        people = getattr(getattr(X, "X", X), "people", None)
        if not people or not self.people:
            return
        fitted = [person for person, used in zip(self.people, is_fitted, strict=True) if used]
        # Files often differ in their family IDs, which matter only where individuals' IDs repeat.
        start = 1 if len({person[1:] for person in fitted}) == len(fitted) else 0
        known = {person[start:] for person in fitted}
        seen = [person[1] for person in people if person[start:] in known]
        if seen:
            warn(
                FittedSamplesWarning,
                f"{len(seen):,} people of X have the IDs of fitted people: {listed(seen)}. If they are "
                "the same, their scores had not shrunken, and are now too large. Take theirs from "
                "fit.scores.",
            )

    @property
    def _spares_failed_samples(self) -> bool:
        """Whether a new sample with too few features gets NaN.

        In typing, a few failures are to be expected.
        """
        return bool(self.alleles)

    @property
    def _knows_its_samples(self) -> bool:
        return bool(self.people)


PLAIN = Provenance()

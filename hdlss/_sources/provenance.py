"""What a fit remembers of its source, and how new samples are brought in line with that."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._names.names import Labels, Names
from .._results import STATIC
from .._types import Data, Missing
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
        layer: For an AnnData, the layer that was fitted. New samples in an AnnData are read from it too.
    """

    alleles: Labels | None = field(default=None, metadata=STATIC)
    places: Places | None = field(default=None, metadata=STATIC)
    people: tuple[tuple[str, ...], ...] | None = field(default=None, repr=False, metadata=STATIC)
    normalization: Normalization | None = field(default=None, metadata=STATIC)
    layer: str | None = field(default=None, metadata=STATIC)

    def _match(
        self, storage: Storage, features: Names, n_features: int, missing: Missing, assume: tuple[str, ...]
    ) -> Matched:
        """Find the fit's features among those of new samples, and put the samples on the fit's scale."""
        column_of_each, mirrored = find_features(storage, features, self.alleles, missing, assume)
        if column_of_each is None and storage.shape[-1] != n_features:
            raise ValueError(
                f"X has {storage.shape[-1]} features, but the fit has {n_features}. "
                "Pass the same features in the same order, with samples in rows, or pass feature_names."
            )
        if self.normalization is not None:
            storage = on_scale_of(storage, self.normalization, column_of_each)
        return Matched(storage, column_of_each, mirrored)

    def _places_among_fitted(self, X: Data, is_fitted: np.ndarray) -> np.ndarray:
        """Return, for each person of `X`, the row of the fitted person with their ID, or -1."""
        people = getattr(getattr(X, "X", X), "people", None)
        if not people or not self.people:
            return np.array([-1])
        fitted = {row: person for row, person in enumerate(self.people) if is_fitted[row]}
        # Files often differ in their family IDs, which matter only where individuals' IDs repeat.
        start = 1 if len({person[1:] for person in fitted.values()}) == len(fitted) else 0
        rows = {person[start:]: row for row, person in fitted.items()}
        return np.array([rows.get(person[start:], -1) for person in people])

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

"""Find a fit's features among the columns of new samples."""

import numpy as np

from .._errors import guessed, warn
from .._names.matching import ABSENT, locate
from .._names.names import Labels, Names
from ..warnings import NameMismatchWarning
from .genotypes.alleles import find_markers, match_alleles
from .networks.leaves import LeafNames
from .storage import Storage

_MOST_ABSENT = 0.25  # beyond this share, a mismatch of names is likelier than real gaps


def find_features(
    storage: Storage, features: Names, alleles: Labels | None, missing: str, assume: tuple[str, ...]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each feature's column, and for genotypes whether that column counts the other allele."""
    ours = features.own()
    theirs = storage.features.own()
    their_alleles = storage.specifics.remembered().get("alleles")
    if isinstance(ours, LeafNames) and isinstance(theirs, LeafNames):
        return None if ours == theirs else ours.positions_in(theirs), None
    if alleles and their_alleles and ours and theirs:
        return match_alleles(
            alleles, their_alleles, find_markers(ours, alleles, theirs, their_alleles), missing
        )
    if their_alleles and not alleles:
        raise ValueError(
            "The fit does not know which alleles it counted, so a marker at which X counts the other allele "
            "would be read backwards. Fit on the source itself, and choose markers with its select(). If you "
            "know that both count the same alleles, pass X.to_frame()."
        )
    columns = _column_of_each(storage, features, missing)
    if columns is not None and "harmless_gaps" not in assume:
        _require_most(columns, features)
    return columns, None


def _require_most(columns: np.ndarray, features: Names) -> None:
    absent = np.flatnonzero(columns == ABSENT).tolist()
    if len(absent) > _MOST_ABSENT * len(columns):
        raise guessed(
            f"X has only {len(columns) - len(absent):,} of the fit's {len(columns):,} features, and lacks "
            f"{features.describe(absent, 'column')}. Check that both name them alike, as for version "
            "suffixes.",
            "harmless_gaps",
        )


def _column_of_each(storage: Storage, features: Names, missing: str) -> np.ndarray | None:
    """For each of the fit's features its column in the new samples, or `ABSENT`; None if by position."""
    sides = [labels for labels in storage.features if labels is not None]
    if not sides or features.own() is None:
        if sides and not isinstance(sides[0], range) and set(sides[0]) == set(map(str, range(len(sides[0])))):
            warn(
                NameMismatchWarning,
                "The columns of X are numbered in another order than 0, 1, 2, ..., but the fit has no "
                "names, so they are matched by position. Sort them, or pass a plain array.",
            )
        return None
    if features.own() in sides or features.shown in sides:
        return None
    known = {str(name) for labels in features for name in labels or ()}
    given = max(sides, key=lambda labels: len(known.intersection(labels)))
    if known.isdisjoint(given) and features.shown and set(features.shown) <= set(storage.samples.shown or ()):
        raise ValueError("X has the fit's features in its rows; pass X.T.")
    found = locate(features, given, "X", "fit's feature")
    if found is None:
        return None
    absent = np.flatnonzero(found == ABSENT)
    present = found[found != ABSENT]
    if absent.size and (missing == "raise" or not present.size):
        fix = (
            "Pass missing='mean' to score the samples on the others." if present.size else "Check its names."
        )
        raise ValueError(
            f"X lacks {len(absent)} of the fit's features: {features.describe(absent.tolist(), 'column')}. "
            f"{fix}"
        )
    if len(set(present.tolist())) < len(present):
        raise ValueError(
            "The fit's feature names repeat, so columns cannot be matched by name; pass an array."
        )
    return found

"""Match the alleles of new genotypes to those of a fit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._names.matching import ABSENT, positions_by_name
from ...warnings import MarkerWarning, StrandWarning
from .places import chromosome_names

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_AMBIGUOUS = ("A/T", "T/A", "C/G", "G/C")
_UNKNOWN = ("0", ".")
_LEAST_OVERLAP = 0.1


_SITE = re.compile(r"([^:]+):(-?\d+)(:.*)?")


def _sites(names: Sequence[str]) -> list[tuple[str, str] | None]:
    """For names such as chr1:1000, with one spelling of each chromosome."""
    parts = [_SITE.fullmatch(str(name)) for name in names]
    plain = chromosome_names([part[1] for part in parts if part])
    return [(plain[part[1]], part[2]) if part else None for part in parts]


def find_markers(
    fitted: Sequence[str], alleles: Sequence[str], new: Sequence[str], new_alleles: Sequence[str]
) -> np.ndarray:
    """Each marker's column: by its name, or else by the site and the alleles that the name stands for."""
    found = positions_by_name(fitted, new)
    if (found != ABSENT).all():
        return found
    free: dict[tuple[str, str], list[int]] = {}
    taken = set(found.tolist())
    sites = _sites(fitted)
    for column, site in enumerate(_sites(new)):
        if site and column not in taken:
            free.setdefault(site, []).append(column)
    for place in np.flatnonzero(found == ABSENT).tolist():
        columns = free.get(sites[place] or ("", ""), [])
        alike = [c for c in columns if compare(alleles[place], new_alleles[c]).is_matched]
        if alike:
            found[place] = alike[0]
            columns.remove(alike[0])
    return found


def _agree(first: Sequence[str], second: Sequence[str]) -> bool:
    """PLINK writes 0 for an allele that no sample has."""
    known = [a == b for a, b in zip(first, second, strict=True) if a not in _UNKNOWN and b not in _UNKNOWN]
    return bool(known) and all(known)


class Comparison(NamedTuple):
    """How a marker's alleles in new genotypes stand to those in a fit."""

    is_matched: bool = False
    is_swapped: bool = False  # The new genotypes count the other allele.
    is_flipped: bool = False  # They name the alleles of the other strand.


def compare(fitted: str, new: str) -> Comparison:
    ours = fitted.split("/", 1)
    for is_flipped, pair in ((False, new), (True, new.translate(_COMPLEMENT))):
        theirs = pair.split("/", 1)
        if _agree(ours, theirs):
            return Comparison(True, False, is_flipped)
        if _agree(ours, theirs[::-1]):
            return Comparison(True, True, is_flipped)
        # With an allele unknown, the other strand would match by chance.
        if any(allele in _UNKNOWN for allele in (*ours, *theirs)):
            break
    return Comparison()


class Overlap(NamedTuple):
    """Each is a mask of the fit's markers."""

    absent: np.ndarray
    mismatched: np.ndarray
    swapped: np.ndarray
    flipped: np.ndarray
    ambiguous: np.ndarray  # These are A/T and C/G markers, in genotypes whose strands are in doubt.

    @property
    def usable(self) -> np.ndarray:
        return ~(self.absent | self.mismatched | self.ambiguous)


def overlap_of(fitted: Sequence[str], new: Sequence[str], column_of_each: np.ndarray) -> Overlap:
    """Compare the alleles of each of a fit's markers with those in its column of new genotypes."""
    absent = column_of_each == ABSENT
    pairs = [(ours, new[column]) for ours, column in zip(fitted, column_of_each.tolist(), strict=True)]
    verdicts = {pair: compare(*pair) for pair in set(pairs)}
    matched, swapped, flipped = np.array([verdicts[pair] for pair in pairs]).T & ~absent
    # An A/T marker reads the same on both strands. Once another has needed a flip, it may need one too.
    ambiguous = matched & flipped.any() & np.isin(fitted, _AMBIGUOUS)
    return Overlap(absent, ~absent & ~matched, swapped & ~ambiguous, flipped, ambiguous)


def match_alleles(
    fitted: Sequence[str], new: Sequence[str], column_of_each: np.ndarray, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable markers' columns, and which of the fit's markers count the other allele."""
    overlap = overlap_of(fitted, new, column_of_each)
    usable = overlap.usable
    summary = (
        f"Of the fit's {len(fitted):,} markers, {overlap.absent.sum():,} are absent from X, "
        f"{overlap.mismatched.sum():,} have mismatched alleles, and {overlap.swapped.sum():,} have swapped "
        "alleles"
    )
    if overlap.flipped.any():
        warn(
            StrandWarning,
            f"{overlap.flipped.sum():,} markers match only on the other strand, and are flipped. The "
            f"{overlap.ambiguous.sum():,} A/T and C/G markers cannot show their strand, so they count as "
            "missing. To use them too, align the strands first.",
        )
    # A small study may well lie within the panel. Two large sets that share little are named differently.
    if usable.sum() < max(1, _LEAST_OVERLAP * min(len(fitted), len(new))):
        raise ValueError(
            f"{summary}: too little overlap to project. Check that both name their markers and alleles "
            "alike. If they do, fit on the markers that both have, with genotypes.ancestry(panel, study=X)."
        )
    if missing == "raise" and not usable.all():
        raise ValueError(
            f"{summary}. Pass missing='mean' to count the absent and mismatched ones as missing."
        )
    if (overlap.absent | overlap.mismatched | overlap.swapped).any():
        warn(MarkerWarning, f"{summary}. Swapped ones are turned, and the others count as missing.")
    return np.where(usable, column_of_each, ABSENT), overlap.swapped

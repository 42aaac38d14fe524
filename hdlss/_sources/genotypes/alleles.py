"""Match the alleles of new genotypes to those of a fit."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._errors import warn
from ..._names.matching import ABSENT, positions_by_name
from ...warnings import MarkerWarning, StrandWarning
from .places import chromosome_names

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_AMBIGUOUS = ("A/T", "T/A", "C/G", "G/C")
_UNKNOWN = ("0", ".")
_LEAST_OVERLAP = 0.1
_STRAND_SHARE = 0.01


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
        alike = [c for c in columns if _compare(alleles[place], new_alleles[c]) != "mismatched"]
        if alike:
            found[place] = alike[0]
            columns.remove(alike[0])
    return found


def _agree(first: Sequence[str], second: Sequence[str]) -> bool:
    """PLINK writes 0 for an allele that no sample has."""
    known = [a == b for a, b in zip(first, second, strict=True) if a not in _UNKNOWN and b not in _UNKNOWN]
    return bool(known) and all(known)


def _compare(fitted: str, new: str) -> str:
    ours, theirs, other_strand = (pair.split("/", 1) for pair in (fitted, new, new.translate(_COMPLEMENT)))
    if _agree(ours, theirs):
        return "same"
    if _agree(ours, theirs[::-1]):
        return "swapped"
    return "other strand" if _agree(ours, other_strand) or _agree(ours, other_strand[::-1]) else "mismatched"


def match_alleles(
    fitted: Sequence[str], new: Sequence[str], column_of_each: np.ndarray, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """The columns without those of other alleles, and which of the fit's markers count the other allele."""
    pairs = [
        (ours, new[column]) if column != ABSENT else None
        for ours, column in zip(fitted, column_of_each.tolist(), strict=True)
    ]
    verdicts = {pair: _compare(*pair) if pair else "absent" for pair in set(pairs)}
    found = np.array([verdicts[pair] for pair in pairs], object)
    counts = Counter(found.tolist())
    usable = (found == "same") | (found == "swapped")
    mismatched = counts["mismatched"] + counts["other strand"]
    summary = (
        f"Of the fit's {len(fitted):,} markers, {counts['absent']:,} are absent from X, {mismatched:,} have "
        f"mismatched alleles, and {counts['swapped']:,} have swapped alleles"
    )
    if usable.mean() < _LEAST_OVERLAP:
        raise ValueError(
            f"{summary}: too little overlap to project. Check that both name their markers and alleles alike."
        )
    if missing == "raise" and not usable.all():
        raise ValueError(
            f"{summary}. Pass missing='mean' to count the absent and mismatched ones as missing."
        )
    if counts["same"] < len(fitted):
        warn(MarkerWarning, f"{summary}. Swapped ones are turned, and the others count as missing.")
    ambiguous = sum(pair[0] in _AMBIGUOUS for pair in pairs if pair)
    if ambiguous and counts["other strand"] > _STRAND_SHARE * (len(fitted) - counts["absent"] - ambiguous):
        warn(
            StrandWarning,
            f"{counts['other strand']:,} markers match only on the other strand. The {ambiguous:,} A/T and "
            "C/G markers cannot show that, so some are probably counted the wrong way. Align the strands, "
            "or remove those markers.",
        )
    return np.where(usable, column_of_each, ABSENT), found == "swapped"

"""Files that list only people's variants. What they leave out is the reference, and not a random gap."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends.tuned.packed import Packed, pack

from ..._errors import guessed
from ..._names.matching import ABSENT
from .alleles import compare, find_markers
from .packed import Held
from .places import chromosome_names
from .plink_text import Markers, joined
from .source import Genotypes

_FEWEST_CALLS = 100  # Among fewer, the reference homozygotes may be lacking by chance.
_CHECKED_MARKERS = 4096
_MOST_SWAPPED = 0.02
_NO_COPIES = 0xFF  # This byte gives four people no copy of the counted allele.


class Unknown(NamedTuple):
    """A stretch in which some people may not have the reference."""

    name: str | None
    chromosome: str
    first: int
    last: int
    people: np.ndarray  # a mask, or True for all
    spares_own: bool  # Whether the file's own markers there have been called by records of their own.


def _with_gaps(packed: np.ndarray, markers: Markers, unknown: list[Unknown], study: Genotypes) -> None:
    """Put gaps into the codes, in place. The study's own markers come first."""
    names = chromosome_names([*markers.places.chromosomes, *(stretch.chromosome for stretch in unknown)])
    chromosomes = {names[code]: rest for code, *rest in markers.places.by_chromosome()}
    lacking = {name: place for place, name in enumerate(markers.names[study.shape[1] :], study.shape[1])}
    for stretch in unknown:
        columns, positions = chromosomes.get(names[stretch.chromosome], (np.empty(0, int),) * 2)
        within = columns[slice(*np.searchsorted(positions, [stretch.first, stretch.last + 1]))]
        within = np.r_[within, lacking[stretch.name]] if stretch.name in lacking else within
        within = within[within >= study.shape[1] * stretch.spares_own]
        if within.size:
            bits = pack(3 * np.broadcast_to(stretch.people, (1, study.shape[0])))
            packed[within] = packed[within] & ~bits | bits & 0x55


def refuse_variants_only(study: Genotypes, n_blocks: int) -> None:
    """Refuse a file with no calls of two reference alleles, or that has them in a gVCF's blocks."""
    some = np.arange(0, study.shape[1], 1 + study.shape[1] // _CHECKED_MARKERS)
    none, one, two = Packed(study._read(some), study.shape[0], None).tallies.sum(axis=1)
    if n_blocks:
        cause = (
            f"This gVCF has {n_blocks:,} blocks of reference calls, of which only the first sites are read"
        )
    elif none == 0 and one + two >= _FEWEST_CALLS:
        cause = "Nobody in this file is ever homozygous for the reference (0/0), so it lists only variants"
    else:
        return
    raise guessed(
        f"{cause}. The other markers would count as random gaps, and people would be misplaced. Pass "
        "absent_as_reference=, with the panel or the fit that they will be scored on.",
        "harmless_gaps",
    )


def _lacking_markers(study: Genotypes, panel: Any) -> Markers:
    """Return the markers of a panel or of a fit that the study does not list."""
    if not getattr(panel, "alleles", None):
        raise TypeError(
            f"absent_as_reference must be True, or genotypes or a fit of them, not a {type(panel).__name__}."
        )
    columns = find_markers(panel.feature_names, panel.alleles, study.feature_names, study.alleles)
    shared = np.flatnonzero(columns != ABSENT)
    swapped = sum(compare(panel.alleles[place], study.alleles[columns[place]]).is_swapped for place in shared)
    if not shared.size:
        raise ValueError("The file has none of the panel's markers. Open both with the same ids=.")
    if swapped > _MOST_SWAPPED * len(shared):
        raise ValueError(
            f"At {swapped:,} of {len(shared):,} shared markers the panel counts the reference allele, so it "
            "cannot tell which allele an absent site has. Write the panel again with plink2 --ref-from-fa."
        )
    return Markers(panel.feature_names, panel.places, panel.alleles).some(
        np.flatnonzero(columns == ABSENT).tolist()
    )


def with_reference_calls(study: Genotypes, panel: Any, unknown: list[Unknown]) -> Genotypes:
    """Return a study whose gaps are homozygous for the reference, as are the panel's other markers."""
    packed = study._read(np.arange(study.shape[1]))
    # The code of a gap is 01, and setting its high bit gives 11, which means no copy.
    packed = packed | (packed & 0x55) << 1
    markers = study._markers
    if panel is not True:
        lacking = _lacking_markers(study, panel)
        packed = np.r_[packed, np.full((len(lacking.names), packed.shape[1]), _NO_COPIES, np.uint8)]
        markers = joined([markers, lacking])
    _with_gaps(packed, markers, unknown, study)
    origins = np.array([np.zeros(len(packed), int), np.arange(len(packed))])
    return dataclasses.replace(study, _markers=markers, _files=(Held(packed),), _origins=origins)

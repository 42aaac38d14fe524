"""From the people, the markers and the calls of some files to one source."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import check_choice, warn
from ..._names.names import listed
from ..._types import MarkerIds
from ...warnings import MarkerWarning
from .plink_text import Markers, Person, joined
from .source import Calls, Genotypes

MULTIALLELIC = "multiallelic sites left out"
FAILED = "sites with a failed filter left out"
UNCALLED = "sites with no GT left out"
HALF_CALLS = "half calls read as gaps"
HAPLOID = "haploid calls read as homozygous"
_ADVICE = {
    MULTIALLELIC: "To keep multiallelic sites, split them first, as bcftools norm -m- does.",
    FAILED: "To keep the failed sites, clear their FILTER, as bcftools annotate -x FILTER does.",
    UNCALLED: "If those have dosages, convert the file with plink2 --vcf FILE dosage=DS --make-pgen.",
    HALF_CALLS: "To keep half calls, recode them, as plink2 --vcf-half-call does.",
}
# Imputation programs mark the markers that were typed in this column, and those have not failed.
_PASSED = {".", "PASS", "GENOTYPED", "GENOTYPED_ONLY"}
JOINING = (
    "To join files of the same people, such as one for each chromosome, open them together: "
    "hdlss.open_plink([path_1, path_2]), or the same with open_vcf."
)


def has_failed(filters: str | None) -> bool:
    """Return whether a site's FILTER names a test that it has failed."""
    return not _PASSED.issuperset((filters or ".").split(";"))


class File(NamedTuple):
    path: Path  # of the markers' IDs
    people: tuple[Person, ...]
    markers: Markers
    calls: Calls
    places: np.ndarray  # of the markers among the calls
    irregular: Counter[str]
    autosomes: int | None = None


def _by_position(markers: Markers) -> tuple[str, ...]:
    """With the alleles too, at a site that is split over several lines."""
    sites = [f"{c}:{p}" for c, p in zip(markers.places.chromosomes, markers.places.positions, strict=True)]
    counts = Counter(sites)
    return tuple(
        site if counts[site] == 1 else ":".join([site, *sorted(pair.split("/"))])
        for site, pair in zip(sites, markers.alleles, strict=True)
    )


def _unusable(names: tuple[str, ...]) -> list[str]:
    distinct = set(names)
    if len(distinct) == len(names) and "." not in distinct:
        return []
    return [name for name, count in Counter(names).items() if count > 1 or name == "."]


def _named(markers: Markers, ids: str, where: str) -> Markers:
    names = markers.names if ids == "name" else _by_position(markers)
    bad = _unusable(names)
    if bad:
        other, others = ("position", _by_position(markers)) if ids == "name" else ("name", markers.names)
        fix = (
            "Remove the copies, as plink2 --set-all-var-ids and --rm-dup do."
            if _unusable(others)
            else f"Pass ids={other!r}, or rename them."
        )
        raise ValueError(
            f"{where} has marker IDs that are repeated or '.': {listed(bad)}. Markers are matched by ID, so "
            f"each needs its own. {fix}"
        )
    return markers._replace(names=names)


def _names_of(people: tuple[Person, ...]) -> tuple[str, ...]:
    """Return the individuals' IDs, with as much of the rest as it takes to tell them apart."""
    for parts in (slice(1, 2), slice(1, None)):
        names = tuple("_".join(person[parts]) for person in people)
        if len(set(names)) == len(names):
            return names
    return tuple(map("_".join, people))


def open_files(paths: Any, ids: str, open_one: Callable[[Path], File]) -> Genotypes:
    """A path, or a list of files with the same people."""
    check_choice("ids", ids, MarkerIds)
    paths = [paths] if isinstance(paths, (str, os.PathLike, Genotypes)) else list(paths)
    if any(isinstance(path, Genotypes) for path in paths):
        raise TypeError(f"path must name files, and these are open already. {JOINING}")
    if not paths:
        raise ValueError("The list of files is empty.")
    # Absolute, so that the source stays the same file when the working folder changes.
    files = [open_one(Path(os.path.abspath(path))) for path in paths]
    people = files[0].people
    for file in files:
        if file.people != people:
            raise ValueError(
                f"{file.path} and {files[0].path} do not hold the same people in the same order. Files of "
                "different people must be merged first."
            )
    where = str(files[0].path) if len(files) == 1 else "The list of files"
    markers = _named(joined([file.markers for file in files]), ids, where)
    irregular = dict(sum((file.irregular for file in files), Counter()))
    counted = ", ".join(f"{count:,} {kind}" for kind, count in irregular.items())
    advice = " ".join(_ADVICE[kind] for kind in irregular if kind in _ADVICE)
    if not markers.names:
        raise ValueError(f"{where} has no markers to use" + (f": {counted}. {advice}" if counted else "."))
    if advice:
        warn(MarkerWarning, f"{where} has {counted}. {advice}")
    origins = np.hstack([[np.full(len(file.places), index), file.places] for index, file in enumerate(files)])
    return Genotypes(
        _names_of(people),
        people,
        irregular,
        markers,
        tuple(file.calls for file in files),
        origins,
        len(people),
        autosomes=files[0].autosomes,
    )

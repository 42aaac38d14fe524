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

MULTIALLELIC, FAILED = "multiallelic sites left out", "sites with a failed filter left out"
HALF_CALLS, HAPLOID = "half calls read as gaps", "haploid calls read as homozygous"


class File(NamedTuple):
    path: Path  # of the markers' IDs
    people: tuple[Person, ...]
    markers: Markers
    calls: Calls
    places: np.ndarray  # of the markers among the calls
    irregular: Counter[str]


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


def open_files(paths: Any, ids: str, open_one: Callable[[Path], File]) -> Genotypes:
    """A path, or a list of files with the same people."""
    check_choice("ids", ids, MarkerIds)
    paths = [paths] if isinstance(paths, (str, os.PathLike)) else list(paths)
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
    if not markers.names:
        raise ValueError(f"{where} has no markers to use" + (f": {counted}." if counted else "."))
    if set(irregular) - {HAPLOID}:
        warn(MarkerWarning, f"{where} has {counted}. To keep multiallelic sites, split them first.")
    individuals = tuple(individual for _, individual in people)
    names = individuals if len(set(individuals)) == len(people) else tuple(map("_".join, people))
    origins = np.hstack([[np.full(len(file.places), index), file.places] for index, file in enumerate(files)])
    return Genotypes(
        names, people, irregular, markers, tuple(file.calls for file in files), origins, len(people)
    )

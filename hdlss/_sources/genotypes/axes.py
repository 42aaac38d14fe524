"""Components of genotypes that are not ancestry: sex, a family, or one region of the genome."""

from typing import Any

import numpy as np

from hdlss_backends import Array, to_host

from ..._errors import is_quiet, warn
from ..._names.names import listed
from ...warnings import ChromosomeWarning, RegionWarning, RelativesWarning
from ..specifics import Specifics
from ..storage import Storage
from ..wrappers import SomeColumns, SomeRows
from .places import Places
from .relatedness import RELATED, kinship_matrix
from .source import Genotypes

Region = tuple[str, int, int]  # the chromosome, and the first and last position

# Over runs of this many markers, sound components reach 2.4 times their median, and linked regions 13 or
# more.
_RUN, _HIGH = 50, 3
_CAP = 20  # on d v^2, so that a lone marker makes no region
_LEADERS, _FAMILY_SHARE = 10, 0.3  # the people with the largest scores, and how much of a component is theirs
_KINSHIP_MARKERS = 20_000
_ADVICE = "hdlss.genotypes.ancestry takes care of that."


def _high_runs(direction: np.ndarray, chromosomes: list[np.ndarray]) -> list[np.ndarray]:
    """For each chromosome's columns, the runs of markers on which one component is far heavier than usual."""
    squares = direction.astype(float) ** 2
    runs = []
    heights = np.minimum(squares / squares.mean(), _CAP)
    for columns in chromosomes:
        sums = np.cumsum(np.r_[0, heights[columns]])
        length = min(_RUN, len(columns))
        runs.append((sums[length:] - sums[:-length]) / length)
    usual = np.median(np.hstack(runs))
    # The mean of a short chromosome is noisier.
    return [
        means > usual * (1 + (_HIGH - 1) * np.sqrt(_RUN / min(_RUN, len(columns))))
        for columns, means in zip(chromosomes, runs, strict=True)
    ]


def high_regions(directions: np.ndarray, places: Places) -> tuple[np.ndarray, list[Region], list[int]]:
    """The markers on which a component is far heavier than usual, their regions, and those components."""
    chromosomes = list(places.by_chromosome())
    runs = [_high_runs(direction, [columns for _, columns, _ in chromosomes]) for direction in directions]
    marked = np.zeros(directions.shape[1], bool)
    regions = []
    components = np.zeros(len(directions), bool)
    for index, (name, columns, positions) in enumerate(chromosomes):
        high = np.array([own[index] for own in runs])
        covered = np.convolve(high.any(axis=0), np.ones(min(_RUN, len(columns)))) > 0
        edges = np.flatnonzero(np.diff(np.r_[False, covered, False])).reshape(-1, 2)
        regions += [(name, int(positions[start]), int(positions[stop - 1])) for start, stop in edges]
        marked[columns] = covered
        components = components | high.any(axis=1)
    return marked, regions, np.flatnonzero(components).tolist()


def _warn_of_chromosomes(panel: Genotypes) -> None:
    places = panel.places
    linked = np.flatnonzero(places.sex_linked(panel.autosomes))
    if linked.size:
        warn(
            ChromosomeWarning,
            f"{len(linked):,} markers are on the chromosomes "
            f"{listed(sorted({places.chromosomes[i] for i in linked}))}, which in humans are X, Y or MT, "
            "and can make sex a component. hdlss.genotypes.filter_markers keeps the autosomes, and takes "
            "their number for another species.",
        )
    skipped = sum(position < 0 for position in places.positions)
    if skipped:
        warn(
            ChromosomeWarning,
            f"{skipped:,} markers have a negative position, by which PLINK marks those to skip. "
            "hdlss.genotypes.filter_markers leaves them out.",
        )


def _warn_of_families(storage: Storage, scores: np.ndarray) -> None:
    n_people, n_markers = storage.shape
    shares = scores**2 / np.sum(scores**2, axis=1, keepdims=True)
    leaders = np.argsort(-shares, axis=1)[:, : min(_LEADERS, n_people // 4)]
    suspects = np.flatnonzero(np.take_along_axis(shares, leaders, 1).sum(axis=1) > _FAMILY_SHARE)
    if not suspects.size:
        return
    people = np.unique(leaders[suspects])
    spaced = SomeColumns(storage, np.arange(0, n_markers, 1 + n_markers // _KINSHIP_MARKERS))
    kinships = to_host(kinship_matrix(SomeRows(spaced, people.tolist())))
    # On few markers, strangers pass the usual cutoff by chance.
    related = kinships > max(RELATED, 4 / np.sqrt(n_markers))
    np.fill_diagonal(related, False)
    families = {}
    for component in suspects.tolist():
        rows = leaders[component]
        own = np.searchsorted(people, leaders[component])
        alike = np.outer(scores[component, rows], scores[component, rows]) > 0
        members = rows[(related[np.ix_(own, own)] & alike).any(axis=1)]
        if shares[component, members].sum() > _FAMILY_SHARE:
            families[component] = members.tolist()
    if families:
        warn(
            RelativesWarning,
            f"Relatives, such as {storage.describe_rows(next(iter(families.values())))}, make up the "
            f"components {listed(list(families), 10)} (counting from 0), which describe families. {_ADVICE}",
        )


def _warn_of_regions(panel: Genotypes, found: np.ndarray) -> None:
    # A sparse component is meant to sit on few markers.
    dense = np.flatnonzero(np.count_nonzero(found, axis=1) > found.shape[1] / 2)
    if dense.size and found.shape[1] >= 4 * _RUN:
        _, regions, components = high_regions(found[dense], panel.places)
        if regions:
            warn(
                RegionWarning,
                f"The components {listed(dense[components].tolist(), 10)} (counting from 0) sit on linked "
                f"markers, at {listed([f'{name}:{first}-{last}' for name, first, last in regions], 3)}. "
                f"{_ADVICE}",
            )


class PanelSpecifics(Specifics):
    def __init__(self, panel: Genotypes) -> None:
        self.panel = panel

    def remembered(self) -> dict[str, Any]:
        return {"alleles": self.panel.alleles, "places": self.panel.places, "people": self.panel.people}

    def of_columns(self, columns: np.ndarray) -> Specifics:
        return PanelSpecifics(self.panel._at(columns=columns))

    def check_fit(self, storage: Storage, directions: Array, scores: Array) -> None:
        if is_quiet() or not storage.backend.readable(scores):
            return
        _warn_of_chromosomes(self.panel)
        _warn_of_families(storage, to_host(scores).astype(float))
        _warn_of_regions(self.panel, to_host(directions))

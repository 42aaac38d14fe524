"""Components of genotypes that are not ancestry: sex, a family, or one region of the genome."""

from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from ..._errors import is_quiet, warn
from ..._linalg.vectors import count_true, divide_or_zero, median, positions
from ..._names.names import listed
from ...warnings import MarkerWarning, RegionWarning, RelativesWarning
from ..specifics import Specifics
from ..storage import Storage
from ..wrappers import SomeColumns, SomeRows
from .places import Places
from .relatedness import RELATED, sharing
from .source import Genotypes

Region = tuple[str, int, int]  # the chromosome, and the first and last position

# Over runs of this many markers, sound components reach 2.4 times their median, and linked regions 13 or
# more.
_RUN, _HIGH = 50, 3
_CAP = 20  # on d v^2, so that a lone marker makes no region
_LEADERS, _FAMILY_SHARE = 10, 0.3  # the people with the largest scores, and how much of a component is theirs
_KINSHIP_MARKERS = 20_000
_ADVICE = "hdlss.genotypes.ancestry takes care of that."


def high_regions(directions: Array, places: Places) -> tuple[np.ndarray, list[Region], list[int]]:
    """Return the markers on which a component is far heavier than usual, their regions, and those components.

    A contig that is too short to hold a run is never judged, since a few heavy markers are what ancestry
    gives.
    """
    marked = np.zeros(directions.shape[1], bool)
    if not backend_of(directions).on_accelerator(directions):
        directions = to_host(directions)
    chromosomes = [chromosome for chromosome in places.by_chromosome() if len(chromosome[1]) >= _RUN]
    if not chromosomes:
        return marked, [], []
    backend = backend_of(directions)
    xp = backend.xp
    order = np.concatenate([columns for _, columns, _ in chromosomes])
    starts = np.cumsum([0, *(len(columns) for _, columns, _ in chromosomes)])
    squares = xp.astype(directions, backend.widest_float(directions)) ** 2
    heights = xp.clip(divide_or_zero(squares, xp.mean(squares, axis=1, keepdims=True)), None, _CAP)
    if not np.array_equal(order, np.arange(len(marked))):
        heights = backend.take_columns(heights, order)

    # A run is named by its first marker, and must end on the same chromosome.
    sums = xp.cumulative_sum(xp.concat([xp.zeros_like(heights[:, :1]), heights - 1], axis=1), axis=1)
    means = xp.astype(1 + (sums[:, _RUN:] - sums[:, :-_RUN]) / _RUN, directions.dtype)
    firsts = positions(means.shape[1], means)
    ends = backend.asarray(starts[1:], firsts, firsts.dtype)
    is_run = firsts + _RUN <= xp.take(ends, xp.searchsorted(ends, firsts + 1), axis=0)
    components, high = backend.true_places(is_run & (means > _HIGH * median(means, is_run)))

    is_high = np.zeros(len(order), bool)
    is_high[high] = True
    regions = []
    for index in np.unique(np.searchsorted(starts, high, side="right") - 1):
        name, columns, at = chromosomes[index]
        covered = np.convolve(is_high[starts[index] : starts[index + 1] - _RUN + 1], np.ones(_RUN)) > 0
        edges = np.flatnonzero(np.diff(np.r_[False, covered, False])).reshape(-1, 2)
        regions += [(name, int(at[start]), int(at[stop - 1])) for start, stop in edges]
        marked[columns] = covered
    return marked, regions, np.unique(components).tolist()


def _autosomal_columns(panel: Genotypes) -> np.ndarray | None:
    """Return the markers that a fit uses, as PLINK's does. If none is on an autosome, all are meant."""
    places = panel.places
    is_other = places.sex_linked(panel.autosomes) | (
        places.arrays[2] < 0
    )  # By that, PLINK marks those to skip.
    if is_other.all() or not is_other.any():
        return None
    chromosomes = sorted({places.chromosomes[column] for column in np.flatnonzero(is_other)})
    warn(
        MarkerWarning,
        f"{is_other.sum():,} markers on the chromosomes {listed(chromosomes)} are left out, since they have "
        "a negative position or, in humans, lie on X, Y or MT. hdlss.genotypes.filter_markers does that "
        "beforehand, and takes the number of autosomes for another species.",
    )
    return np.flatnonzero(~is_other)


def _warn_of_families(storage: Storage, scores: np.ndarray) -> None:
    n_people, n_markers = storage.shape
    shares = scores**2 / np.sum(scores**2, axis=1, keepdims=True)
    leaders = np.argsort(-shares, axis=1)[:, : min(_LEADERS, n_people // 4)]
    suspects = np.flatnonzero(np.take_along_axis(shares, leaders, 1).sum(axis=1) > _FAMILY_SHARE)
    if not suspects.size:
        return
    people = np.unique(leaders[suspects])
    spaced = SomeColumns(storage, np.arange(0, n_markers, 1 + n_markers // _KINSHIP_MARKERS))
    kinships = to_host(sharing(SomeRows(spaced, people.tolist())).kinship)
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


def _warn_of_regions(panel: Genotypes, found: Array) -> None:
    # A sparse component is meant to sit on few markers.
    dense = np.flatnonzero(to_host(count_true(found != 0, found.dtype)) > found.shape[1] / 2)
    if dense.size and found.shape[1] >= 4 * _RUN:
        _, regions, components = high_regions(
            backend_of(found).take_columns(found.mT, dense).mT, panel.places
        )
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

    def for_fit(self) -> np.ndarray | None:
        return _autosomal_columns(self.panel)

    def check_fit(self, storage: Storage, directions: Array, scores: Array) -> None:
        if is_quiet() or not storage.backend.readable(scores):
            return
        _warn_of_families(storage, to_host(scores).astype(float))
        _warn_of_regions(self.panel, directions)

"""Who is related to whom, and a large set of people who are not."""

from dataclasses import dataclass, field

import numpy as np

from hdlss_backends import Array, backend_of, record, to_host

from .._conditions import happens
from .._docstrings import documented
from .._errors import check_number, import_extra, warn
from .._linalg.vectors import diagonal, divide_or_zero, identity, median, positions
from .._results import STATIC, Summarised
from .._samples.model import with_zeros
from .._sources.genotypes.relatedness import RELATED, Sharing, common_calls, sharing
from .._sources.genotypes.source import Genotypes
from .._sources.storage import Storage
from .._sources.wrappers import SomeColumns, SomeRows
from .._types import Frame
from ..warnings import KinshipWarning
from ._opening import PANEL, checked, opened_panel

_JUDGED_PEOPLE = 512  # The pairs among so many give a median well enough.
_FEWEST_TO_JUDGE = 10  # Fewer people may well be one family.
_FEW_HETEROZYGOTES = 0.1  # This is an inbreeding coefficient above 0.8.
_DUPLICATE_DISTANCE = 0.1  # of the median squared distance
_NEIGHBOURLY_DISTANCE = 0.25  # of the median squared distance to a neighbour
_NEIGHBOUR = 3  # Nearer ones may be copies.
_FEWEST_COMMON = 20  # markers, on which to call two people the same
# Strangers' kinship has a standard error of at most this, over the root of their number of heterozygotes.
_ERROR_FACTOR = 0.6
_SAFETY = 1.25  # times what strangers are expected to reach
_HIGHEST_CUTOFF = 0.45  # It still finds duplicates.
_SCREEN_ERRORS = 4  # A screen clears a pair that is so many standard errors below the cutoff.
_LEAST_STRIDE = 3  # A screen on more of the markers would save little.

CUTOFF = """
    cutoff: People are related above this kinship. The default takes in the second degree.
"""
_DEGREES = np.array(["duplicate", "first", "second", "third or more"])


@record
@dataclass(frozen=True, eq=False, repr=False)
class Kinship(Summarised):
    """The result of `kinship`.

    Attributes:
        matrix: (n, n): 0.5 for duplicates, 0.25 in the first degree, and 0 or less for strangers. It is NaN
            where the calls cannot show it, as among inbred lines.
        unrelated: Who (n,) is left once relatives are set aside.
        sample_names: The people's.
        cutoff: As asked, or higher if the markers are so few that strangers would pass that.
    """

    matrix: Array
    unrelated: Array
    sample_names: tuple[str, ...] = field(metadata=STATIC)
    cutoff: float = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return ()

    def table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame of the related pairs, the closest first.

        IDs are text, with `as_given` or without.
        """
        matrix = to_host(self.matrix)
        names = np.array(self.sample_names, object)
        first, second = np.nonzero(np.triu(matrix > self.cutoff, 1))
        values = matrix[first, second]
        degrees = _DEGREES[np.digitize(values, 2 ** -np.array([1.5, 2.5, 3.5]))]
        columns = {"first": names[first], "second": names[second], "kinship": values, "degree": degrees}
        return (
            import_extra("pandas", "pandas")
            .DataFrame(columns)
            .sort_values("kinship", ascending=False, ignore_index=True)
        )

    def _findings(self) -> list[tuple[str, str]]:
        pairs = np.count_nonzero(np.triu(to_host(self.matrix) > self.cutoff, 1))
        kept = to_host(self.unrelated)
        return [
            ("Related pairs", f"{pairs:,} above {self.cutoff:.3g}"),
            ("Unrelated", f"{kept.sum():,} of {len(kept):,}"),
        ]


def _unrelated(related: np.ndarray) -> np.ndarray:
    """As PLINK: drop the partner of the first person with one relative, or else the first with most."""
    kept = np.ones(len(related), bool)
    counts = related.sum(axis=1)
    while counts.any():
        single = np.flatnonzero(counts == 1)
        dropped = np.argmax(related[single[0]] & kept) if single.size else np.argmax(counts)
        counts -= related[dropped] & kept
        kept[dropped], counts[dropped] = False, 0
    return kept


def _autosomal_calls(panel: Genotypes) -> Genotypes:
    linked = checked(panel).places.sex_linked(panel.autosomes)
    if linked.all():
        raise ValueError("Kinship needs markers on autosomes, and these are all on X, Y or MT.")
    return (panel.select(markers=~linked) if linked.any() else panel).hard_calls()


def _to_some_others(matrix: Array) -> tuple[Array, Array]:
    """Return each person's entries (n, k) with a few hundred people, and which of those are others."""
    stride = 1 + matrix.shape[0] // _JUDGED_PEOPLE
    people = positions(matrix.shape[0], matrix)
    return matrix[:, ::stride], people[:, None] != people[::stride]


def _usual(matrix: Array) -> float:
    """Return the median entry of the pairs."""
    xp = backend_of(matrix).xp
    return float(median(*(xp.reshape(part, (-1,)) for part in _to_some_others(matrix)))[0])


def _are_inbred(shared: Sharing) -> np.ndarray:
    """Return who (n,) has far fewer heterozygotes than half their usual distance, as the outbred have."""
    if shared.distances.shape[0] < 3:
        return np.zeros(shared.distances.shape[0], bool)
    usual_distances = median(*_to_some_others(shared.distances))[:, 0]
    return to_host(diagonal(shared.heterozygotes) < _FEW_HETEROZYGOTES * usual_distances / 2)


def _with_copies(storage: Storage, shared: Sharing, is_inbred: np.ndarray) -> Array:
    """KING divides by the heterozygotes, so among inbred people, duplicates are found by their distance."""
    xp = storage.backend.xp
    common = common_calls(storage)
    distances = divide_or_zero(shared.distances, xp.astype(common, shared.distances.dtype))
    # The members of an isolated population are close too, but then so are most people to their neighbours.
    some, is_other = _to_some_others(distances)
    ascending = np.sort(to_host(xp.where(is_other, some, xp.inf)), axis=1)
    to_neighbours = float(np.median(ascending[:, min(_NEIGHBOUR, (len(ascending) - 1) // 2)]))
    limit = min(_DUPLICATE_DISTANCE * _usual(distances), _NEIGHBOURLY_DISTANCE * to_neighbours)
    is_close = (distances <= limit) & (common >= _FEWEST_COMMON)
    are_inbred = storage.backend.asarray(is_inbred[:, None] & is_inbred, shared.kinship)
    warn(
        KinshipWarning,
        f"{is_inbred.sum():,} of {len(is_inbred):,} people have hardly any heterozygotes, as inbred lines, "
        "haploids and very isolated populations do, so their kinships are NaN. Only duplicates among "
        "them are found, by their distance. Close lines may still make a component.",
    )
    is_unknown = storage.backend.asarray(is_inbred[:, None] | is_inbred, shared.kinship)
    return xp.where(is_close & are_inbred, 0.5, xp.where(is_unknown, xp.nan, shared.kinship))


def _safe_cutoff(shared: Sharing, cutoff: float) -> float:
    """Raise the cutoff if strangers can be expected to pass it, and some pair lies where they would."""
    from scipy.special import ndtri

    n_people = shared.kinship.shape[0]
    heterozygotes = max(1.0, _usual(shared.heterozygotes))
    # Among this many pairs of strangers, one is expected to reach this value.
    reach = -float(ndtri(2 / n_people / (n_people - 1))) * _ERROR_FACTOR / heterozygotes**0.5
    safe = min(round(_SAFETY * reach, 2), _HIGHEST_CUTOFF)
    if reach <= cutoff or not happens((shared.kinship > cutoff) & (shared.kinship <= safe)):
        return cutoff
    warn(
        KinshipWarning,
        f"With about {heterozygotes:.0f} heterozygous markers a person, strangers can pass a kinship of "
        f"{cutoff:.3g} by chance, so the cutoff is raised to {safe}. More distant relatives need more "
        "markers.",
    )
    return safe


def _checked_kinship(storage: Storage, shared: Sharing, cutoff: float) -> tuple[Array, float]:
    """Return the kinships, with NaN for those that the calls cannot show, and the cutoff that they allow."""
    xp = storage.backend.xp
    is_inbred = _are_inbred(shared)
    matrix = _with_copies(storage, shared, is_inbred) if is_inbred.sum() > 1 else shared.kinship
    if len(is_inbred) < _FEWEST_TO_JUDGE or is_inbred.mean() >= 0.5:
        return matrix, cutoff
    usual = _usual(shared.kinship)
    if usual <= max(cutoff, RELATED) / 2:
        return matrix, _safe_cutoff(shared, cutoff)
    warn(
        KinshipWarning,
        f"The median kinship is {usual:.2f}, so nearly everybody seems related, as with calls from very few "
        "reads, or with mixed samples. The kinships are NaN, and nobody is set aside. To find duplicates, "
        "pass cutoff=0.35.",
    )
    return xp.where(identity(len(is_inbred), matrix) > 0, matrix, xp.nan), cutoff


def _result(panel: Genotypes, matrix: Array, cutoff: float) -> Kinship:
    backend = backend_of(matrix)
    first, second = backend.true_places(matrix > cutoff)
    pairs = np.array([first, second])[:, first != second]
    people = np.unique(pairs)  # Only those who have a relative need a row.
    related = np.zeros((len(people), len(people)), bool)
    related[*np.searchsorted(people, pairs)] = True
    kept = np.ones(matrix.shape[0], bool)
    kept[people] = _unrelated(related)
    return Kinship(matrix, backend.asarray(kept, matrix), panel.sample_names, cutoff)


@documented(PANEL, CUTOFF)
def kinship(
    panel: Genotypes, cutoff: float = RELATED, *, like: Array | None = None, progress: bool = True
) -> Kinship:
    """KING-robust kinship on the autosomes, as PLINK's `--make-king` and `--king-cutoff` give it.

    It holds in a mix of populations. Run it before `clump`, since it needs many markers. Dosages are rounded.
    Among inbred or haploid people it finds only duplicates, and says so.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> print(hdlss.genotypes.kinship(panel).unrelated.sum())
        114

    References:
        Manichaikul et al. (2010), Bioinformatics 26, doi:10.1093/bioinformatics/btq559.
    """
    cutoff = check_number("cutoff", cutoff, 0, 0.5)
    with opened_panel(_autosomal_calls(panel), like, progress) as storage:
        return _result(panel, *_checked_kinship(storage, sharing(storage), cutoff))


def screened_kinship(
    panel: Genotypes, cutoff: float, heterozygotes: float, like: Array | None, progress: bool
) -> Kinship:
    """Return what `kinship` does, except that the strangers' entries of the matrix are only estimates.

    Nearly all pairs are strangers, and a part of the markers shows that. Only the people whom it does not
    clear are compared on all. `heterozygotes` is how many a person is expected to have.
    """
    cutoff = check_number("cutoff", cutoff, 0, 0.5)
    stride = int(heterozygotes / (_SCREEN_ERRORS * _ERROR_FACTOR / (cutoff / 2)) ** 2)
    if stride < _LEAST_STRIDE:
        return kinship(panel, cutoff, like=like, progress=progress)
    panel = _autosomal_calls(panel)
    with opened_panel(panel, like, progress) as storage:
        screen = sharing(SomeColumns(storage, np.arange(0, panel.shape[1], stride)))
        estimates = screen.kinship
        backend = storage.backend
        xp = backend.xp
        # A pair is cleared if its estimate is far enough below the cutoff, for the heterozygotes that it has.
        is_doubtful = (cutoff - estimates) * xp.sqrt(screen.heterozygotes) < _SCREEN_ERRORS * _ERROR_FACTOR
        is_doubted = xp.any(is_doubtful & (identity(panel.shape[0], estimates) == 0), axis=1)
        people = np.flatnonzero(to_host(is_doubted))
        is_usual = len(people) < panel.shape[0] / 2 and _are_inbred(screen).sum() < 2
        if is_usual and people.size:
            exact = sharing(SomeRows(storage, people.tolist())).kinship
            rows = tuple(people.tolist())
            exact = with_zeros(with_zeros(exact, rows, panel.shape[0]).mT, rows, panel.shape[0])
            estimates = xp.where(is_doubted[:, None] & is_doubted, exact, estimates)
        if is_usual:
            return _result(panel, estimates, cutoff)
    return kinship(panel, cutoff, like=like, progress=progress)

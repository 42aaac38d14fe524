"""Who is related to whom, and a large set of people who are not."""

from dataclasses import dataclass, field

import numpy as np

from hdlss_backends import Array, record, to_host

from .._docstrings import documented
from .._errors import check_number, import_extra
from .._results import STATIC, Summarised
from .._sources.genotypes.relatedness import RELATED, kinship_matrix
from .._sources.genotypes.source import Genotypes
from .._types import Frame
from ._opening import PANEL, checked, opened

CUTOFF = """
    cutoff: People are related above this kinship. The default takes in the second degree.
"""
_DEGREES = np.array(["duplicate", "first", "second", "third or more"])


@record
@dataclass(frozen=True, eq=False, repr=False)
class Kinship(Summarised):
    """The result of `kinship`.

    Attributes:
        matrix: (n, n): 0.5 for duplicates, 0.25 in the first degree, and 0 or less for strangers.
        unrelated: Who (n,) is left once relatives are set aside.
        sample_names: The people's.
        cutoff: As asked.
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
    np.fill_diagonal(related, False)
    kept = np.ones(len(related), bool)
    counts = related.sum(axis=1)
    while counts.any():
        single = np.flatnonzero(counts == 1)
        dropped = np.argmax(related[single[0]] & kept) if single.size else np.argmax(counts)
        counts -= related[dropped] & kept
        kept[dropped], counts[dropped] = False, 0
    return kept


@documented(PANEL, CUTOFF)
def kinship(
    panel: Genotypes, cutoff: float = RELATED, *, like: Array | None = None, progress: bool = True
) -> Kinship:
    """KING-robust kinship on the autosomes, as PLINK's `--make-king` and `--king-cutoff` give it.

    It holds in a mix of populations. Run it before `clump`, since it needs many markers.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> print(hdlss.genotypes.kinship(panel).unrelated.sum())
        114

    References:
        Manichaikul et al. (2010), Bioinformatics 26, doi:10.1093/bioinformatics/btq559.
    """
    cutoff = check_number("cutoff", cutoff, 0, 0.5)
    linked = checked(panel).places.sex_linked(panel.autosomes)
    if linked.all():
        raise ValueError("Kinship needs markers on autosomes, and these are all on X, Y or MT.")
    with opened(
        (panel.select(markers=~linked) if linked.any() else panel).hard_calls(), like, progress
    ) as storage:
        matrix = kinship_matrix(storage)
        unrelated = storage.backend.asarray(_unrelated(np.array(to_host(matrix > cutoff))), matrix)
    return Kinship(matrix, unrelated, panel.sample_names, cutoff)

"""One marker for each group of linked ones (Prive et al. 2018)."""

import numpy as np

from hdlss_backends import (
    Array,
    threads,
)

from .._docstrings import documented
from .._errors import check_number
from .._sources.genotypes.relatedness import count_alleles
from .._sources.genotypes.source import Genotypes
from ._linkage import linked_pairs
from ._opening import PANEL, checked, opened_panel

LINKAGE = """
    window: The largest distance between linked markers, in base pairs.
    max_r2: Markers are linked above this squared correlation, among the people who have both calls.
"""


def _survivors(links: np.ndarray, minor_counts: np.ndarray) -> np.ndarray:
    """By falling count of the minor allele, each marker that is still kept drops those linked to it."""
    from scipy.sparse import csr_array

    graph = csr_array(
        (np.ones(2 * links.shape[1], bool), np.hstack([links, links[::-1]])), (len(minor_counts),) * 2
    )
    kept = minor_counts > 0
    order = np.argsort(-minor_counts, kind="stable")
    for marker in order[np.diff(graph.indptr)[order] > 0].tolist():
        if kept[marker]:
            kept[graph.indices[graph.indptr[marker] : graph.indptr[marker + 1]]] = False
    return kept


@documented(PANEL, LINKAGE)
def clump(
    panel: Genotypes,
    window: float = 500_000,
    max_r2: float = 0.2,
    *,
    like: Array | None = None,
    progress: bool = True,
) -> Genotypes:
    """Markers that are not linked to each other, preferring common ones. Constant markers are dropped.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> hdlss.genotypes.clump(panel).shape[1] < 2500
        True

    References:
        Prive et al. (2018), Bioinformatics 34, doi:10.1093/bioinformatics/bty185.
    """
    window = check_number("window", window, 0, ends="[)")
    max_r2 = check_number("max_r2", max_r2, 0, 1, "(]")
    if not any(checked(panel).places.positions):
        raise ValueError("clump needs the markers' positions, and these are all 0.")
    with (
        opened_panel(panel.hard_calls(), like, progress) as storage,
        threads.for_data(storage.shape, thin=True),
    ):
        counts = count_alleles(storage)
        links = linked_pairs(panel.hard_calls(), storage, counts, window, max_r2)
    kept = _survivors(links, np.minimum(counts.copies, 2 * counts.calls - counts.copies))
    if not kept.any():
        raise ValueError("No marker varies among these people.")
    return panel.select(markers=kept)

"""One marker for each group of linked ones (Prive et al. 2018)."""

import numpy as np

from hdlss_backends import (
    NUMPY,
    Array,
    Block,
    Coding,
    Partial,
    Task,
    backend_of,
    dense,
    spans,
    threads,
    to_host,
)

from .._docstrings import documented
from .._errors import check_number
from .._linalg.vectors import divide_or_zero
from .._progress import stage
from .._sources.genotypes.relatedness import count_alleles
from .._sources.genotypes.source import Genotypes
from .._sources.storage import Storage
from ._opening import PANEL, checked, opened_panel

LINKAGE = """
    window: The largest distance between linked markers, in base pairs.
    max_r2: Markers are linked above this squared correlation.
"""
# So many markers are multiplied at once by all those in their reach. A tile that is wider than the reach
# wastes products, and a narrow one costs launches.
_TILE = 128
_NARROWEST_TILE_ON_A_CPU = 48
_MANY_PEOPLE = 500  # With fewer, a narrow tile is too little work for a call.
_SLAB_ENTRIES = 2**21


def _unit_columns(block: Block) -> Partial:
    centred = dense(block)
    return Partial({}, {"units": centred * divide_or_zero(1.0, backend_of(centred).column_lengths(centred))})


def _links(
    storage: Storage, columns: np.ndarray, means: np.ndarray, reach: np.ndarray, max_r2: float
) -> np.ndarray:
    """The linked pairs (2, count) of one chromosome. `reach` ends each marker's window."""

    longest = int(np.max(reach - np.arange(len(reach))))
    tile_width = _TILE
    if storage.backend is NUMPY and storage.shape[0] > _MANY_PEOPLE:
        tile_width = min(_TILE, max(_NARROWEST_TILE_ON_A_CPU, longest))

    def in_slab(slab: slice) -> list[np.ndarray]:
        read = columns[slab.start : reach[slab.stop - 1]]
        mean = storage.backend.asarray(means[None, read], storage.like, storage.dtype)
        units = storage.sweep(
            Task(_unit_columns, Coding(storage.dtype, has_gaps=True), sliced={"centre": mean}),
            "Linkage",
            read,
            True,
        )["units"]
        ends = reach[slab] - slab.start
        found = []
        for tile in spans(slab.stop - slab.start, tile_width):
            cosines = units[:, tile].mT @ units[:, tile.start : int(ends[tile.stop - 1])]
            first, second = np.array(np.nonzero(to_host(cosines * cosines > max_r2))) + tile.start
            found.append(np.array([first, second])[:, (first < second) & (second < ends[first])] + slab.start)
        return found

    slabs = spans(len(columns), max(_TILE, longest, _SLAB_ENTRIES // storage.shape[0]))
    each = threads.each if storage.backend is NUMPY else map
    return np.hstack([part for found in each(in_slab, slabs) for part in found])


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
        calls, copies, _ = count_alleles(storage)
        kept = np.zeros(panel.shape[1], bool)
        minor_counts = np.minimum(copies, 2 * calls - copies)
        with stage("Clumping") as report:
            for _, columns, positions in panel.places.by_chromosome():
                reach = np.searchsorted(positions, positions + window, side="right")
                links = _links(storage, columns, copies / np.maximum(calls, 1), reach, max_r2)
                kept[columns] = _survivors(links, minor_counts[columns])
                report(len(columns) / len(kept))
    if not kept.any():
        raise ValueError("No marker varies among these people.")
    return panel.select(markers=kept)

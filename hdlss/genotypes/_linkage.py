"""The pairs of nearby markers that are correlated, among the people who have both calls.

Products with the gaps filled in settle nearly all pairs. The few that gaps could tip are counted exactly.
"""

from typing import NamedTuple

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
from hdlss_backends.tuned.packed import squared_correlations

from .._linalg.vectors import divide_or_zero
from .._progress import stage
from .._sources.genotypes.relatedness import AlleleCounts
from .._sources.genotypes.resident import read_markers
from .._sources.genotypes.source import Genotypes
from .._sources.storage import Storage

# A tile of markers is multiplied by itself and by those after it. One wider than the reach wastes products.
_NARROWEST_TILE, _WIDEST_TILE = 32, 256
_CACHED_ENTRIES, _DEVICE_ENTRIES = 2**21, 2**27  # of a slab
_COUNTED_BYTES = 2**18
_LEAST_LEFT = 0.25  # of a marker's variance, by another's gaps, beside the share of the people that they take
_ROUNDING = 1e-4


class _Candidates(NamedTuple):
    pairs: np.ndarray  # (2, count), as places in the order of the genome
    cosines: np.ndarray  # (count,), with the gaps filled in


def _filled(block: Block) -> Partial:
    return Partial({}, {"centred": dense(block)})


def _candidates(centred: Array, ends: np.ndarray, tile: int, most_gaps: float, max_r2: float) -> _Candidates:
    """Return the pairs that may be linked.

    Marker i of the first rows (markers, n) reaches up to `ends[i]`.
    """
    backend = backend_of(centred)
    xp = backend.xp
    n_people = centred.shape[1]
    inverse_squares = divide_or_zero(1.0, xp.vecdot(centred, centred))
    # Another marker's gaps take from this one's squares at most its largest, for each gap, and shift its
    # mean.
    largest = xp.maximum(xp.max(centred, axis=1), -xp.min(centred, axis=1)) if most_gaps else 0.0
    left = 1 - most_gaps * largest**2 * inverse_squares / (1 - min(most_gaps / n_people, 0.9))
    left = xp.clip(left, _LEAST_LEFT * max(1 - most_gaps / n_people, 0.1), None)

    tiles = xp.reshape(centred, (-1, tile, n_people))
    scales = xp.reshape(xp.sqrt(inverse_squares), (-1, tile, 1))
    floors = xp.reshape(xp.sqrt(left) * max_r2**0.25 * (1 - _ROUNDING), (-1, tile, 1))
    own = slice(0, -(-len(ends) // tile))
    found = []
    for shift in range(tiles.shape[0] - own.stop + 1):
        later = slice(shift, own.stop + shift)
        cosines = xp.abs(tiles[own, ...] @ tiles[later, ...].mT) * scales[own, ...] * scales[later, ...].mT
        band, row, column = backend.true_places(cosines > floors[own, ...] * floors[later, ...].mT)
        first, second = band * tile + row, (band + shift) * tile + column
        is_near = (first < second) & (second < np.r_[ends, np.zeros(tile, int)][first])
        entries = ((band * tile + row) * tile + column)[is_near]
        values = (
            to_host(backend.take_columns(xp.reshape(cosines, (-1,)), entries))
            if entries.size
            else np.empty(0)
        )
        found.append(_Candidates(np.array([first, second])[:, is_near], values))
    return _Candidates(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))


def _exactly(panel: Genotypes, pairs: np.ndarray) -> np.ndarray:
    """Return r^2 for pairs (2, count) of columns, from their codes on the host."""
    markers, places = np.unique(pairs, return_inverse=True)
    codes = read_markers(panel, markers)
    rows = np.arange(panel.shape[0]) if panel._rows is None else panel._rows
    parts = spans(pairs.shape[1], max(1, _COUNTED_BYTES // codes.shape[1]))
    first, second = places
    return np.concatenate(
        [squared_correlations(codes[first[part]], codes[second[part]], rows) for part in parts]
    )


def _in_genome_order(panel: Genotypes, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns by chromosome and position, and for each the place at which its window ends."""
    order = []
    ends = []
    start = 0
    for _, columns, positions in panel.places.by_chromosome():
        order.append(columns)
        ends.append(start + np.searchsorted(positions, positions + window, side="right"))
        start += len(columns)
    return np.concatenate(order), np.concatenate(ends)


def linked_pairs(
    panel: Genotypes, storage: Storage, counts: AlleleCounts, window: float, max_r2: float
) -> np.ndarray:
    """Return the columns (2, count) of the pairs within a `window` whose r^2 is above `max_r2`."""
    backend = storage.backend
    n_people, n_markers = panel.shape
    order, ends = _in_genome_order(panel, window)
    reaches = ends - np.arange(n_markers) - 1
    means = counts.copies / np.maximum(counts.calls, 1)
    n_gaps = n_people - counts.calls
    entries = (
        backend.affordable(_DEVICE_ENTRIES, storage.like)
        if backend.on_accelerator(storage.like)
        else _CACHED_ENTRIES
    )

    def in_slab(slab: slice) -> np.ndarray:
        longest = int(reaches[slab].max())
        tile = int(np.clip(-(-longest // 8) * 8, _NARROWEST_TILE, _WIDEST_TILE))
        n_tiles = -(-(slab.stop - slab.start) // tile) + -(-longest // tile)
        read = order[np.minimum(slab.start + np.arange(n_tiles * tile), n_markers - 1)]
        mean = backend.asarray(means[None, read], storage.like, storage.dtype)
        task = Task(_filled, Coding(storage.dtype, has_gaps=True), sliced={"centre": mean})
        centred = storage.sweep(task, "Linkage", read, gathered=True)["centred"].mT
        found = _candidates(centred, ends[slab] - slab.start, tile, float(n_gaps[read].max()), max_r2)

        # Gaps can lower a correlation only by shifting the two means.
        pairs = order[slab.start + found.pairs]
        lost = n_gaps[pairs].sum(axis=0)
        is_linked = found.cosines - lost / np.maximum(n_people - lost, 1) > max_r2**0.5 + _ROUNDING
        if not is_linked.all():
            is_linked[~is_linked] = _exactly(panel, pairs[:, ~is_linked]) > max_r2
        return pairs[:, is_linked]

    slabs = spans(n_markers, max(4 * int(reaches.max()), entries // n_people, _WIDEST_TILE))
    links = []
    with stage("Clumping") as report:
        for found in (threads.each if backend is NUMPY else map)(in_slab, slabs):
            links.append(found)
            report(1 / len(slabs))
    return np.hstack(links)

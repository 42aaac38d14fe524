"""Passes over genotypes: counts of alleles, and the kinship of every pair."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Coding, Partial, Task, backend_of, marks, to_host
from hdlss_backends.operations import gram, means, right, settled

from ..._conditions import check_memory
from ..._linalg.vectors import divide_or_zero, zero_unless
from ..storage import Storage

RELATED = 2**-3.5  # midway, on a log scale, between the second degree and the third
_KINSHIP_COPIES = 8


class AlleleCounts(NamedTuple):
    calls: np.ndarray  # of each marker
    copies: np.ndarray  # of its counted allele
    gaps: np.ndarray  # of each person


def _count_alleles(block: Block) -> Partial:
    calls, mean, _, centred = means(block)
    xp = backend_of(mean).xp
    called = right(marks(centred, "observed"), xp.ones_like(mean))
    return Partial(
        {"gaps": mean.shape[-1] - called[0, :]}, {"calls": calls[0, :], "copies": (calls * mean)[0, :]}
    )


def count_alleles(storage: Storage) -> AlleleCounts:
    task = Task(_count_alleles, Coding(storage.dtype, has_gaps=True), is_lazy=True)
    found = storage.sweep(task, "Counting alleles")
    calls, copies, gaps = (to_host(found[name]).astype(float) for name in AlleleCounts._fields)
    # A sum that came from a mean has been rounded, and markers with equal counts must tie.
    is_whole = np.abs(copies - np.round(copies)) <= storage.resolution * copies
    return AlleleCounts(calls, np.where(is_whole, np.round(copies), copies), gaps)


def _sharing(block: Block, *, ones: Array) -> Partial:
    """With x = count - 1 and G the gaps: x x' - G G', and each person's heterozygotes at another's gaps."""
    gaps = settled(marks(block, "gaps"))
    mixed = settled(marks(block, "ones"))
    totals = {"shared": gram(marks(block, "less one")) - gram(gaps), "hidden": gram(gaps, mixed)}
    return Partial({**totals, "gaps": right(gaps, ones)[0, :], "mixed": right(mixed, ones)[0, :]}, {})


class Sharing(NamedTuple):
    """What each pair of people shares at the markers that both have. Each is (n, n)."""

    distances: Array  # The sum of the squared differences of their counts.
    heterozygotes: Array  # Those of the person who has fewer.
    kinship: Array


def sharing(storage: Storage) -> Sharing:
    """Compare all pairs, for KING-robust (Manichaikul et al. 2010, equation 11). The sums are exact."""
    n_people, n_markers = storage.shape
    xp = storage.backend.xp
    check_memory(storage.like, (n_people, n_people), _KINSHIP_COPIES, "Select fewer people.", storage.dtype)
    dtype = storage.dtype if n_markers < 2**22 else storage.backend.widest_float(storage.like)
    ones = xp.ones((1, n_markers), dtype=dtype, device=storage.backend.device(storage.like))
    task = Task(_sharing, Coding(dtype, has_gaps=True), sliced={"ones": ones}, is_lazy=True, is_square=True)
    found = storage.sweep(task, "Kinship")
    mixed = found["mixed"] - found["hidden"]  # The column's heterozygotes, at markers that both have.
    distances = 2 * (n_markers - found["gaps"] - found["gaps"][:, None] - found["shared"]) - mixed - mixed.mT
    fewer = xp.minimum(mixed, mixed.mT)
    kinship = zero_unless(fewer > 0, 0.5 - divide_or_zero(distances, 4 * fewer))  # (G1)
    return Sharing(distances, fewer, xp.astype(kinship, storage.dtype, copy=False))


def _common(block: Block) -> Partial:
    return Partial({"common": gram(marks(block, "observed"))}, {})


def common_calls(storage: Storage) -> Array:
    """Return the number (n, n) of markers that both people of each pair have."""
    task = Task(_common, Coding(storage.dtype, has_gaps=True), is_lazy=True, is_square=True)
    return storage.sweep(task, "Kinship")["common"]

"""Passes over genotypes: counts of alleles, and the kinship of every pair."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, backend_of, to_host

from ..._conditions import check_memory
from ..._linalg.vectors import divide_or_zero, zero_unless
from ..storage import Storage
from .packed import PACKED_FORMS, Packed

RELATED = 2**-3.5  # midway, on a log scale, between the second degree and the third
_FEW_GAPS = 0.03  # measured: below this share, sparse products with the gaps beat dense ones
_KINSHIP_COPIES = 8


class AlleleCounts(NamedTuple):
    calls: np.ndarray  # of each marker
    copies: np.ndarray  # of its counted allele
    gaps: np.ndarray  # of each person


def _count_alleles(block: Array) -> Partial:
    xp = backend_of(block).xp
    seen = block == block
    called = xp.astype(seen, block.dtype)
    columns = {"calls": xp.sum(called, axis=0), "copies": xp.sum(zero_unless(seen, block), axis=0)}
    return Partial({"gaps": xp.sum(1 - called, axis=1)}, columns)


def _count_packed_alleles(block: Packed) -> Partial:
    none, one, two = block.tallies().astype(block.dtype)
    gaps = np.bincount(block.gaps()[1], minlength=block.shape[0]).astype(block.dtype)
    return Partial({"gaps": gaps}, {"calls": none + one + two, "copies": one + 2 * two})


def count_alleles(storage: Storage) -> AlleleCounts:
    found = storage.sweep(Task(_count_alleles, storage.dtype, width=storage.thin_width()), "Counting alleles")
    return AlleleCounts(*(to_host(found[name]).astype(float) for name in AlleleCounts._fields))


def _sharing(block: Array) -> Partial:
    """With x = count - 1 and G the gaps: x x' - G G', and each person's heterozygotes at another's gaps."""
    backend = backend_of(block)
    seen = block == block
    xp = backend.xp
    products = backend.row_products
    signed = zero_unless(seen, block - 1)
    gaps = xp.astype(~seen, block.dtype)
    mixed = xp.astype(block == 1, block.dtype)
    totals = {"shared": products(signed, signed) - products(gaps, gaps), "hidden": products(gaps, mixed)}
    return Partial({**totals, "gaps": xp.sum(gaps, axis=1), "mixed": xp.sum(mixed, axis=1)}, {})


def _packed_sharing(block: Packed) -> Partial | None:
    from scipy.sparse import csr_array

    markers, rows = block.gaps()
    if len(rows) > _FEW_GAPS * block.shape[0] * block.shape[1]:
        return None
    signed = block.values((1, 0, 0, -1)).T
    mixed = block.values((0, 0, 1, 0), np.int16)
    shared = NUMPY.row_products(signed, signed)
    gaps = csr_array((np.ones(len(rows), np.int16), (rows, markers)), block.shape)
    both = (gaps @ gaps.T).tocoo()
    shared[both.row, both.col] -= both.data
    totals = {
        "hidden": gaps @ mixed,
        "gaps": np.bincount(rows, minlength=block.shape[0]),
        "mixed": mixed.sum(axis=0),
    }
    return Partial(
        {"shared": shared, **{name: total.astype(block.dtype) for name, total in totals.items()}}, {}
    )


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
    found = storage.sweep(Task(_sharing, dtype), "Kinship")
    mixed = found["mixed"] - found["hidden"]  # The column's heterozygotes, at markers that both have.
    distances = 2 * (n_markers - found["gaps"] - found["gaps"][:, None] - found["shared"]) - mixed - mixed.mT
    fewer = xp.minimum(mixed, mixed.mT)
    kinship = zero_unless(fewer > 0, 0.5 - divide_or_zero(distances, 4 * fewer))
    return Sharing(distances, fewer, xp.astype(kinship, storage.dtype, copy=False))


def _common(block: Array) -> Partial:
    called = backend_of(block).xp.astype(block == block, block.dtype)
    return Partial({"common": backend_of(block).row_products(called, called)}, {})


def common_calls(storage: Storage) -> Array:
    """Return the number (n, n) of markers that both people of each pair have."""
    return storage.sweep(Task(_common, storage.dtype), "Kinship")["common"]


PACKED_FORMS.update({_count_alleles: _count_packed_alleles, _sharing: _packed_sharing})

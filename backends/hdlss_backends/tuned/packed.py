"""Counts from 0 to 2 at two bits each, as in a .bed file: a row of bytes for each marker.

Person 4 b + p has the bits 2 p and 2 p + 1 of byte b. The codes 0 to 3 mean 2 copies, a gap, 1 and 0.
"""

import functools
from typing import Any

import numpy as np

from .._arrays import Array, DType
from .._block import Block, Encoded
from .._numpy import NUMPY
from ..forms import Forms
from ..operations import Moments
from .implicit import without_rounding
from .words import GAP

_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_CODES = np.arange(256, dtype=np.uint8)[:, None] >> _SHIFTS & 3
_COUNTS = (2, np.nan, 1, 0)
# What the four codes stand for, in each other kind of block.
_MARKS = {"observed": (1, 0, 1, 1), "gaps": (0, 1, 0, 0), "ones": (0, 0, 1, 0), "less one": (1, 0, 0, -1)}
_FEW_GAPS = 0.03  # Measured: below this share, sparse products with the gaps beat dense ones.
_LOW_BITS = np.uint64(0x5555_5555_5555_5555)


def pack(codes: np.ndarray) -> np.ndarray:
    """From codes (markers, people)."""
    padded = np.zeros((len(codes), -(-codes.shape[1] // 4) * 4), np.uint8)
    padded[:, : codes.shape[1]] = codes
    words = padded.view("<u4")
    return (words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8)


def codes_of_counts(counts: np.ndarray) -> np.ndarray:
    """Negative counts are gaps."""
    return np.array([GAP, 3, 2, 0], np.uint8)[np.maximum(counts, -1) + 1]


def codes_of(packed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return packed[:, rows >> 2] >> _SHIFTS[rows & 3] & 3


@functools.cache
def _table(values: tuple[float, ...], dtype: DType) -> np.ndarray:
    return np.array(values, dtype)[_CODES]


def decode(packed: np.ndarray, values: tuple[float, ...], dtype: DType) -> np.ndarray:
    """With these values for the four codes, and the padding at the end of each row."""
    return _table(values, dtype).take(packed, axis=0, mode="clip").reshape(len(packed), -1)


def _bits(packed: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the low and the high bit of these people's codes, in words of 32 people, and a mask of them."""
    words = np.zeros((len(packed), -(-packed.shape[1] // 8)), "<u8")
    words.view(np.uint8)[:, : packed.shape[1]] = packed
    counted = np.zeros((1, 32 * words.shape[1]), np.uint8)
    counted[0, rows] = 1
    mask = pack(counted).view("<u8") & _LOW_BITS
    return words & mask, words >> np.uint64(1) & mask, mask


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)


def squared_correlations(first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return r^2 of each marker in `first` with that in `second`, among the `rows` that have both calls."""
    (low_x, high_x, mask), (low_y, high_y, _) = _bits(first, rows), _bits(second, rows)
    both = (high_x | ~low_x) & (high_y | ~low_y) & mask
    # Less one, a count is -1, 0 or 1. It is not 0 where the two bits agree, and then negative if they are
    # set.
    sizes_x, sizes_y = ~(low_x ^ high_x) & both, ~(low_y ^ high_y) & both
    n, xx, yy = _count(both), _count(sizes_x), _count(sizes_y)
    x, y = xx - 2 * _count(sizes_x & low_x), yy - 2 * _count(sizes_y & low_y)
    xy = _count(sizes_x & sizes_y) - 2 * _count(sizes_x & sizes_y & (low_x ^ low_y))
    return (n * xy - x * y).astype(float) ** 2 / np.maximum(
        (n * xx - x * x).astype(float) * (n * yy - y * y), 1
    )


class OnPacked(Forms):
    """Moments come from counting bits. Thin products take the counts as they are, and centre afterwards."""

    name = "packed"
    operations = ("moments", "extremes", "gram", "left", "right")
    reads_lazily = True

    def declines(self, operation: str, subject: Block, *arguments: Any) -> str | None:
        if subject.basis is not None or subject.coding.steps:
            return "it takes no covariates, weights or further steps"
        if subject.coding.entries == "values" and not subject.coding.has_gaps and subject.stored.gaps[0].size:
            return "there are gaps where none are allowed"  # The plain body passes them on as NaN.
        return None

    def moments(self, block: Block, with_lengths: bool = True) -> Moments:
        dtype = block.coding.dtype
        none, one, two = block.stored.tallies
        count = none + one + two
        mean = (one + 2 * two) / np.maximum(count, 1)
        lengths = np.sqrt(none * mean**2 + one * (1 - mean) ** 2 + two * (2 - mean) ** 2)
        count, mean, lengths = (row[None].astype(dtype) for row in (count, mean, lengths))
        count = count if block.coding.has_gaps else block.stored.shape[0]
        return Moments(count, mean, lengths if with_lengths else None, block._replace(centre=mean))

    def extremes(self, block: Block) -> tuple[Array, Array]:
        is_present = block.stored.tallies > 0
        counts = np.arange(3, dtype=block.coding.dtype)[:, None]
        return np.where(is_present, counts, np.inf).min(axis=0), np.where(is_present, counts, -np.inf).max(
            axis=0
        )

    def gram(self, block: Block, other: Block | None = None) -> Array:
        packed = block.stored
        if block.coding.entries == "gaps" and block.factors is None and packed.has_few_gaps:
            gaps = packed.sparse_gaps()
            if other is None:
                return (gaps @ gaps.T).toarray().astype(block.coding.dtype)
            if other.coding.entries != "values" and other.factors is None:
                return (gaps @ packed.values(_MARKS[other.coding.entries], np.int16)).astype(
                    block.coding.dtype
                )
        values = _dense(block)
        return NUMPY.row_products(values, values if other is None else _dense(other))

    def left(self, block: Block, rows: Array) -> Array:
        product = (_uncentred(block) @ block.stored.spread(rows).T).T
        if block.centre is not None:
            product = without_rounding(product, rows, block.centre)
        return product if block.factors is None else product * block.factors

    def right(self, block: Block, rows: Array) -> Array:
        packed = block.stored
        rows = rows if block.factors is None else rows * block.factors
        if block.coding.entries in ("gaps", "observed") and packed.has_few_gaps:
            at_gaps = (packed.sparse_gaps() @ rows.T).T.astype(block.coding.dtype)
            return at_gaps if block.coding.entries == "gaps" else rows.sum(axis=1, keepdims=True) - at_gaps
        product = packed.chosen(rows @ _uncentred(block))
        return product if block.centre is None else product - rows @ block.centre.T


def _uncentred(block: Block) -> np.ndarray:
    """Return the entries (markers, stored people), with each marker's centre in its gaps."""
    if block.coding.entries != "values":
        return decode(block.stored.bytes, _MARKS[block.coding.entries], block.coding.dtype)
    return block.stored.filled(block.centre, block.coding.dtype)


def _dense(block: Block) -> np.ndarray:
    values = block.stored.chosen(_uncentred(block))
    block.stored.forget_filled()  # It is changed below.
    if block.centre is not None:
        values -= block.centre.T
    if block.factors is not None:
        values *= block.factors.T
    return values.T


class Packed(Encoded):
    """A block of markers on the host, of which the people in `rows` count."""

    forms = (OnPacked(),)

    def __init__(self, packed: np.ndarray, n_people: int, rows: np.ndarray | None) -> None:
        self.bytes = packed
        self.n_people = n_people
        self.rows = rows
        self.shape = (n_people if rows is None else len(rows), len(packed))
        self._filled: tuple[Any, np.ndarray] | None = None

    def decoded(self, dtype: DType) -> Array:
        return self.values(_COUNTS, dtype).T

    def chosen(self, values: np.ndarray) -> np.ndarray:
        """From columns for all the stored people, to those that count."""
        return values[:, : self.n_people] if self.rows is None else values.take(self.rows, axis=1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `chosen`, with zeros for the others. It spares a product the choosing of a block."""
        wide = np.zeros((len(values), 4 * self.bytes.shape[1]), values.dtype)
        wide[:, slice(self.n_people) if self.rows is None else self.rows] = values
        return wide

    @functools.cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The marker and the person of each, among all the people."""
        flat = self.bytes.reshape(-1)
        places = np.flatnonzero((flat & ~(flat >> 1) & 0x55) != 0)
        which, part = np.nonzero(_CODES[flat[places]] == GAP)
        markers, people = np.divmod(4 * places[which] + part, 4 * self.bytes.shape[1])
        return markers, people

    @functools.cached_property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The marker and the row of each."""
        row_of = np.full(4 * self.bytes.shape[1], -1)
        row_of[slice(self.n_people) if self.rows is None else self.rows] = np.arange(self.shape[0])
        markers = self._gaps[0]
        rows = row_of[self._gaps[1]]
        return markers[rows >= 0], rows[rows >= 0]

    @property
    def has_few_gaps(self) -> bool:
        return len(self.gaps[0]) <= _FEW_GAPS * self.shape[0] * self.shape[1]

    def sparse_gaps(self) -> Any:
        """Return ones for the gaps, (rows, markers). Sums over a block must fit 16 bits."""
        from scipy.sparse import csr_array

        markers, rows = self.gaps
        return csr_array((np.ones(len(rows), np.int16), (rows, markers)), self.shape)

    @functools.cached_property
    def tallies(self) -> np.ndarray:
        """For each marker, how many people have 0, 1 and 2 copies: (3, markers)."""
        low, high, _ = _bits(self.bytes, np.arange(self.n_people) if self.rows is None else self.rows)
        both, n_low, n_high = _count(low & high), _count(low), _count(high)
        return np.array([both, n_high - both, self.shape[0] - n_low - n_high + both])

    def values(self, values: tuple[float, ...], dtype: DType) -> np.ndarray:
        """(markers, rows), with these values for the four codes."""
        return self.chosen(decode(self.bytes, values, dtype))

    def filled(self, centre: np.ndarray | None, dtype: DType) -> np.ndarray:
        """Return counts (markers, stored people) with `centre` in the gaps. They are kept for reuse."""
        if self._filled is None or self._filled[0] is not centre or self._filled[1].dtype != dtype:
            values = decode(self.bytes, _COUNTS, dtype)
            values[self._gaps] = 0 if centre is None else centre[0, self._gaps[0]]
            self._filled = centre, values
        return self._filled[1]

    def forget_filled(self) -> None:
        self._filled = None

"""Genotypes at two bits a call, as in a .bed file: a row of bytes for each marker.

Person 4 b + p has the bits 2 p and 2 p + 1 of byte b. The codes 0 to 3 mean 2 copies, a gap, 1 and 0.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdlss_backends import Array, DType, Partial, backend_of

# For some kernels, one that gives the same result from a `Packed` block, or None if it cannot.
PACKED_FORMS: dict[Callable[..., Partial], Callable[..., Partial | None]] = {}
GAP = 1
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_CODES = np.arange(256, dtype=np.uint8)[:, None] >> _SHIFTS & 3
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


@dataclass(frozen=True)
class Unpack:
    """A step from bytes (bytes, markers) to counts with NaN in the gaps, on whatever device they are."""

    n_people: int

    def __call__(self, block: Array, dtype: DType) -> Array:
        if isinstance(block, np.ndarray):
            return decode(block.T, (2, np.nan, 1, 0), dtype)[:, : self.n_people].T
        xp = backend_of(block).xp
        codes = xp.reshape(
            xp.stack([block >> shift & 3 for shift in range(0, 8, 2)], axis=1), (-1, block.shape[-1])
        )
        codes = codes[: self.n_people, :]
        return xp.where(codes == GAP, xp.nan, 2 - xp.astype((codes >> 1) + (codes & 1), dtype))


class Held:
    """The calls of a file that was read whole, as a row of bytes for each marker."""

    has_dosages = False

    def __init__(self, packed: np.ndarray) -> None:
        self._bytes = packed

    def packed(self, markers: np.ndarray) -> np.ndarray:
        return self._bytes[markers]

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        raise TypeError("Only the calls of a VCF file are read.")


class Packed:
    """A block of markers on the host, of which the people in `rows` count."""

    def __init__(self, packed: np.ndarray, n_people: int, rows: np.ndarray | None, dtype: DType) -> None:
        self.bytes = packed
        self.n_people = n_people
        self.rows = rows
        self.dtype = dtype
        self.shape = (n_people if rows is None else len(rows), len(packed))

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

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The marker and the row of each."""
        row_of = np.full(4 * self.bytes.shape[1], -1)
        row_of[slice(self.n_people) if self.rows is None else self.rows] = np.arange(self.shape[0])
        markers = self._gaps[0]
        rows = row_of[self._gaps[1]]
        return markers[rows >= 0], rows[rows >= 0]

    def tallies(self) -> np.ndarray:
        """For each marker, how many people have 0, 1 and 2 copies: (3, markers)."""
        words = np.zeros((len(self.bytes), -(-self.bytes.shape[1] // 8)), "<u8")
        words.view(np.uint8)[:, : self.bytes.shape[1]] = self.bytes
        counted = np.zeros((1, 32 * words.shape[1]), np.uint8)
        counted[0, slice(self.n_people) if self.rows is None else self.rows] = 1
        mask = pack(counted).view("<u8") & _LOW_BITS
        low = words & mask
        high = words >> np.uint64(1) & mask
        both, n_low, n_high = (
            np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in (low & high, low, high)
        )
        return np.array([both, n_high - both, self.shape[0] - n_low - n_high + both])

    def values(self, values: tuple[float, ...], dtype: DType = None) -> np.ndarray:
        """(markers, rows), with these values for the four codes."""
        return self.chosen(decode(self.bytes, values, dtype or self.dtype))

    def all_filled(self, means: np.ndarray) -> np.ndarray:
        """Counts (markers, stored people), with each marker's mean in its gaps."""
        values = decode(self.bytes, (2, np.nan, 1, 0), self.dtype)
        values[self._gaps] = means[self._gaps[0]]
        return values

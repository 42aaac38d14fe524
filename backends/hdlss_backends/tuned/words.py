"""Two-bit codes on a device, sixteen people to an int32. `packed.py` says what the codes mean."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, DType, spans
from .._block import Encoded
from .._registry import backend_of

GAP = 1
PEOPLE_IN_A_WORD = 16
_REPACKED_ENTRIES = 2**26


def words_of(packed: np.ndarray) -> np.ndarray:
    """From a row of bytes for each marker to a row of words."""
    padding = -packed.shape[1] % 4
    return np.ascontiguousarray(np.pad(packed, [(0, 0), (0, padding)]) if padding else packed).view("<i4")


def _shifts(like: Array) -> Array:
    backend = backend_of(like)
    return backend.xp.arange(0, 32, 2, dtype=like.dtype, device=backend.device(like))


@dataclass(frozen=True)
class Unpack:
    """A step from words (words, markers) to counts with NaN in the gaps."""

    n_people: int

    def __call__(self, words: Array, dtype: DType) -> Array:
        xp = backend_of(words).xp
        codes = words[:, None, :] >> _shifts(words)[:, None] & 3
        codes = xp.reshape(codes, (-1, words.shape[-1]))[: self.n_people, :]
        return xp.where(codes == GAP, xp.nan, 2 - xp.astype(codes - (codes >> 1), dtype))


def some_people(words: Array, people: np.ndarray) -> Array:
    """Return the words (markers, words) of some people, in the order given, without leaving the device."""
    backend = backend_of(words)
    xp = backend.xp
    padded = np.pad(people, (0, -len(people) % PEOPLE_IN_A_WORD))
    places = backend.asarray(padded // PEOPLE_IN_A_WORD, words)
    old_shifts = backend.asarray(2 * (padded % PEOPLE_IN_A_WORD), words, words.dtype)
    new_shifts = _shifts(words)
    parts = []
    for span in spans(words.shape[0], max(1, _REPACKED_ENTRIES // len(padded))):
        codes = xp.take(words[span, :], places, axis=1) >> old_shifts & 3
        codes = xp.reshape(codes, (codes.shape[0], -1, PEOPLE_IN_A_WORD))
        parts.append(xp.astype(xp.sum(codes << new_shifts, axis=-1), words.dtype))
    return xp.concat(parts, axis=0)


class Words(Encoded):
    """A block of markers that a kernel decodes as it reads them."""

    def __init__(self, words: Array, n_people: int) -> None:
        self.words = words  # (words, markers)
        self.shape = (n_people, words.shape[1])
        self.forms = tuple(family for family in backend_of(words).forms if family.reads_words)

    def decoded(self, dtype: DType) -> Array:
        return Unpack(self.shape[0])(self.words, dtype)

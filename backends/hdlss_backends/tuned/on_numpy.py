"""Forms for NumPy's arrays with gaps or whole numbers, which work in place and on bits."""

from typing import Any

import numpy as np

from .._arrays import Array, spans
from .._block import Block, Coding, decoded
from .._numpy import NUMPY
from ..forms import Forms
from ..operations import Moments

_COUNTED_PAIRS = 128  # Up to this many rows, counting bits beats a product of the masks.
_ROWS_IN_CACHE = 4


def _words(mask: np.ndarray) -> np.ndarray:
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    return np.pad(packed, [(0, 0), (0, -packed.shape[1] % 8)]).view(np.uint64)


class OnNumpy(Forms):
    name = "NumPy"
    operations = ("moments", "extremes", "gram")

    def declines(self, operation: str, subject: Block, *arguments: Any) -> str | None:
        stored = subject.stored
        if operation == "extremes":
            return None
        if stored.ndim != 2:
            return "it takes no stack"
        if operation == "moments":
            return None if subject.coding.has_gaps else "there are no gaps"
        is_as_stored = subject.centre is None and subject.factors is None and subject.coefficients is None
        is_mask = stored.dtype == bool and is_as_stored and subject.coding == Coding(subject.coding.dtype)
        return None if is_mask and len(stored) <= _COUNTED_PAIRS and not arguments else "it is no small mask"

    def moments(self, block: Block, with_lengths: bool = True) -> Moments:
        values = decoded(block)
        dtype = values.dtype
        reference = values[:1].copy()
        lacking = np.flatnonzero(~np.isfinite(reference))
        if lacking.size:
            reference[0, lacking] = np.nan_to_num(np.fmax.reduce(values[:, lacking]), posinf=0, neginf=0)

        centred = np.subtract(values, reference, order="C")
        seen = centred == centred
        bits = centred.view(f"i{dtype.itemsize}")
        bits *= seen  # Unlike a product of the floats, this clears NaN.
        count = seen.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(seen)))[None].astype(dtype)
        shift = np.ones((1, len(seen)), dtype) @ centred / np.maximum(count, 1)
        centred -= shift
        bits *= seen
        lengths = NUMPY.column_lengths(centred) if with_lengths else None
        return Moments(count, reference + shift, lengths, Block(centred, Coding(dtype, True), seen=seen))

    def extremes(self, block: Block) -> tuple[Array, Array]:
        values = decoded(block) if block.coding.steps else block.stored
        lowest, highest = np.fmin.reduce(values, axis=-2), np.fmax.reduce(values, axis=-2)
        return lowest.astype(block.coding.dtype), highest.astype(block.coding.dtype)

    def gram(self, block: Block, other: None = None) -> Array:
        words = _words(block.stored)
        counts = np.empty((len(words), len(words)), np.uint32)
        for rows in spans(len(words), _ROWS_IN_CACHE):
            common = np.bitwise_count(words[rows, None] & words[rows.start :])
            counts[rows, rows.start :] = common.sum(axis=-1, dtype=np.uint32)
            counts[rows.start :, rows] = counts[rows, rows.start :].T
        return counts.astype(block.coding.dtype)

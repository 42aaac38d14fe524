"""Thin products for NumPy's arrays whose means are so small that they can be taken off afterwards."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._block import Block
from .._numpy import NUMPY
from ..forms import Forms
from .implicit import SMALL_MEAN, without_rounding

_FEWEST_ENTRIES = 2**16  # With fewer, judging the means takes longer than subtracting them.
_JUDGED_COLUMNS = 512


class Uncentred(Forms):
    name = "uncentred"
    operations = ("left", "right")
    reads_lazily = True

    def declines(self, operation: str, subject: Block, *arguments: Any) -> str | None:
        stored, coding, centre, factors, coefficients, *_ = subject
        if centre is None or coefficients is not None or coding.has_gaps or coding.steps:
            return "it takes a block that has a centre and nothing else to be done"
        if stored.dtype != coding.dtype or stored.size < _FEWEST_ENTRIES:
            return "it takes many floats"
        if any(array is not None and array.ndim > 2 for array in (stored, centre, factors, *arguments)):
            return "it takes no stack"

        # The least of three rows' spreads, since one may be an outlier.
        columns = slice(None, None, 1 + stored.shape[1] // _JUDGED_COLUMNS)
        some = stored[:: max(1, (len(stored) - 1) // 2), columns] - centre[:, columns]
        if factors is not None:
            some *= factors[:, columns]
            centre = centre * factors
        spread = np.sqrt(np.vecdot(some, some).min() / some.shape[1])
        return (
            None
            if max(centre.max(), -centre.min()) <= SMALL_MEAN * spread < np.inf
            else "the means are large"
        )

    def left(self, block: Block, rows: Array) -> Array:
        product = without_rounding(rows @ block.stored, rows, np.asarray(block.centre))
        if block.factors is not None:
            product *= block.factors
        return product

    def right(self, block: Block, rows: Array) -> Array:
        rows = rows if block.factors is None else rows * block.factors
        return NUMPY.row_products(block.stored, rows).T - rows @ np.asarray(block.centre).T

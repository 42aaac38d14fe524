"""Each column's count, mean and length, and its extremes. The moments take 1.15 times as long as one read."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import (
    decoded,
    reading,
    stored_tile,
)

_TILE, _PACKED_TILE = (8, 256), (512, 4)  # rows and columns
# A column is read again if its squares may have left the range of float32, or have mostly cancelled.
_LARGEST_PEAK = tl.constexpr(1e15)
_MOST_CANCELLATION = tl.constexpr(256.0)


@triton.jit
def _sums(
    X: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
    column: tl.tensor,
    reference: tl.tensor,
    scale: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Each column's count, and the sum, the squares and the peak of (x - reference) * scale."""
    counts = tl.zeros((ROWS, COLUMNS), tl.float32)
    sums = tl.zeros((ROWS, COLUMNS), tl.float32)
    squares = tl.zeros((ROWS, COLUMNS), tl.float32)
    peaks = tl.zeros((ROWS, COLUMNS), tl.float32)
    for row in range(0, n, ROWS):
        tile = decoded(stored_tile(X, n, d, row_step, column_step, row, column, ROWS, COLUMNS), code, ENTRIES)
        is_seen = (row + tl.arange(0, ROWS) < n)[:, None]
        if GAPS:
            is_seen = is_seen & (tile == tile)
        tile = tl.where(is_seen, tile - reference[None, :], 0.0)
        if scale is not None:
            tile *= scale[None, :]
        counts += is_seen.to(tl.float32)
        sums += tile
        squares += tile * tile
        peaks = tl.maximum(peaks, tl.abs(tile))
    return tl.sum(counts, 0), tl.sum(sums, 0), tl.sum(squares, 0), tl.max(peaks, 0)


@triton.jit
def _moments(
    X: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
    Out: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column = tl.program_id(0) * COLUMNS
    columns = column + tl.arange(0, COLUMNS)

    # The sums are taken about an entry of the column, so a large mean costs no digits and a constant is
    # exact.
    tile = decoded(stored_tile(X, n, d, row_step, column_step, 0, column, ROWS, COLUMNS), code, ENTRIES)
    is_seen = (tile == tile) & (tl.arange(0, ROWS) < n)[:, None]
    reference = tl.max(tl.where(is_seen, tile, -float("inf")), 0)
    reference = tl.where(reference > -float("inf"), reference, 0.0)
    count, total, squares, peak = _sums(
        X, n, d, row_step, column_step, code, GAPS, ENTRIES, column, reference, None, ROWS, COLUMNS
    )
    shift = total / tl.maximum(count, 1.0)
    mean = reference + shift
    about_mean = squares - total * shift
    length = tl.sqrt(about_mean)

    is_in_range = (peak < _LARGEST_PEAK) & (peak * _LARGEST_PEAK > 1)
    is_doubtful = (peak > 0) & ~(is_in_range & (_MOST_CANCELLATION * about_mean > squares))
    if tl.max(is_doubtful.to(tl.int32)) > 0:
        unit = tl.maximum(peak, 1e-37)
        _, total, squares, _ = _sums(
            X, n, d, row_step, column_step, code, GAPS, ENTRIES, column, mean, 1 / unit, ROWS, COLUMNS
        )
        shift = total / tl.maximum(count, 1.0)
        mean += unit * shift
        length = unit * tl.sqrt(tl.abs(squares - total * shift))
    tl.store(Out + columns, count, columns < d)
    tl.store(Out + d + columns, mean, columns < d)
    tl.store(Out + d + d + columns, length, columns < d)


@triton.jit
def _extremes(
    X: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
    Out: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column = tl.program_id(0) * COLUMNS
    columns = column + tl.arange(0, COLUMNS)
    lowest = tl.full((ROWS, COLUMNS), float("inf"), tl.float32)
    highest = -lowest
    for row in range(0, n, ROWS):
        tile = decoded(stored_tile(X, n, d, row_step, column_step, row, column, ROWS, COLUMNS), code, ENTRIES)
        is_sample = (row + tl.arange(0, ROWS) < n)[:, None]
        lowest = tl.where(is_sample & (tile < lowest), tile, lowest)
        highest = tl.where(is_sample & (tile > highest), tile, highest)
    tl.store(Out + columns, tl.min(lowest, 0), columns < d)
    tl.store(Out + d + columns, tl.max(highest, 0), columns < d)


def _plan(kernel: Any, n_results: int, call: Call, layout: Layout) -> Plan:
    def run(
        launch: Callable[..., None], stored: Any, centre: None, factors: None, rows: None, out: Any
    ) -> None:
        tile = _PACKED_TILE if layout.is_packed else _TILE
        launch(kernel, (-(-layout.d // tile[1]),), stored, *reading(call, layout), out, *tile)

    return Plan((((n_results, layout.d), "float32"),), run, lambda xp, out: (out,))


def plan(call: Call, layout: Layout) -> Plan:
    return _plan(_moments, 3, call, layout)


def plan_extremes(call: Call, layout: Layout) -> Plan:
    return _plan(_extremes, 2, call, layout)

"""Y Y' on tensor cores, which are exact enough if each value is split in two halves.

At 100 x 10,000,000 it takes 2.1 reads with given means, and 2.6 if it finds them. At 1,000 x 1,000,000 it
takes a fifth of the time of cuBLAS.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import (
    INTERPRETED,
    PROCESSORS,
    centred,
    halves,
    is_aligned,
    next_power_of_2,
    reading,
    stored_tile,
)

MOST_FOR_ONE_TILE = 128  # samples
_COLUMNS = 64
_TILE = 128
_RUN = 512  # Tensor cores round toward zero when they add, so longer sums are kept outside them.
_SLAB_ENTRIES = 2**26  # Marks are exact in one half, so twice as many take the same memory.
_MUCH_SHARED_MEMORY = (90, 100, 103)  # Other cards hold only half as many columns of the four tiles.


@triton.jit
def _gram_of_few(
    X: tl.tensor,
    Centre: tl.tensor,
    Factors: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
    Out: tl.tensor,
    span: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    FINDS_MEAN: tl.constexpr,
    PREFETCH: tl.constexpr,
) -> None:
    rows = tl.arange(0, ROWS)
    is_sample = (rows < n)[:, None]
    total = tl.zeros((ROWS, ROWS), tl.float32)
    first = tl.program_id(0) * span
    if PREFETCH:
        coming = stored_tile(X, n, d, row_step, column_step, 0, first, ROWS, COLUMNS)
    for column in range(first, tl.minimum(first + span, d), COLUMNS):
        columns = column + tl.arange(0, COLUMNS)
        if PREFETCH:
            tile = coming
            coming = stored_tile(X, n, d, row_step, column_step, 0, column + COLUMNS, ROWS, COLUMNS)
        else:
            tile = stored_tile(X, n, d, row_step, column_step, 0, column, ROWS, COLUMNS)
        if FINDS_MEAN:
            reference = tl.load(X + columns.to(tl.int64) * column_step, columns < d, 0).to(tl.float32)
            tile = tl.where(is_sample, tile - reference[None, :], 0.0)
            shift = tl.sum(tile, 0) / n
            tl.store(Centre + columns, reference + shift, columns < d)
            tile -= shift[None, :]
        else:
            tile = centred(tile, Centre, Factors, columns, d, code, GAPS, ENTRIES)

        # With Y = H + L, Y Y' is the symmetric part of L L' + 2 L H' + H H'. What the rows past the last hold
        # does not matter, since their products are cut off.
        high, low = halves(tile)
        part = tl.dot(low, tl.trans(low))
        part = tl.dot(low + low, tl.trans(high), part)
        total += tl.dot(high, tl.trans(high), part)
    tl.store(Out + tl.program_id(0) * ROWS * ROWS + rows[:, None] * ROWS + rows[None, :], total)


def plan_of_few(call: Call, layout: Layout) -> Plan:
    n, d = layout.n, layout.d
    side = max(16, next_power_of_2(n))
    warps = 8 if side == 128 else 4 if side == 64 else 1
    prefetches = not is_aligned(layout)
    finds_mean = call.operation == "centred_gram"
    span = -(-d // (PROCESSORS * (16 // warps) * _COLUMNS)) * _COLUMNS
    n_parts = -(-d // span)

    def run(
        launch: Callable[..., None],
        stored: Any,
        centre: Any,
        factors: Any,
        rows: None,
        parts: Any,
        *mean: Any,
    ) -> None:
        block = stored, mean[0] if finds_mean else centre, factors, *reading(call, layout)
        tiles = side, _COLUMNS, finds_mean, prefetches
        launch(
            _gram_of_few,
            (n_parts,),
            *block,
            parts,
            span,
            *tiles,
            num_warps=warps,
            num_stages=1 if prefetches else 3,
        )

    def finish(xp: Any, parts: Any, *mean: Any) -> tuple[Any, ...]:
        total = xp.sum(parts, axis=0)[:n, :n]
        return (total + total.T) * 0.5, *mean

    buffers = (((n_parts, side, side), "float32"), ((1, d), "float32"))
    return Plan(buffers[: 1 + finds_mean], run, finish)


@triton.jit
def _split(
    X: tl.tensor,
    Centre: tl.tensor,
    Factors: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
    High: tl.tensor,
    Low: tl.tensor,
    first: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = tl.program_id(1) * ROWS
    offset = tl.program_id(0) * COLUMNS
    rows = row + tl.arange(0, ROWS)
    columns = first + offset + tl.arange(0, COLUMNS)
    tile = stored_tile(X, n, d, row_step, column_step, row, first + offset, ROWS, COLUMNS)
    tile = centred(tile, Centre, Factors, columns, d, code, GAPS, ENTRIES)
    high, low = halves(tl.where((rows < n)[:, None], tile, 0.0))
    at = rows[:, None] * width + offset + tl.arange(0, COLUMNS)[None, :]
    tl.store(High + at, high)
    if Low is not None:
        tl.store(Low + at, low)


@triton.jit
def _upper_tiles(
    High: tl.tensor,
    Second: tl.tensor,
    Low: tl.tensor,
    Out: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    span: tl.tensor,
    slab: tl.tensor,
    TILE: tl.constexpr,
    COLUMNS: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    # The programs take the tiles of the upper triangle row by row.
    tile_row = 0
    tile_column = tl.program_id(0)
    while tile_column >= size // TILE:
        tile_row += 1
        tile_column += tile_row - size // TILE
    first = tile_row * TILE + tl.arange(0, TILE)
    second = tile_column * TILE + tl.arange(0, TILE)

    columns = tl.program_id(1) * span + tl.arange(0, COLUMNS)
    a = first[:, None] * width + columns[None, :]
    b = second[None, :] * width + columns[:, None]
    total = tl.zeros((TILE, TILE), tl.float32)
    for start in range(0, span, RUN):
        part = tl.zeros((TILE, TILE), tl.float32)
        for column in range(start, start + RUN, COLUMNS):
            high_a = tl.load(High + column + a)
            high_b = tl.load(Second + column + b)
            if Low is not None:
                part = tl.dot(high_a, tl.load(Low + column + b), part)
                part = tl.dot(tl.load(Low + column + a), high_b, part)
            part = tl.dot(high_a, high_b, part)
        total += part
    at = Out + (tl.program_id(1) * size + first[:, None]).to(tl.int64) * size + second[None, :]
    if slab > 0:
        total += tl.load(at)
    tl.store(at, total)


def _plan_of_many(call: Call, layout: Layout) -> Plan:
    """Each slab is split once, and only the upper tiles are multiplied. Two blocks take that both ways."""
    n, d = layout.n, layout.d
    is_marks = call.entries != "values"
    n_tiles = -(-n // _TILE)
    size = _TILE * n_tiles
    n_pairs = n_tiles * (n_tiles + 1) // 2
    n_parts = max(1, min(2 * PROCESSORS // n_pairs, d // _RUN))
    span = -(-min(_SLAB_ENTRIES * (1 + is_marks) // size, d) // (n_parts * _RUN)) * _RUN
    width = span * n_parts
    columns = _COLUMNS if layout.capability in _MUCH_SHARED_MEMORY else _COLUMNS // 2

    def run(
        launch: Callable[..., None], stored: Any, centre: Any, factors: Any, _: None, *buffers: Any
    ) -> None:
        def split(entries: Any, first: int, high: Any, low: Any = None) -> None:
            block = stored, centre, factors, *reading(call._replace(entries=entries), layout)
            launch(_split, (width // 128, size // 64), *block, high, low, first, width, 64, 128)

        def multiply(first: int, parts: Any, ours: Any, theirs: Any, low: Any = None) -> None:
            sizes = size, width, span, first, _TILE, columns, _RUN
            launch(_upper_tiles, (n_pairs, n_parts), ours, theirs, low, parts, *sizes, num_warps=8)

        for first in range(0, d, width):
            if call.other_entries is None:
                upper, high, *low = buffers
                split(call.entries, first, high, *low)
                multiply(first, upper, high, high, *low)
            else:
                upper, lower, ours, theirs = buffers
                split(call.entries, first, ours)
                split(call.other_entries, first, theirs)
                multiply(first, upper, ours, theirs)
                multiply(first, lower, theirs, ours)

    def finish(xp: Any, *buffers: Any) -> tuple[Any, ...]:
        # The tiles below the diagonal were never written.
        totals = [xp.sum(parts[:, :n, :n], axis=0) for parts in buffers[:n_totals]]
        return (xp.triu(totals[0]) + xp.triu(totals[-1], k=1).T,)

    n_totals = 1 if call.other_entries is None else 2
    total = ((n_parts, size, size), "float32")
    half = ((size, width), "float32" if INTERPRETED else "bfloat16")
    return Plan((*[total] * n_totals, *[half] * (n_totals if is_marks else 2)), run, finish)


def plan(call: Call, layout: Layout) -> Plan:
    is_one_tile = layout.n <= MOST_FOR_ONE_TILE and call.other_entries is None
    return plan_of_few(call, layout) if is_one_tile else _plan_of_many(call, layout)

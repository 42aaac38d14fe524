"""The cutoff of each row, by narrowing a bracket around it. Nothing is read back from the device.

Non-negative floats are ordered as their bits are, so a bracket is a range of integers. Five rows of
10,000,000 take half a millisecond.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import (
    PROCESSORS,
)

_BINADES = tl.constexpr(32)
_BINS = tl.constexpr(2048)
_ROUNDS = 3  # 2048^3 is more than the floats in any bracket.


@triton.jit
def _clear(Sums: tl.tensor) -> None:
    tl.store(Sums + tl.program_id(0) * _BINS + tl.arange(0, _BINS), tl.zeros((_BINS,), tl.float64))


@triton.jit
def _mass_above_binades(
    V: tl.tensor, Mass: tl.tensor, Sums: tl.tensor, d: tl.tensor, span: tl.tensor, COLUMNS: tl.constexpr
) -> None:
    """The first round uses no atomics in its loop, which would cost ten reads of V."""
    row = tl.program_id(0)
    top = tl.load(Mass + row).to(tl.int32, bitcast=True) >> 23
    sums = ()
    for _ in tl.static_range(_BINADES):
        sums += (tl.zeros((COLUMNS,), tl.float32),)
    first = tl.program_id(1) * span
    for column in tl.range(first, tl.minimum(first + span, d), COLUMNS, loop_unroll_factor=4):
        columns = column + tl.arange(0, COLUMNS)
        values = tl.load(V + row.to(tl.int64) * d + columns, columns < d, 0.0)
        squares = values * values
        updated = ()
        for j in tl.static_range(_BINADES):
            edge = (tl.maximum(top - j, 0) << 23).to(tl.float32, bitcast=True)
            updated += (tl.where(squares >= edge, sums[j] + squares, sums[j]),)
        sums = updated
    for j in tl.static_range(_BINADES):
        tl.atomic_add(Sums + row * _BINS + j, tl.sum(sums[j]).to(tl.float64), sem="relaxed")


@triton.jit
def _first_bracket(Sums: tl.tensor, Mass: tl.tensor, Bracket: tl.tensor, Needed: tl.tensor) -> None:
    row = tl.program_id(0)
    mass = tl.load(Mass + row)
    top = mass.to(tl.int32, bitcast=True) >> 23
    above = tl.load(Sums + row * _BINS + tl.arange(0, _BINADES))
    is_short = above < mass
    n_short = tl.sum(is_short.to(tl.int32))
    tl.store(Bracket + 2 * row, tl.where(n_short == _BINADES, 0, tl.maximum(top - n_short, 0) << 23))
    tl.store(
        Bracket + 2 * row + 1, tl.where(n_short == 0, 0x7F800000, tl.maximum(top - n_short + 1, 0) << 23)
    )
    tl.store(Needed + row, mass - tl.max(tl.where(is_short, above, 0.0)))


@triton.jit(do_not_specialize=["turn"])
def _mass_in_bins(
    V: tl.tensor,
    Bracket: tl.tensor,
    Sums: tl.tensor,
    turn: tl.tensor,
    d: tl.tensor,
    span: tl.tensor,
    COLUMNS: tl.constexpr,
) -> None:
    """Sums in float64 of nearly equal float32 numbers are exact, so the atomics' order does not matter."""
    row = tl.program_id(0)
    low = tl.load(Bracket + 2 * row)
    high = tl.load(Bracket + 2 * row + 1)
    if high - low > 1:
        bins = Sums + (turn * tl.num_programs(0) + row) * _BINS
        width = tl.cdiv(high - low, _BINS)
        first = tl.program_id(1) * span
        for column in range(first, tl.minimum(first + span, d), COLUMNS):
            columns = column + tl.arange(0, COLUMNS)
            values = tl.load(V + row.to(tl.int64) * d + columns, columns < d, 0.0)
            squares = values * values
            bits = squares.to(tl.int32, bitcast=True)
            is_inside = (bits >= low) & (bits < high) & (bits > 0)
            if tl.max(is_inside.to(tl.int32)) > 0:
                tl.atomic_add(bins + (bits - low) // width, squares.to(tl.float64), is_inside, sem="relaxed")


@triton.jit(do_not_specialize=["turn"])
def _next_bracket(Sums: tl.tensor, Bracket: tl.tensor, Needed: tl.tensor, turn: tl.tensor) -> None:
    row = tl.program_id(0)
    low = tl.load(Bracket + 2 * row)
    high = tl.load(Bracket + 2 * row + 1)
    if high - low > 1:
        bins = Sums + (turn * tl.num_programs(0) + row) * _BINS
        width = tl.cdiv(high - low, _BINS)
        needed = tl.load(Needed + row)
        from_top = tl.arange(0, _BINS)
        above = tl.cumsum(tl.load(bins + _BINS - 1 - from_top), 0)
        is_short = (above < needed) & (from_top < _BINS - 1)
        chosen = _BINS - 1 - tl.sum(is_short.to(tl.int32))
        tl.debug_barrier()  # Every thread has read the bracket before one of them replaces it.
        tl.store(Bracket + 2 * row, low + chosen * width)
        tl.store(Bracket + 2 * row + 1, tl.minimum(low + (chosen + 1) * width, high))
        tl.store(Needed + row, needed - tl.max(tl.where(is_short, above, 0.0)))


@triton.jit
def _keep(
    V: tl.tensor,
    Bracket: tl.tensor,
    Out: tl.tensor,
    Least: tl.tensor,
    d: tl.tensor,
    share: tl.tensor,
    COLUMNS: tl.constexpr,
) -> None:
    """Zero the entries whose squares fall short of this share of the cutoff."""
    row = tl.program_id(1)
    columns = tl.program_id(0) * COLUMNS + tl.arange(0, COLUMNS)
    least = tl.load(Bracket + 2 * row).to(tl.float32, bitcast=True) * share
    values = tl.load(V + row.to(tl.int64) * d + columns, columns < d, 0.0)
    tl.store(
        Out + row.to(tl.int64) * d + columns, tl.where(values * values >= least, values, 0.0), columns < d
    )
    tl.store(Least + row, least, tl.program_id(0) == 0)


def spans_of_rows(count: int, d: int) -> tuple[int, int]:
    """Return how much of one of `count` long rows a program reads, and how many programs a row takes."""
    span = -(-d // (max(1, 8 * PROCESSORS // count) * 1024)) * 1024
    return span, -(-d // span)


def plan(call: Call, layout: Layout) -> Plan:
    count, d = layout.n, layout.d
    span, n_spans = spans_of_rows(count, d)

    def run(
        launch: Callable[..., None], rows: Any, centre: None, factors: None, mass: Any, *buffers: Any
    ) -> None:
        out, least, sums, bracket, needed = buffers
        launch(_clear, ((1 + _ROUNDS) * count,), sums)
        launch(_mass_above_binades, (count, n_spans), rows, mass, sums, d, span, 256)
        launch(_first_bracket, (count,), sums, mass, bracket, needed)
        for turn in range(1, 1 + _ROUNDS):
            launch(_mass_in_bins, (count, n_spans), rows, bracket, sums, turn, d, span, 1024)
            launch(_next_bracket, (count,), sums, bracket, needed, turn)
        launch(_keep, (-(-d // 2048), count), rows, bracket, out, least, d, 1 - call.tolerance, 2048)

    buffers = (
        ((count, d), "float32"),
        ((count, 1), "float32"),
        ((1 + _ROUNDS, count, _BINS.value), "float64"),
        ((count, 2), "int32"),
        ((count,), "float64"),
    )
    return Plan(buffers, run, lambda xp, out, least, *scratch: (out, least), overwrites=True)

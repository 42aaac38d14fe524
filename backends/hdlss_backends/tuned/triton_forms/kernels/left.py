"""W Y. For five rows it takes 1.1 times as long as one read, and 1.4 at an odd width."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import (
    centred,
    decoded,
    is_aligned,
    next_power_of_2,
    reading,
    stored_tile,
)

_MOST_BY_ROWS = 8  # More rows of W would not fit a program's registers.
_LONGEST_BY_ROWS = 1024
_MUCH_SHARED_MEMORY = (90, 100, 103)


@triton.jit
def _left_by_rows(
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
    W: tl.tensor,
    Out: tl.tensor,
    K: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    columns = tl.program_id(0) * COLUMNS + tl.arange(0, COLUMNS)
    centre = 0.0 if Centre is None else tl.load(Centre + columns, columns < d, 0.0)
    totals = ()
    for _ in tl.static_range(K):
        totals += (tl.zeros((COLUMNS,), tl.float32),)
    at = X + columns.to(tl.int64) * column_step
    for row in tl.range(0, n, loop_unroll_factor=8):
        stored = decoded(tl.load(at, columns < d, 0), code, ENTRIES)
        values = stored - centre
        if GAPS:
            values = tl.where(stored == stored, values, 0.0)
        updated = ()
        for k in tl.static_range(K):
            updated += (totals[k] + tl.load(W + k * n + row) * values,)
        totals = updated
        at += row_step
    factors = 1.0 if Factors is None else tl.load(Factors + columns, columns < d, 0.0)
    for k in tl.static_range(K):
        tl.store(Out + k * tl.cast(d, tl.int64) + columns, totals[k] * factors, columns < d)


@triton.jit
def _left_by_tiles(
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
    W: tl.tensor,
    Out: tl.tensor,
    count: tl.tensor,
    K: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    column = tl.program_id(0) * COLUMNS
    columns = column + tl.arange(0, COLUMNS)
    ks = tl.program_id(1) * K + tl.arange(0, K)
    total = tl.zeros((COLUMNS, K), tl.float32)
    for row in range(0, n, ROWS):
        rows = row + tl.arange(0, ROWS)
        weights = tl.load(
            W + ks[None, :] * n + rows[:, None], (ks < count)[None, :] & (rows < n)[:, None], 0.0
        )
        tile = stored_tile(X, n, d, row_step, column_step, row, column, ROWS, COLUMNS)
        tile = centred(tile, Centre, Factors, columns, d, code, GAPS, ENTRIES)
        if code is not None and not GAPS:  # The zeros past the last row may have been decoded as NaN.
            tile = tl.where((rows < n)[:, None], tile, 0.0)
        total += tl.dot(tl.trans(tile), weights, input_precision="tf32x3")
    at = Out + ks[None, :].to(tl.int64) * d + columns[:, None]
    tl.store(at, total, (ks < count)[None, :] & (columns < d)[:, None])


def plan(call: Call, layout: Layout) -> Plan:
    n, d, _, column_step, count, capability, is_packed = layout

    def run(
        launch: Callable[..., None], stored: Any, centre: Any, factors: Any, weights: Any, out: Any
    ) -> None:
        arguments = stored, centre, factors, *reading(call, layout), weights, out
        if count <= _MOST_BY_ROWS and n <= _LONGEST_BY_ROWS and column_step == 1 and not is_packed:
            launch(_left_by_rows, (-(-d // 1024),), *arguments, count, 1024)
            return
        at_once = min(max(16, next_power_of_2(count)), 128 if capability in _MUCH_SHARED_MEMORY else 32)
        grid = (-(-d // 64), -(-count // at_once))
        launch(
            _left_by_tiles,
            grid,
            *arguments,
            count,
            at_once,
            64,
            64,
            num_stages=3 if is_aligned(layout) else 1,
        )

    return Plan((((count, d), "float32"),), run, lambda xp, out: (out,))

"""V Y'. For five rows it takes 1.1 times as long as one read, and 1.8 at an odd width."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import (
    PROCESSORS,
    centred,
    is_aligned,
    next_power_of_2,
    reading,
    stored_tile,
)

_WAVES = 16
_AT_ONCE = 16  # rows of V
_MUCH_SHARED_MEMORY = (80, 90, 100, 103)


@triton.jit
def _right(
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
    V: tl.tensor,
    Out: tl.tensor,
    count: tl.tensor,
    span: tl.tensor,
    K: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = tl.program_id(0) * ROWS
    rows = row + tl.arange(0, ROWS)
    ks = tl.program_id(2) * K + tl.arange(0, K)
    total = tl.zeros((ROWS, K), tl.float32)
    first = tl.program_id(1) * span
    for column in range(first, tl.minimum(first + span, d), COLUMNS):
        columns = column + tl.arange(0, COLUMNS)
        is_given = (ks < count)[None, :] & (columns < d)[:, None]
        directions = tl.load(V + ks[None, :].to(tl.int64) * d + columns[:, None], is_given, 0.0)
        tile = stored_tile(X, n, d, row_step, column_step, row, column, ROWS, COLUMNS)
        tile = centred(tile, Centre, Factors, columns, d, code, GAPS, ENTRIES)
        total += tl.dot(tile, directions, input_precision="tf32x3")
    at = Out + (tl.program_id(1) * count + ks[None, :]).to(tl.int64) * n + rows[:, None]
    tl.store(at, total, (ks < count)[None, :] & (rows < n)[:, None])


def plan(call: Call, layout: Layout) -> Plan:
    n, d, _, _, count, capability, is_packed = layout
    side = min(128, max(16, next_power_of_2(n)))
    columns = 64 if is_aligned(layout) and not is_packed and capability in _MUCH_SHARED_MEMORY else 32
    n_bands = -(-n // side)
    n_sets = -(-count // _AT_ONCE)
    span = -(-d // (max(1, PROCESSORS * _WAVES // (n_bands * n_sets)) * columns)) * columns
    grid = (n_bands, -(-d // span), n_sets)

    def run(
        launch: Callable[..., None], stored: Any, centre: Any, factors: Any, directions: Any, parts: Any
    ) -> None:
        arguments = stored, centre, factors, *reading(call, layout), directions, parts, count, span
        launch(
            _right, grid, *arguments, _AT_ONCE, side, columns, num_warps=4 if side > 32 else 2, num_stages=3
        )

    return Plan((((grid[1], count, n), "float32"),), run, lambda xp, parts: (xp.sum(parts, axis=0),))

"""The sign of each long row's largest entry, and its sum of squares, in one read."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .cutoff import spans_of_rows
from .loader import (
    PROCESSORS,
    next_power_of_2,
)

_COLUMNS = 1024
_MOST_SPANS = next_power_of_2(8 * PROCESSORS)


@triton.jit
def _of_spans(V: tl.tensor, Parts: tl.tensor, d: tl.tensor, span: tl.tensor, COLUMNS: tl.constexpr) -> None:
    row = tl.program_id(0)
    highest = tl.zeros((COLUMNS,), tl.float32)
    lowest = tl.zeros((COLUMNS,), tl.float32)
    squares = tl.zeros((COLUMNS,), tl.float32)
    first = tl.program_id(1) * span
    for column in range(first, tl.minimum(first + span, d), COLUMNS):
        columns = column + tl.arange(0, COLUMNS)
        values = tl.load(V + row.to(tl.int64) * d + columns, columns < d, 0.0)
        highest = tl.maximum(highest, values)
        lowest = tl.minimum(lowest, values)
        squares += values * values
    at = Parts + 3 * (row * tl.num_programs(1) + tl.program_id(1))
    tl.store(at, tl.max(highest))
    tl.store(at + 1, -tl.min(lowest))
    tl.store(at + 2, tl.sum(squares))


@triton.jit
def _of_rows(
    V: tl.tensor,
    Parts: tl.tensor,
    Out: tl.tensor,
    d: tl.tensor,
    span: tl.tensor,
    n_spans: tl.tensor,
    share: tl.tensor,
    SPANS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = tl.program_id(0)
    spans = tl.arange(0, SPANS)
    at = Parts + 3 * (row * n_spans + spans)
    highs = tl.load(at, spans < n_spans, 0.0)
    lows = tl.load(at + 1, spans < n_spans, 0.0)
    level = tl.max(tl.maximum(highs, lows)) * share
    first_high = tl.min(tl.where(highs >= level, spans, SPANS))
    first_low = tl.min(tl.where(lows >= level, spans, SPANS))

    # Only if both signs first reach the level in the same span must that be read again.
    if (first_high == first_low) & (first_high < SPANS) & (level > 0):
        start = first_high * span
        first_high = tl.full((), 2**31 - 1, tl.int32)
        first_low = first_high
        for column in range(start, tl.minimum(start + span, d), COLUMNS):
            columns = column + tl.arange(0, COLUMNS)
            values = tl.load(V + row.to(tl.int64) * d + columns, columns < d, 0.0)
            first_high = tl.min(tl.where(values >= level, tl.minimum(columns, first_high), first_high))
            first_low = tl.min(tl.where(-values >= level, tl.minimum(columns, first_low), first_low))
    tl.store(Out + 2 * row, tl.where(first_high <= first_low, 1.0, -1.0))
    tl.store(Out + 2 * row + 1, tl.sum(tl.load(at + 2, spans < n_spans, 0.0)))


def plan(call: Call, layout: Layout) -> Plan:
    count, d = layout.n, layout.d
    span, n_spans = spans_of_rows(count, d)

    def run(
        launch: Callable[..., None], rows: Any, centre: None, factors: None, _: None, out: Any, parts: Any
    ) -> None:
        launch(_of_spans, (count, n_spans), rows, parts, d, span, _COLUMNS)
        launch(
            _of_rows, (count,), rows, parts, out, d, span, n_spans, 1 - call.tolerance, _MOST_SPANS, _COLUMNS
        )

    return Plan(
        (((count, 2), "float32"), ((count, n_spans, 3), "float32")), run, lambda xp, out, parts: (out,)
    )

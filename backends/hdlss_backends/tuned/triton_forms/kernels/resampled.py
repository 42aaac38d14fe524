"""The largest ratio of squares for each pattern, whose products are never stored.

Signs and indicators are exact in float16, and two float16 halves hold 22 bits of a column. Set side by side,
they make one product. 9,999 patterns on 100 x 200,000 take 2.5 ms, and 5.3 with a nuisance matrix.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout, Plan
from .loader import PROCESSORS, stored_tile

_PATTERNS = 128
_DEPTH = tl.constexpr(32)


@triton.jit
def _side_by_side(
    X: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    Out: tl.tensor,
    depth: tl.tensor,
    REPEATS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Write each column of each matrix as a row: its high halves, its low ones or those again, and zeros."""
    column = tl.program_id(0) * COLUMNS
    columns = column + tl.arange(0, COLUMNS)
    matrix = tl.program_id(1).to(tl.int64)
    starts = Out + (matrix * d + columns[None, :]) * depth
    for row in range(0, depth - n, _DEPTH):
        rows = (row + tl.arange(0, _DEPTH))[:, None]
        tile = stored_tile(
            X + matrix * n * row_step, n, d, row_step, column_step, row, column, _DEPTH, COLUMNS
        )
        high = tile.to(tl.float16)
        low = high if REPEATS else (tile - high.to(tl.float32)).to(tl.float16)
        tl.store(starts + rows, high, (rows < n) & (columns < d)[None, :])
        tl.store(starts + n + rows, low, (n + rows < depth) & (columns < d)[None, :])


@triton.jit
def _further_squares(
    total: tl.tensor,
    Signs: tl.tensor,
    Matrices: tl.tensor,
    n_matrices: tl.tensor,
    patterns: tl.tensor,
    columns: tl.tensor,
    count: tl.tensor,
    depth: tl.tensor,
    d: tl.tensor,
) -> tl.tensor:
    """Add the squared products with each matrix after the first."""
    for matrix in range(1, n_matrices):
        product = tl.zeros_like(total)
        for start in range(0, depth, _DEPTH):
            samples = start + tl.arange(0, _DEPTH)
            signs = tl.load(
                Signs + patterns[:, None] * depth + samples[None, :], (patterns < count)[:, None], 0.0
            )
            at = (tl.cast(matrix, tl.int64) * d + columns[None, :]) * depth + samples[:, None]
            product = tl.dot(signs, tl.load(Matrices + at, (columns < d)[None, :], 0.0), product)
        total += product * product
    return total


@triton.jit
def _largest_ratio(
    Signs: tl.tensor,
    Tested: tl.tensor,
    Out: tl.tensor,
    n_tested: tl.tensor,
    n_nuisance: tl.tensor,
    count: tl.tensor,
    depth: tl.tensor,
    d: tl.tensor,
    span: tl.tensor,
    least: tl.tensor,
    HAS_NUISANCE: tl.constexpr,
    HAS_MORE: tl.constexpr,
    PATTERNS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    Nuisance = Tested + tl.cast(n_tested, tl.int64) * d * depth
    patterns = tl.program_id(0) * PATTERNS + tl.arange(0, PATTERNS)
    largest = tl.zeros((PATTERNS,), tl.float32)
    first = tl.program_id(1) * span
    for column in range(first, tl.minimum(first + span, d), COLUMNS):
        columns = column + tl.arange(0, COLUMNS)
        tested = tl.zeros((PATTERNS, COLUMNS), tl.float32)
        nuisance = tl.zeros((PATTERNS, COLUMNS), tl.float32)
        for start in range(0, depth, _DEPTH):
            samples = start + tl.arange(0, _DEPTH)
            signs = tl.load(
                Signs + patterns[:, None] * depth + samples[None, :], (patterns < count)[:, None], 0.0
            )
            at = columns[None, :].to(tl.int64) * depth + samples[:, None]
            tested = tl.dot(signs, tl.load(Tested + at, (columns < d)[None, :], 0.0), tested)
            if HAS_NUISANCE:
                nuisance = tl.dot(signs, tl.load(Nuisance + at, (columns < d)[None, :], 0.0), nuisance)
        E = tested * tested
        N = nuisance * nuisance
        if HAS_MORE:
            E = _further_squares(E, Signs, Tested, n_tested, patterns, columns, count, depth, d)
            N = _further_squares(N, Signs, Nuisance, n_nuisance, patterns, columns, count, depth, d)
        if HAS_NUISANCE:
            E /= tl.maximum(1 + least - N, least)
        largest = tl.maximum(largest, tl.max(E, 1))
    tl.store(Out + tl.program_id(1) * count + patterns, largest, patterns < count)


def plan(call: Call, layout: Layout) -> Plan:
    """`stored` holds the tested matrices and then the nuisance, one below another. No entry may pass 1."""
    n_tested, n_nuisance = call.n_tested, call.n_nuisance
    n_matrices = n_tested + n_nuisance
    n, d, count = layout.n // n_matrices, layout.d, layout.k
    depth = _DEPTH.value * -(-2 * n // _DEPTH.value)
    has_more = max(n_tested, n_nuisance) > 1
    columns = 64 if has_more else 128  # A third tile of products must fit the registers.
    n_bands = -(-count // _PATTERNS)
    span = -(-d // (max(1, 8 * PROCESSORS // n_bands) * columns)) * columns
    n_spans = -(-d // span)

    def run(
        launch: Callable[..., None], stored: Any, centre: None, factors: None, patterns: Any, *buffers: Any
    ) -> None:
        parts, signs, halves = buffers
        steps = layout.row_step, layout.column_step
        launch(_side_by_side, (-(-d // 128), n_matrices), stored, n, d, *steps, halves, depth, False, 128)
        launch(_side_by_side, (n_bands, 1), patterns, n, count, 1, n, signs, depth, True, _PATTERNS)
        sizes = n_tested, n_nuisance, count, depth, d, span, call.tolerance
        tiles = n_nuisance > 0, has_more, _PATTERNS, columns
        launch(_largest_ratio, (n_bands, n_spans), signs, halves, parts, *sizes, *tiles, num_warps=8)

    buffers = (
        ((n_spans, count), "float32"),
        ((count, depth), "float16"),
        ((n_matrices, d, depth), "float16"),
    )
    return Plan(buffers, run, lambda xp, parts, *scratch: (xp.max(parts, axis=0),))

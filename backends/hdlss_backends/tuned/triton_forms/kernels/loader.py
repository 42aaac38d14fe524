"""The one way in which every kernel reads a tile of a block. No kernel writes Y in float32."""

from typing import Any

import triton
import triton.language as tl

from ..calls import Call, Layout

PROCESSORS = 132  # Of an H100. The grids are a few waves of so many programs, on any card.
INTERPRETED = bool(triton.knobs.runtime.interpret)
_IS_EMULATED = tl.constexpr(INTERPRETED)


def next_power_of_2(number: int) -> int:
    return 1 << (number - 1).bit_length()


def is_aligned(layout: Layout) -> bool:
    """Return whether rows can be read 16 bytes at a time. If not, Triton's own prefetch is very slow."""
    return layout.is_packed or (layout.row_step % 16 == 0 and layout.d % 16 == 0)


def reading(call: Call, layout: Layout) -> tuple[Any, ...]:
    """Return the arguments that follow a block's arrays in every kernel, from `n` to `ENTRIES`."""
    return layout.n, layout.d, layout.row_step, layout.column_step, call.gap_code, call.has_gaps, call.entries


@triton.jit
def decoded(values: tl.tensor, code: tl.tensor, ENTRIES: tl.constexpr) -> tl.tensor:
    """Stored values as float32, with NaN in the gaps; or else the marks that `ENTRIES` names."""
    values = values.to(tl.float32)
    if code is not None:
        values = tl.where(values == code, float("nan"), values)
    if ENTRIES == "observed":
        values = (values == values).to(tl.float32)
    elif ENTRIES == "gaps":
        values = (values != values).to(tl.float32)
    elif ENTRIES == "ones":
        values = (values == 1).to(tl.float32)
    elif ENTRIES == "less one":
        values = tl.where(values == values, values - 1, 0.0)
    return values


@triton.jit
def stored_tile(
    X: tl.tensor,
    n: tl.tensor,
    d: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    """The tile that starts at this row and column, in float32. It has zeros outside the block."""
    rows = row + tl.arange(0, ROWS)
    columns = column + tl.arange(0, COLUMNS)
    starts = X + columns.to(tl.int64) * column_step  # Offsets need 64 bits.
    is_inside = (rows < n)[:, None] & (columns < d)[None, :]
    if X.dtype.element_ty == tl.int32:  # Only two-bit codes are stored so.
        words = row // 16 + tl.arange(0, ROWS // 16)
        at = starts[:, None] + words[None, :].to(tl.int64) * row_step
        found = tl.load(at, (words * 16 < n)[None, :] & (columns < d)[:, None], 0)
        codes = tl.reshape((found[:, :, None] >> (2 * tl.arange(0, 16))[None, None, :]) & 3, (COLUMNS, ROWS))
        counts = tl.where(codes == 0, 2.0, tl.where(codes == 1, float("nan"), tl.where(codes == 2, 1.0, 0.0)))
        tile = tl.where(is_inside, tl.trans(counts), 0.0)
    else:
        tile = tl.load(starts[None, :] + rows[:, None].to(tl.int64) * row_step, is_inside, 0).to(tl.float32)
    return tile


@triton.jit
def centred(
    tile: tl.tensor,
    Centre: tl.tensor,
    Factors: tl.tensor,
    columns: tl.tensor,
    d: tl.tensor,
    code: tl.tensor,
    GAPS: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> tl.tensor:
    """The tile of Y, from a stored one. Columns past the last come out zero, and such rows do not."""
    values = decoded(tile, code, ENTRIES)
    tile = values
    if Centre is not None:
        tile -= tl.load(Centre + columns, columns < d, 0.0)[None, :]
    if Factors is not None:
        tile *= tl.load(Factors + columns, columns < d, 0.0)[None, :]
    if ENTRIES != "values" or code is not None:  # The zeros outside the block may have been decoded.
        tile = tl.where((columns < d)[None, :], tile, 0.0)
    if GAPS:
        tile = tl.where(values == values, tile, 0.0)
    return tile


@triton.jit
def _to_bfloat16(tile: tl.tensor) -> tl.tensor:
    # The interpreter truncates where a card rounds, and multiplies bfloat16 as if it were integers.
    if _IS_EMULATED:
        rounded = ((tile.to(tl.int32, bitcast=True) + 0x8000) & -0x10000).to(tl.float32, bitcast=True)
        tile = tl.where(tile == tile, rounded, tile)
    else:
        tile = tile.to(tl.bfloat16)
    return tile


@triton.jit
def halves(tile: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Two bfloat16 numbers whose sum has 16 bits of each value, and float32's range."""
    high = _to_bfloat16(tile)
    return high, _to_bfloat16(tile - high.to(tl.float32))

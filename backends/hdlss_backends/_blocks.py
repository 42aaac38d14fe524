"""Work on a matrix, described so that it can run one block of columns at a time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

Array = Any

# Totals are added in two levels, so that float32 rounding does not grow with the number of blocks.
_BLOCKS_PER_SUBTOTAL = 64


class Partial(NamedTuple):
    """What a kernel returns for one block."""

    totals: dict[str, Array]  # combined over the blocks
    columns: dict[str, Array]  # joined along the last axis


class Task(NamedTuple):
    """A call of `kernel(block, **options, **sliced, **shared)` for each block of columns."""

    kernel: Callable[..., Partial]
    dtype: Any  # each block is converted to this, unless it is None
    options: dict[str, Any] = {}  # noqa: RUF012  # hashable Python values
    sliced: dict[str, Array] = {}  # noqa: RUF012  # one entry per column on their last axis
    shared: dict[str, Array] = {}  # noqa: RUF012  # arrays that every block gets whole
    combine: str = "add"  # the standard's function that merges two totals
    width: int | None = None  # the most columns in a block, if the kernel's arrays are far larger than it

    def cut(self, span: slice) -> "Task":
        """The same task for some of the columns."""
        sliced = {name: array[..., span] for name, array in self.sliced.items()}
        return Task(self.kernel, self.dtype, self.options, sliced, self.shared, self.combine, self.width)

    def run(self, xp: Any, block: Array) -> Partial:
        block = block if self.dtype is None else xp.astype(block, self.dtype, copy=False)
        return self.kernel(block, **self.options, **self.sliced, **self.shared)


def spans(length: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover `length`."""
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def fold(xp: Any, partials: Iterable[Partial], combine: str) -> Partial:
    """Merge the results of consecutive blocks, in order, so that a result never depends on timing."""

    def merge(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
        if not first or not second:
            return first or second
        return {name: getattr(xp, combine)(first[name], second[name]) for name in first}

    total: dict[str, Array] = {}
    subtotal: dict[str, Array] = {}
    pieces = []
    for count, partial in enumerate(partials, 1):
        subtotal = merge(subtotal, partial.totals)
        if partial.columns:
            pieces.append(partial.columns)
        if count % _BLOCKS_PER_SUBTOTAL == 0:
            total, subtotal = merge(total, subtotal), {}
    columns = pieces[0] if pieces else {}
    if len(pieces) > 1:
        columns = {name: xp.concat([piece[name] for piece in pieces], axis=-1) for name in columns}
    return Partial(merge(total, subtotal), columns)

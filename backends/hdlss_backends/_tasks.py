"""Work on a matrix, described so that it can run one block of columns at a time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ._arrays import Array

# Totals are added in two levels, so that float32 rounding does not grow with the number of blocks.
_BLOCKS_PER_SUBTOTAL = 64


class Partial(NamedTuple):
    """What a kernel returns for one block."""

    totals: dict[str, Array]  # combined over the blocks
    columns: dict[str, Array]  # joined along the last axis


class Origin(NamedTuple):
    """What the host subtracts, in float64, from data that a device would round to float32."""

    values: Any  # (..., 1, columns), or (..., rows, 1) if `by_rows`
    to_find: bool = False  # whether the pass fills `values` in
    by_rows: bool = False

    def cut(self, columns: Any) -> "Origin":
        return self if self.by_rows else self._replace(values=self.values[..., columns])

    def transposed(self) -> "Origin":
        return Origin(self.values.mT, by_rows=not self.by_rows)


# From a block as it is stored, and the task's floating type, to the block that is meant. It is hashable.
Step = Callable[[Array, Any], Array]


class Task(NamedTuple):
    """A call of `kernel(block, **options, **sliced, **shared)` for each block of columns."""

    kernel: Callable[..., Partial]
    dtype: Any  # each block is converted to this
    options: dict[str, Any] = {}  # noqa: RUF012  # hashable Python values
    sliced: dict[str, Array] = {}  # noqa: RUF012  # one entry per column on their last axis
    shared: dict[str, Array] = {}  # noqa: RUF012  # arrays that every block gets whole
    combine: str = "add"  # the standard's function that merges two totals
    width: int | None = None  # the most columns in a block, if the kernel's arrays are far larger than it
    steps: tuple[Step, ...] = ()  # what a block goes through first
    watch: Callable[[Array], dict[str, Array]] | None = None  # more columns, from the unconverted block
    origin: Origin | None = None
    only_products: bool = False  # the kernel makes no array of the block's size

    def cut(self, span: slice) -> "Task":
        """The same task for some of the columns."""
        sliced = {name: array[..., span] for name, array in self.sliced.items()}
        origin = None if self.origin is None else self.origin.cut(span)
        return self._replace(sliced=sliced, origin=origin)

    def after(self, step: Step) -> "Task":
        """The same task for blocks that must first go through `step`."""
        return self._replace(steps=(step, *self.steps))

    def run(self, xp: Any, block: Array) -> Partial:
        for step in self.steps:
            block = step(block, self.dtype)
        values = xp.astype(block, self.dtype, copy=False)
        partial = self.kernel(values, **self.options, **self.sliced, **self.shared)
        if self.watch is None:
            return partial
        return Partial(partial.totals, {**partial.columns, **self.watch(block)})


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
            total = merge(total, subtotal)
            subtotal = {}
    columns = pieces[0] if pieces else {}
    if len(pieces) > 1:
        columns = {name: xp.concat([piece[name] for piece in pieces], axis=-1) for name in columns}
    return Partial(merge(total, subtotal), columns)

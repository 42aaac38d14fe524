"""Work on a matrix, described so that it can run one block of columns at a time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ._arrays import Array
from ._block import Block, Coding, Step, decoded
from .forms import stays_lazy

# Totals are added in two levels, so that float32 rounding does not grow with the number of blocks.
_BLOCKS_PER_SUBTOTAL = 64
_OF_THE_BLOCK = ("centre", "factors", "coefficients", "basis")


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


class Task(NamedTuple):
    """A call of `kernel(block, **options, **sliced, **shared)` for each `Block` of columns.

    The arrays named centre, factors, coefficients and basis go into the block, and not to the kernel.
    """

    kernel: Callable[..., Partial]
    coding: Coding
    options: dict[str, Any] = {}  # noqa: RUF012  # hashable Python values
    sliced: dict[str, Array] = {}  # noqa: RUF012  # one entry per column on their last axis
    shared: dict[str, Array] = {}  # noqa: RUF012  # arrays that every block gets whole
    combine: str = "add"  # the standard's function that merges two totals
    origin: Origin | None = None
    # These three describe the kernel, so that `passes` can choose the size of its blocks.
    is_lazy: bool = False  # It touches the block through the operations alone.
    is_square: bool = False  # It makes an n x n result.
    height: int = 0  # How many numbers it holds for each column, if those are more than the rows.

    def cut(self, span: slice) -> "Task":
        """The same task for some of the columns."""
        sliced = {name: array[..., span] for name, array in self.sliced.items()}
        origin = None if self.origin is None else self.origin.cut(span)
        return self._replace(sliced=sliced, origin=origin)

    def with_steps(self, steps: tuple[Step, ...]) -> "Task":
        return self._replace(coding=self.coding._replace(steps=steps))

    def after(self, step: Step) -> "Task":
        """The same task for stored values that must first go through `step`."""
        return self.with_steps((step, *self.coding.steps))

    def block(self, stored: Any) -> Block:
        block = {name: array for name, array in (self.sliced | self.shared).items() if name in _OF_THE_BLOCK}
        return Block(stored, self.coding, **block)

    def run(self, stored: Any) -> Partial:
        block = self.block(stored)
        if self.coding.steps and not (self.is_lazy and stays_lazy(block)):
            # The steps are taken once, and not by each operation.
            block = block._replace(stored=decoded(block), coding=self.coding._replace(steps=()))
        arrays = {name: a for name, a in {**self.sliced, **self.shared}.items() if name not in _OF_THE_BLOCK}
        return self.kernel(block, **self.options, **arrays)


def _merged(xp: Any, combine: str, first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    return {name: getattr(xp, combine)(first[name], second[name]) for name in first}


def fold(xp: Any, partials: Iterable[Partial], combine: str) -> Partial:
    """Merge the results of consecutive blocks, in order, so that a result never depends on timing."""
    total: dict[str, Array] = {}
    subtotal: dict[str, Array] = {}
    pieces = []
    for count, partial in enumerate(partials, 1):
        if partial.totals:
            subtotal = _merged(xp, combine, subtotal, partial.totals) if subtotal else partial.totals
        if partial.columns:
            pieces.append(partial.columns)
        if subtotal and count % _BLOCKS_PER_SUBTOTAL == 0:
            total = _merged(xp, combine, total, subtotal) if total else subtotal
            subtotal = {}
    columns = pieces[0] if pieces else {}
    if len(pieces) > 1:
        columns = {name: xp.concat([piece[name] for piece in pieces], axis=-1) for name in columns}
    return Partial(
        _merged(xp, combine, total, subtotal) if total and subtotal else total or subtotal, columns
    )

"""The results of a kernel's call, from the plain bodies: to compare with, and to fall back on."""

from ... import operations, passes
from ..._arrays import Array
from ..._block import Block, Coding
from ..._registry import backend_of
from ..._steps import GapCode
from ..._tasks import Partial, Task
from .calls import Call


def coding_of(call: Call, dtype: object) -> Coding:
    steps = () if call.gap_code is None else (GapCode(call.gap_code),)
    return Coding(dtype, call.has_gaps, steps, call.entries)


def _of_block(block: Block, *, operation: str, rows: Array = None) -> Partial:
    xp = backend_of(block.stored).xp
    found = getattr(operations, operation).plain(block, *([] if rows is None else [rows]))
    if operation == "moments":
        counts = found.counts + xp.zeros_like(found.mean)
        return Partial({}, {"first": xp.concat([counts, found.mean, found.lengths], axis=0)})
    if operation == "centred_gram":
        return Partial({"first": found[0]}, {"second": found[1]})
    if operation in ("gram", "right"):
        return Partial({"first": found}, {})
    return Partial({}, {"first": xp.stack(found) if operation == "extremes" else found})


def plain_results(call: Call, stored: Array, centre: Array, factors: Array, rows: Array) -> tuple[Array, ...]:
    """A block is taken a part at a time, so that no copy of all the data is made."""
    backend = backend_of(stored)
    xp = backend.xp
    if call.operation == "peaks":
        return (xp.concat(operations.peaks.plain(stored, call.tolerance), axis=-1),)  # type: ignore[attr-defined]
    if call.operation == "cutoff":
        kept = operations.cutoff.plain(stored, rows, call.tolerance)  # type: ignore[attr-defined]
        return kept, xp.min(
            xp.where(kept != 0, backend.stop_gradient(kept) ** 2, xp.inf), axis=-1, keepdims=True
        )

    of_columns = {"centre": centre, "factors": factors, "rows": rows if call.operation == "right" else None}
    task = Task(
        _of_block,
        coding_of(call, backend.float_type(stored)),
        {"operation": call.operation},
        {name: array for name, array in of_columns.items() if array is not None},
        {"rows": rows} if call.operation == "left" else {},
        is_square=call.operation.endswith("gram"),
    )
    totals, columns = passes.sweep(task, stored)
    found = {**totals, **columns}
    return tuple(found[name] for name in sorted(found))

"""The results of a kernel's call, from the plain bodies: to compare with, and to fall back on."""

from typing import Any

from ... import operations, passes
from ..._arrays import Array
from ..._block import Block, Coding, Step, marks
from ..._registry import backend_of
from ..._steps import GapCode
from ..._tasks import Partial, Task
from ..words import Unpack
from .calls import Call


def coding_of(call: Call, dtype: object) -> Coding:
    steps: tuple[Step, ...] = () if call.gap_code is None else (GapCode(call.gap_code),)
    return Coding(
        dtype, call.has_gaps, (Unpack(call.n_packed), *steps) if call.n_packed else steps, call.entries
    )


def _of_block(block: Block, *, operation: str, other_entries: Any, rows: Array = None) -> Partial:
    xp = backend_of(block.stored).xp
    second = marks(block, other_entries) if other_entries else rows
    found = getattr(operations, operation).plain(block, *([] if second is None else [second]))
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

    if call.operation == "resampled":
        matrices = xp.reshape(stored, (-1, rows.shape[1], stored.shape[1]))
        nuisance = matrices[call.n_tested :, ...] if call.n_nuisance else None
        return (operations.resampled.plain(rows, matrices[: call.n_tested, ...], nuisance, call.tolerance),)  # type: ignore[attr-defined]

    of_columns = {"centre": centre, "factors": factors, "rows": rows if call.operation == "right" else None}
    task = Task(
        _of_block,
        coding_of(call, xp.float32 if call.n_packed else backend.float_type(stored)),
        {"operation": call.operation, "other_entries": call.other_entries},
        {name: array for name, array in of_columns.items() if array is not None},
        {"rows": rows} if call.operation == "left" else {},
        is_square=call.operation.endswith("gram"),
        height=call.n_packed,
    )
    totals, columns = passes.sweep(task, stored)
    found = {**totals, **columns}
    return tuple(found[name] for name in sorted(found))

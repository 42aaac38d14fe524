"""Data on several processes. Each rank runs a pass on its own columns, and all get the whole result."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdlss_backends import Array, DType, Partial, Task, backend_of, fold

from .._types import Data
from .request import Request, check_layout
from .storage import InMemory, Report, Storage

Shares = list[list[slice]]  # each rank's columns, ascending


def is_dtensor(X: Data) -> bool:
    return type(X).__name__ == "DTensor"


def ranks_of(tensor: Any, axes: tuple[int, ...], subject: str) -> Any:
    from hdlss_backends.torch_shards import Ranks

    return Ranks(tensor, axes, subject)


def consecutive(lengths: list[int], start: int = 0) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=start))))


def _length(spans: list[slice]) -> int:
    return sum(span.stop - span.start for span in spans)


class Sharded(Storage):
    """It never branches on one rank's values, so all the ranks make the same collectives."""

    def __init__(
        self,
        ranks: Any,
        shape: tuple[int, ...],
        dtype: DType,
        like: Array,
        shares: Shares,
        own: Storage | None,
    ) -> None:
        super().__init__(shape, dtype, like)
        self._ranks = ranks
        self._shares = shares
        self._given = own
        self.may_hold_codes = False

    @property
    def _own(self) -> Storage | None:
        return self._given

    def common_seed(self) -> list[int] | None:
        return self._ranks.common_seed()

    def reads_columns_cheaply(self) -> bool:
        return self.backend.on_cpu(self.like)

    def _run(self, task: Task, own: list[slice], columns: np.ndarray | None, report: Report) -> Partial:
        xp = self.backend.xp
        ranks = self._ranks
        storage = self._own
        sliced, shared = (
            {name: ranks.entering(a) for name, a in part.items()} for part in (task.sliced, task.shared)
        )
        if storage is not None and _length(own):
            sliced = {
                name: xp.concat([array[..., span] for span in own], axis=-1) for name, array in sliced.items()
            }
            return fold(
                xp,
                storage.partials(task._replace(sliced=sliced, shared=shared), columns, report),
                task.combine,
            )
        # A rank with no column runs the kernel on a blank one, to join each collective with the right shapes.
        blank = self.backend.asarray(np.zeros((*self.shape[:-1], 1)), self.like, self.dtype)
        blank = blank + xp.sum((self.like if storage is None else storage.like)[..., :0])
        found = task._replace(sliced=sliced, shared=shared).cut(slice(0, 1)).run(blank)
        neutral = 0.0 if task.combine == "add" else -math.inf
        totals = {
            name: xp.where(xp.zeros_like(a, dtype=xp.bool), a, neutral) for name, a in found.totals.items()
        }
        return Partial(totals, {name: array[..., :0] for name, array in found.columns.items()})

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        xp = self.backend.xp
        ranks = self._ranks
        shares = self._shares
        local = None
        if columns is not None:  # the task's arrays hold only those
            stored = shares[ranks.own]
            shares = [
                [slice(*np.searchsorted(columns, [s.start, s.stop]).tolist()) for s in own] for own in shares
            ]
            places = consecutive([span.stop - span.start for span in stored])
            parts = zip(shares[ranks.own], stored, places, strict=True)
            local = np.concatenate(
                [columns[:0], *(columns[part] - s.start + at.start for part, s, at in parts)]
            )
        found = self._run(task, shares[ranks.own], local, report)
        every = list(itertools.chain(*shares))
        order = sorted(
            zip(every, consecutive([s.stop - s.start for s in every]), strict=True), key=lambda p: p[0].start
        )

        def whole(own: Array) -> Array:
            joined = ranks.joined(own, list(map(_length, shares)))
            return (
                joined
                if len(every) == ranks.count
                else xp.concat([joined[..., at] for _, at in order], axis=-1)
            )

        yield Partial(
            {name: ranks.merged(found.totals[name], task.combine) for name in sorted(found.totals)},
            {name: whole(found.columns[name]) for name in sorted(found.columns)},
        )


class _ShardedArray(Sharded):
    """Sharded by rows, it exchanges them for columns when first read, which copies the shard."""

    def __init__(self, ranks: Any, local: Array, lengths: list[int], by_rows: bool) -> None:
        *stack, n_rows, n_columns = local.shape
        shape = (*stack, sum(lengths), n_columns) if by_rows else (*stack, n_rows, sum(lengths))
        self._lengths = lengths
        self._by_rows = by_rows
        self._widths = (
            [len(range(rank, n_columns, ranks.count)) for rank in range(ranks.count)] if by_rows else lengths
        )
        shares = [[span] for span in consecutive(self._widths)]
        super().__init__(ranks, shape, backend_of(local).float_type(local), local, shares, None)
        self.may_hold_codes = self.backend.holds_integers(local)

    @functools.cached_property
    def _own(self) -> Storage | None:
        own = (
            self._ranks.rows_to_columns(self.like, self._lengths, self._widths)
            if self._by_rows
            else self.like
        )
        return InMemory(own, self.dtype)

    def transposed(self) -> Storage:
        return _ShardedArray(self._ranks, self.like.mT, self._lengths, not self._by_rows)


def open_dtensor(X: Data, request: Request) -> Storage:
    local = X.to_local()
    check_layout(X, backend_of(local).float_type(local))
    ranks = ranks_of(X, (X.ndim - 2, X.ndim - 1), "X")
    lengths = [length for (length,) in ranks.from_each([local.shape[ranks.axis]])]
    if sum(lengths) != X.shape[ranks.axis]:
        raise ValueError(
            f"The shards of X have the lengths {lengths}, which do not add up to its shape "
            f"{tuple(X.shape)}. For uneven shards, pass shape= and stride= to DTensor.from_local."
        )
    return _ShardedArray(ranks, local, lengths, by_rows=ranks.axis == X.ndim - 2)

"""The storage of a tree: slabs from one leaf at a time."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from hdlss_backends import NUMPY, Array, DType, Partial, Task, backend_of, spans, to_host

from ..._names.names import Names
from ..._types import Data
from ..request import Request
from ..sharded import Sharded
from ..storage import Report, Storage, blocks_of
from ..wrappers import Renamed
from .trees import Tree, in_one_place

_SLAB_ENTRIES = 2**22


def is_tree(X: Data) -> bool:
    return isinstance(X, Tree)


def open_tree(X: Tree, request: Request) -> Storage:
    if X._shards is not None:
        ranks, shares, own, like, is_wide = X._shards
        dtype = backend_of(like).xp.float64 if is_wide else backend_of(like).xp.float32
        storage = Sharded(ranks, X.shape, dtype, like, shares, own and Leaves(own, dtype, like))
        return Renamed(storage, Names(), Names(X.feature_names))
    corners = {
        path: X._read(path, slice(0, 1), slice(0, X.shape[0]))
        for path, span in X.feature_names.spans()
        if span.stop > span.start
    }
    first, like = next(iter(corners.items()))
    backend = backend_of(like)
    for path, corner in corners.items():
        if not in_one_place(corner, like):
            raise TypeError(
                f"The leaves {first!r} and {path!r} are in different libraries or on different devices. "
                "Move them together, or leave one out, as from_samples does with include= or exclude=."
            )
        if backend.float_type(corner) is None:
            raise TypeError(f"The leaf {path!r} must hold real numbers, not {corner.dtype}.")
    # A few integer counters should not double the cost of all the weights.
    floats = [corner for corner in corners.values() if not backend.holds_integers(corner)] or corners.values()
    narrow = all(backend.float_type(corner) == backend.xp.float32 for corner in floats)
    # If any leaf has a gradient, the storage must show it.
    like = (
        next(filter(backend.tracks_gradient, corners.values()), like)
        if request.like is None
        else request.like
    )
    target = backend_of(like)
    return Leaves(X, target.xp.float32 if narrow else target.widest_float(like), like)


class Leaves(Storage):
    reading_cost = 40

    def __init__(self, tree: Tree, dtype: DType, like: Array, transposed: bool = False) -> None:
        super().__init__(tree.shape[::-1] if transposed else tree.shape, dtype, like)
        self._tree = tree
        self._is_transposed = transposed
        self.features = Names() if transposed else Names(tree.feature_names)

    def transposed(self) -> Storage:
        return Leaves(self._tree, self.dtype, self.like, not self._is_transposed)

    def reads_columns_cheaply(self) -> bool:
        return self.backend.on_cpu(self.like)

    def _read(self, path: str, span: slice, rows: slice) -> Array:
        part = self._tree._read(path, span, rows)
        if in_one_place(part, self.like):
            return part
        part = to_host(part)
        if part.dtype in (np.int8, np.uint8, np.int16):
            return self.backend.asarray(part, self.like)
        return self.backend.asarray(part.astype(NUMPY.float_type(part)), self.like, self.dtype)

    def _slabs(self) -> Iterator[tuple[slice, Callable[[], Array]]]:
        xp = self.backend.xp
        names = self._tree.feature_names
        entries = (
            min(_SLAB_ENTRIES, math.prod(self.shape) // 16)
            if self.backend.readable(self.like)
            else math.prod(self.shape)
        )
        width = max(256, entries // self.shape[0])
        leaves = [(path, span) for path, span in names.spans() if span.stop > span.start]
        if self._is_transposed:
            for rows in spans(self.shape[1], width):
                parts = [self._read(path, slice(0, span.stop - span.start), rows) for path, span in leaves]
                yield (
                    rows,
                    functools.partial(xp.concat, [xp.astype(part, self.dtype).mT for part in parts], axis=0),
                )
            return
        for path, whole in leaves:
            for span in spans(whole.stop - whole.start, width):
                yield (
                    slice(whole.start + span.start, whole.start + span.stop),
                    functools.partial(self._read, path, span, slice(0, self.shape[0])),
                )

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        total = self.shape[-1] if columns is None else len(columns)
        for span, read in self._slabs():
            part = (
                span
                if columns is None
                else slice(*np.searchsorted(columns, [span.start, span.stop]).tolist())
            )
            if part.stop > part.start:
                slab = (
                    read()
                    if columns is None
                    else self.backend.take_columns(read(), columns[part] - span.start)
                )
                yield from blocks_of(task.cut(part), slab, total, report)

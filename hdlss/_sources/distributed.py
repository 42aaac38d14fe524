"""Dask arrays: each pass runs on the workers, and only its small results come back."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, backend_of, is_instance, spans

from .._types import Data
from .arrays import is_on_device
from .request import Request, check_layout
from .storage import Report, Storage
from .streamed import FILE_COST, LARGEST_SLAB_BYTES, Streamed, plain_array, read_failure


def is_dask_array(X: Data) -> bool:
    return is_instance(X, "dask.array", "Array")


def open_dask_array(X: Array, request: Request) -> Storage:
    if any(math.isnan(length) for length in X.shape):
        raise ValueError("X is a Dask array with unknown chunk sizes; call X.compute_chunk_sizes() first.")
    if is_on_device(X._meta):
        raise TypeError(
            f"X is a Dask array of {backend_of(X._meta).name} chunks, which is not supported. Pass "
            "X.compute(), or chunks on the host with like=."
        )
    check_layout(X, NUMPY.float_type(X))
    # Sparse and masked chunks cannot all be transposed or joined.
    X = X.map_blocks(plain_array, meta=np.empty((0,) * X.ndim, X.dtype))
    on_workers = request.like is None or backend_of(request.like) is NUMPY
    return Distributed(X) if on_workers else SentChunks(X, request.like)


class SentChunks(Streamed):
    """A Dask array that is computed here and sent to a device, in whole chunks, each once a pass."""

    def slabs(self) -> list[slice]:
        lengths = self.source.chunks[-2 if self.is_transposed else -1]
        width = self.slab_width()
        edges = [0]
        for edge in np.cumsum(lengths).tolist():
            if edge - edges[-1] >= width or (edge == self.shape[-1] and edge > edges[-1]):
                edges.append(edge)
        # Chunks of whole rows would make one slab of everything.
        widest = max(width, LARGEST_SLAB_BYTES // (math.prod(self.shape[:-1]) * self.source.dtype.itemsize))
        return [
            slice(start + part.start, start + part.stop)
            for start, stop in itertools.pairwise(edges)
            for part in spans(stop - start, widest)
        ]


class Distributed(Storage):
    reading_cost = FILE_COST

    def __init__(self, array: Array, transposed: bool = False) -> None:
        super().__init__(array.shape, NUMPY.float_type(array), np.empty(0))
        self._array = array
        self._is_transposed = transposed
        self.may_hold_codes = array.dtype.kind in "iu"

    def transposed(self) -> Storage:
        return Distributed(self._array.swapaxes(-1, -2), not self._is_transposed)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        from hdlss_backends import dask_arrays

        try:
            yield from dask_arrays.blocks(task, dask_arrays.whole_columns(self._array), columns, report)
        except dask_arrays.BlockError as error:
            raise read_failure(error.span, self._is_transposed, error.__cause__) from error.__cause__

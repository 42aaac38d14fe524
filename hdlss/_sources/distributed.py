"""Dask arrays: each pass runs on the workers, and only its small results come back."""

from collections.abc import Iterator

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, dask_arrays

from .storage import Report, Storage
from .streamed import plain_array, read_failure


class Distributed(Storage):
    def __init__(self, array: Array, transposed: bool = False) -> None:
        super().__init__(array.shape, NUMPY.float_type(array), np.empty(0))
        self._original = array
        self._array = dask_arrays.whole_columns(array)
        self._is_transposed = transposed

    def transposed(self) -> Storage:
        return Distributed(self._original.swapaxes(-1, -2), not self._is_transposed)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        try:
            yield from dask_arrays.blocks(task, self._array, columns, plain_array, report)
        except dask_arrays.BlockError as error:
            raise read_failure(error.span, self._is_transposed, error.__cause__) from error.__cause__

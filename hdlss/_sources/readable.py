"""The way out of the sources that the library returns: their rows, an array and a frame."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from hdlss_backends import Array, DType, to_host

from .._conditions import check_memory
from .._errors import import_extra
from .._names.choices import read_choice
from .._names.names import Names
from .._progress import progress_bar
from .._types import Data, Frame
from .request import Request
from .storage import Storage
from .wrappers import SomeRows

# The blocks and the array that joins them are held together.
_COPIES = 2
TOO_LARGE = "Take fewer rows or columns, as with X[rows, columns]. The analyses take the source as it is."


def read_key(key: Any, samples: Names, features: Names, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the positions of the rows and of the columns that `source[key]` asks for."""
    parts = list(key) if isinstance(key, tuple) else [key]
    dots = [place for place, part in enumerate(parts) if part is Ellipsis]
    if dots:
        parts[dots[0] : dots[0] + 1] = [slice(None)] * (3 - len(parts))
    if len(parts) > 2:
        raise IndexError("A source has two axes: samples and features. Put several names in a list.")
    rows, columns = [*parts, slice(None)][:2]
    return [
        read_choice(rows, samples, shape[-2], "samples"),
        read_choice(columns, features, shape[-1], "features"),
    ]


class Readable:
    """A source whose values can be had: `len(X)`, `X[rows]`, `X[rows, columns]` and `np.asarray(X)`."""

    # The table of sources sets this. It imports the classes that derive from this one.
    _opener: ClassVar[Callable[[Data, Request], Storage]]

    def _storage(self) -> Storage:
        return Readable._opener(self, Request())

    def __len__(self) -> int:
        return self.shape[0]  # type: ignore[attr-defined]

    def __getitem__(self, key: Any) -> Array:
        """Some samples, or samples and features, by positions, names or a mask, as a matrix.

        It is in the library and on the device of the source. One sample gives one row.
        """
        return self._values(key)

    def _values(self, key: Any) -> Array:
        storage = self._storage()
        backend = storage.backend
        rows, columns = read_key(key, storage.samples, storage.features, storage.shape)
        shape = (*storage.shape[:-2], len(rows), len(columns))
        check_memory(storage.like, shape, _COPIES, TOO_LARGE, storage.dtype)
        if 0 in shape:
            return backend.asarray(np.zeros(shape), storage.like, storage.dtype)

        if not np.array_equal(rows, np.arange(storage.shape[-2])):
            storage = SomeRows(storage, rows.tolist())
        with progress_bar(True), backend.computing(storage.like, storage.shape):
            if np.array_equal(columns, np.arange(storage.shape[-1])):
                return storage.values()
            # A pass reads its columns in ascending order, and each once.
            ascending, order = np.unique(columns, return_inverse=True)
            return backend.take_columns(storage.values(ascending), order)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A source is read into a new array, so it cannot be had with copy=False.")
        storage = self._storage()
        size_type = np.dtype(f"f{storage.backend.xp.finfo(storage.dtype).bits // 8}")
        check_memory(np.empty(0), storage.shape, _COPIES, TOO_LARGE, size_type)
        values = to_host(self._values(slice(None)))
        # A view would let a change to the array reach the user's data.
        return np.array(values, dtype, copy=None if values.flags.owndata else True)

    def to_frame(self) -> Frame:
        """All the values as a pandas frame, with the samples' and the features' names, and NaN for gaps."""
        storage = self._storage()
        return frame_of(Readable.__array__(self), storage.samples, storage.features)


def frame_of(values: np.ndarray, samples: Names, features: Names) -> Frame:
    """Return a matrix as a pandas frame. An axis without names is numbered."""
    index, columns = (None if names.shown is None else list(names.shown) for names in (samples, features))
    return import_extra("pandas", "pandas").DataFrame(values, index, columns, copy=False)

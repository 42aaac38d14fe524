"""The Gram matrix of data on an accelerator, on the host, where small mathematics costs no launches."""

from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, to_host

from .._samples.model import SampleModel
from .._sources.storage import Storage
from .._sources.wrappers import Wrapper
from .first_pass import Scanned
from .residuals import Residuals

_HOST = np.empty(0)


def _host_type(storage: Storage, dtype: Any) -> Any:
    return np.float32 if dtype == storage.backend.xp.float32 else np.float64


class _Described(Wrapper):
    """The names and the shape of a storage. It reads nothing."""

    def __init__(self, source: Storage) -> None:
        super().__init__(source)
        self.like, self.backend, self.dtype = _HOST, NUMPY, _host_type(source, source.dtype)

    def place(self, row: int, column: int | None = None) -> str:
        return self.source.place(row, column)

    def describe_rows(self, rows: list[int]) -> str:
        return self.source.describe_rows(rows)


def on_host(model: SampleModel, dtype: Any) -> SampleModel:
    weights = None if model.weights is None else to_host(model.weights)
    return SampleModel(model.n_all, _HOST, dtype, model.basis, weights, model.rows)


class Fetched(Residuals):
    """It serves all that needs only the Gram matrix and the samples' shares."""

    def __init__(self, remote: Residuals) -> None:
        dtype = _host_type(remote.storage, remote.dtype)
        super().__init__(_Described(remote.storage), on_host(remote.model, dtype), remote.request)
        gram, scanned = remote.gram(), remote.scan()
        self._remote, moments = remote, scanned.moments
        self._gram, unit = scanned.fetched or (to_host(gram), to_host(moments.unit))
        shares = None if moments.sample_shares is None else to_host(moments.sample_shares)
        total = np.ones_like(unit) if scanned.fetched else to_host(moments.total_variance)
        moments = moments._replace(unit=unit, total_variance=total, sample_shares=shares)
        self._scanned = Scanned(moments, self._gram, None, False, None, None)

    def gram(self, features: Array | None = None) -> Array:
        assert features is None
        return self._gram

    def in_type(self, dtype: Any) -> Residuals:
        """As precise as the device can make it."""
        widest = self._remote.backend.widest_float(self._remote.storage.like)
        wider = Fetched(self._remote if widest == self._remote.dtype else self._remote.in_type(widest))
        wider.dtype, wider.model, wider._gram = (
            dtype,
            wider.model.changed(dtype=dtype),
            wider.gram().astype(dtype),
        )
        return wider

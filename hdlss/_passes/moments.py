"""What the first pass learns of each feature."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Origin, backend_of

from .._conditions import happens
from .._linalg.vectors import squared_norms
from .._sources.storage import Storage


class Moments(NamedTuple):
    mean: Array  # (..., 1, d), in the data's units, from `origin`
    scale: Array | None  # (..., 1, d), if standardised; infinite for a constant feature
    coefficients: Array | None  # (..., r, d), of the covariates
    unit: Array  # (..., 1): the root of the total variance, with no gradient
    total_variance: Array  # (..., 1): one, but it carries a gradient
    variances: Array | None  # (..., d)
    sample_shares: Array | None  # (..., n): how much of each sample is observed, if there are gaps
    feature_shares: Array | None  # (..., d): the same for each feature's degrees of freedom
    origin: Origin | None = None  # what the host takes off before it sends a block


def new_origin(storage: Storage) -> Origin | None:
    """One for the next pass to find, if the data needs any."""
    if not storage.needs_origin:
        return None
    return Origin(np.zeros((*storage.shape[:-2], 1, storage.shape[-1])), to_find=True)


def split_mean(origin: np.ndarray, offset: Array, scale: Array, unit: Array) -> tuple[Array, Array | None]:
    """A float64 `origin` plus `offset` in the offset's type, and what that rounds off, if it matters."""
    backend = backend_of(offset)
    rounded = origin.astype(np.float32)
    high, low = (backend.asarray(part, offset, offset.dtype) for part in (rounded, origin - rounded))
    mean = high + (low + offset)
    remainder = (high - mean) + (low + offset)
    return mean, remainder if happens(squared_norms(remainder / scale) > (1e-5 * unit) ** 2) else None


def in_data_units(moments: Moments) -> tuple[Array, Array | None, Array]:
    """The mean, its remainder and the scale, as a fit reports them."""
    xp = backend_of(moments.mean).xp
    mean = moments.mean[..., 0, :]
    scale = xp.ones_like(mean) if moments.scale is None else moments.scale[..., 0, :]
    scale = scale if moments.scale is None else xp.where(xp.isinf(scale), 1.0, scale)
    if moments.origin is None:
        return mean, None, scale
    return *split_mean(moments.origin.values[..., 0, :], mean, scale, moments.unit), scale

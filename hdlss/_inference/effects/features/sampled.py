"""A sample of the features, from which a test learns what their noise is like without another pass."""

import numpy as np

from hdlss_backends import Array, to_host

from ...._matrix import DataMatrix
from ...independence import require_independent, should_check
from ..question import Effect

_RUN_LENGTH = 64  # Neighbouring features are cheap to read together.
FEW_FEATURES = 512


def some_features(data: DataMatrix, count: int = FEW_FEATURES) -> Array:
    """Return runs of features (..., n, k) from all over the data: `count` of them, or all."""
    if data.n_features <= count:
        return data.raw_features(np.arange(data.n_features))
    starts = np.linspace(0, data.n_features - _RUN_LENGTH, max(1, count // _RUN_LENGTH)).astype(int)
    return data.raw_features(np.unique(starts[:, None] + np.arange(_RUN_LENGTH)))


def scaled_to_range(values: np.ndarray, center: bool = True) -> np.ndarray:
    """Return each feature within [-1, 1], with its gaps. With `center`, its first observed value is zero."""
    if center:
        values = values - np.take_along_axis(values, np.argmax(values == values, axis=-2, keepdims=True), -2)
    peak = np.fmax.reduce(np.abs(values), axis=-2, keepdims=True)
    return values / np.where(peak > 0, peak, 1.0)


def check_independence(data: DataMatrix, effect: Effect, rows: list[int] | None = None) -> None:
    """Refuse samples that depend on each other, for a test that has no Gram matrix to show it."""
    if not should_check(data):
        return
    values = some_features(data)
    if not data.backend.readable(values):
        return
    values = scaled_to_range(
        to_host(values).astype(float)[..., rows or slice(None), :], data.model.has_intercept
    )
    is_observed = np.isfinite(values)
    means = np.sum(values, axis=-2, keepdims=True, where=is_observed) / is_observed.sum(
        axis=-2, keepdims=True
    )
    residuals = np.nan_to_num(np.where(is_observed, values, means))
    residuals -= effect.null @ (effect.null.T @ residuals)
    lengths = np.linalg.norm(residuals, axis=-2, keepdims=True)
    varies = lengths > 1e-5
    units = residuals / np.where(varies, lengths, np.inf)
    if n_varying := int(varies.sum(axis=-1).min()):
        is_whole = bool(is_observed.all())
        require_independent(
            data,
            units @ units.mT,
            effect.null,
            effect.columns,
            rows=rows,
            n_features=n_varying,
            is_whole=is_whole,
        )

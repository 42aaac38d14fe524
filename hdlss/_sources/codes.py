"""Codes that stand for gaps: decode them block by block, and notice one that was not declared."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, backend_of, to_host

from .._errors import warn
from ..warnings import MissingCodeWarning

_HIGH_CODES = (9, 99, 127, 255)
GLIMPSE = 256


def looks_like_counts(values: np.ndarray) -> bool:
    """Whether a few floats from the data are mostly 0, 1 and 2."""
    return bool(values.size and np.isin(values[:GLIMPSE], (0, 1, 2)).mean() > 0.5)


def decoded(
    block: Array,
    *,
    inner: Callable[..., Partial],
    wide: bool,
    code: float | None,
    extremes: bool,
    **arguments: Any,
) -> Partial:
    """Run a kernel with NaN for `code`. With `extremes`, also give each column's least and largest value."""
    backend = backend_of(block)
    xp = backend.xp
    values = xp.astype(block, xp.float64 if wide else xp.float32, copy=False)
    is_integer = backend.holds_integers(block)
    if code is not None:
        # A float is compared in its own type, which rounds the code as it rounded the data.
        if is_integer and isinstance(block, np.ndarray):
            np.copyto(
                values, np.nan, where=block == (int(code) if code.is_integer() else code)
            )  # a copy already
        else:
            values = xp.where((values if is_integer else block) == code, xp.nan, values)
    totals, columns = inner(values, **arguments)
    if extremes and isinstance(block, np.ndarray):
        block = block if code is None else values
        columns = {
            **columns,
            "lowest": np.fmin.reduce(block, axis=-2),
            "highest": np.fmax.reduce(block, axis=-2),
        }
    elif extremes:
        fixed = backend.stop_gradient(values)
        lowest, highest = -backend.column_maxima(-fixed), backend.column_maxima(fixed)
        columns = {**columns, "lowest": lowest[..., 0, :], "highest": highest[..., 0, :]}
    return Partial(totals, columns)


def warn_of_code(lowest: Array, highest: Array) -> None:
    """Warn if the values are those of allele counts, but for one that lies outside them."""
    ends = np.concatenate([to_host(lowest).ravel(), to_host(highest).ravel()]).astype(float)
    outside = ends[np.isfinite(ends) & (ends != 0) & (ends != 1) & (ends != 2)]
    if not outside.size or (outside != outside[0]).any() or outside[0] % 1:
        return
    code = int(outside[0])
    # -1, 0 and 1 is a coding of its own.
    if code < -1 or code in _HIGH_CODES or (code == -1 and (ends == 2).any()):
        warn(
            MissingCodeWarning,
            f"X holds only 0, 1, 2 and {code}, which is analysed as a value. If it marks a gap, pass "
            f"missing_value={code} and missing='mean'.",
        )

"""Notice a code for gaps that was not declared, from each feature's extremes."""

from collections.abc import Callable

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import first_true, happens
from .._errors import guessed
from .._host import fetch
from .._names.names import Names

_HIGH_CODES = (9, 99, 127, 255)  # what genotype formats use, beside negative numbers
GLIMPSE = 256  # entries: enough to tell allele counts from measurements


def looks_like_counts(values: np.ndarray) -> bool:
    """Whether a few floats from the data are mostly 0, 1 and 2."""
    some = values[:GLIMPSE]
    return bool(2 * np.count_nonzero((some == 0) | (some == 1) | (some == 2)) > some.size)


def refuse_code(lowest: Array, highest: Array, read: Callable[[np.ndarray], Array]) -> None:
    """Refuse values that are those of allele counts, but for one that lies outside them.

    `lowest` and `highest` (..., d) are the features' extremes, and `read` gives the features at some
    positions.
    """
    if not backend_of(lowest).readable(lowest):
        return
    ends = np.concatenate(fetch(lowest, highest), axis=None).astype(float)
    outside = ends[np.isfinite(ends) & (ends != 0) & (ends != 1) & (ends != 2)]
    if not outside.size or (outside != outside[0]).any() or outside[0] % 1:
        return
    code = int(outside[0])
    # -1, 0 and 1 is a coding of its own.
    if not (code < -1 or code in _HIGH_CODES or (code == -1 and (ends == 2).any())):
        return
    # The extremes hide what lies between them, as in scores from 0 to 9.
    has_code = np.any(ends.reshape(-1, lowest.shape[-1]) == code, axis=0)
    some = to_host(read(np.flatnonzero(has_code)[:GLIMPSE]))
    if np.isin(some[some == some], (0, 1, 2, code)).all():
        raise guessed(
            f"X holds only 0, 1, 2 and {code}, which looks like a code for gaps. Pass missing_value={code} "
            "and missing='mean'.",
            "no_codes",
        )


def check_binomial_range(lowest: Array, highest: Array, features: Names) -> None:
    """Refuse values that are not allele counts, from each feature's least and largest (..., d)."""
    xp = backend_of(lowest).xp
    outside = (xp.isfinite(lowest) & (lowest < 0)) | (xp.isfinite(highest) & (highest > 2))
    if happens(outside):
        place = first_true(outside)
        raise ValueError(
            f"standardize='binomial' needs allele counts from 0 to 2, but feature "
            f"{features.describe([place[-1]], 'in column')} runs from {to_host(lowest)[place]:g} to "
            f"{to_host(highest)[place]:g}. If a code marks the gaps, pass it as missing_value."
        )

"""Which features of read counts are worth keeping."""

from collections import Counter
from typing import Any

import numpy as np

from hdlss_backends import Array, Block, Coding, Partial, Task, backend_of, decoded, to_host

from ..storage import Storage

_USUAL_SAMPLES = 5
# Without the groups, a feature with this many times the least count in two samples may be one group's own.
_STRONG = 5
# These are the defaults of edgeR's filterByExpr (Chen, Lun and Smyth 2016).
_LARGE_GROUP = 10
_SHARE_OF_LARGE_GROUP = 0.7
_LEAST_TOTAL = 15
_ROUNDING = 1e-14


def _count_reaching(block: Block, *, least: Array) -> Partial:
    reads = decoded(block)
    reaches = (reads >= least) & (reads > 0)
    return Partial({}, {"samples": backend_of(reads).xp.count_nonzero(reaches, axis=-2)})


def samples_reaching(storage: Storage, least: np.ndarray) -> np.ndarray:
    """Return how many samples have `least` reads of each feature. `least` is (..., n or 1, 1)."""
    placed = storage.backend.asarray(least, storage.like, storage.dtype)
    return to_host(
        storage.sweep(Task(_count_reaching, Coding(storage.dtype), shared={"least": placed}), "Reading")[
            "samples"
        ]
    )


def expressed(storage: Storage, min_count: float, min_samples: int | None) -> np.ndarray:
    """Return which features have `min_count` reads in enough samples, where the groups are not known."""
    levels = np.reshape([min_count, _STRONG * min_count], (2, 1, 1))
    at_all, strongly = samples_reaching(storage, levels)
    if min_samples is not None:
        return at_all >= min_samples
    return (at_all >= max(1, min(_USUAL_SAMPLES, storage.shape[0] // 2))) | (strongly >= 2)


def expressed_in_a_group(
    storage: Storage,
    min_count: float,
    min_samples: float | None,
    groups: list[Any],
    depths: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Return the features that edgeR's filterByExpr keeps. `totals` are the features' own."""
    if min_samples is None:
        min_samples = min(Counter(groups).values())
        if min_samples > _LARGE_GROUP:
            min_samples = _LARGE_GROUP + _SHARE_OF_LARGE_GROUP * (min_samples - _LARGE_GROUP)
    # The least count is that for a library of the median size, and the others' is in proportion.
    least = min_count * depths / np.median(depths) * (1 - _ROUNDING)
    is_common = samples_reaching(storage, least[:, None]) >= min_samples - _ROUNDING
    return is_common & (totals >= _LEAST_TOTAL - _ROUNDING)

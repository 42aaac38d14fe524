"""How many components to fit."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import happens
from .._errors import check_integer, warn
from .._host import send
from .._linalg import spikes
from .._linalg.spectrum import IMPRECISE
from .._linalg.vectors import (
    epsilon,
    expanded,
    positions,
    zero_unless,
)
from .._matrix import CentredMatrix, DataMatrix, read_for_eigenpairs, spectral_space
from .._matrix.levels import precise_for_eigenpairs
from .._matrix.reporting import require_room_for
from ..warnings import NoSignalWarning
from .whitened_count import whitened_eigenvalues

COMPONENTS = """
    n_components: How many components to fit, or `"auto"` for the count of `count_spikes`. A float between 0
        and 1 asks for as many as ordinary PCA needs to explain that share of the variance.
"""

Count = int | float | Literal["auto"]


UNRESOLVED = (
    "The first eigenvalue is so large that rounding hides the later ones, so the spikes cannot be counted. "
    "Use float64, or standardize=True."
)


class Counted(NamedTuple):
    counts: Array  # (...,)
    values: Array  # (..., rank): the eigenvalues, or singular values, that were counted


def _is_unresolved(found: Counted) -> bool:
    """Return whether the value that follows the last spike is lost in rounding, or most of the noise is."""
    counts, values = found
    xp = backend_of(values).xp
    first = values[..., :1]
    index = positions(values.shape[-1], values)
    is_next = index == xp.clip(counts, 1, None)[..., None]
    above_last = values - zero_unless(index < values.shape[-1] - 1, expanded(values[..., -1:], values))
    is_lost = is_next & (above_last <= IMPRECISE * epsilon(values) * first) & (values < first / 2)
    return happens(is_lost | (values[..., values.shape[-1] // 2, None] == 0))


def resolved_count(data: CentredMatrix, rule: Callable[[CentredMatrix], Counted]) -> Array:
    """Count by a rule, and again in float64 if rounding may have cut the count short.

    What even float64 hides is taken to be beyond the data's rank.
    """
    found = rule(data)
    if data.xp.finfo(data.dtype).bits < 64 and _is_unresolved(found):
        widest = data.backend.widest_float(data.like)
        if data.dtype == widest:
            raise ValueError(UNRESOLVED)
        found = rule(data.in_type(widest))
    return send(found.counts, data.like)


def by_tracy_widom(data: CentredMatrix) -> Counted:
    values = spectral_space(data).eigenvalues()
    return Counted(spikes.tracy_widom_count(values), values)


def by_whitening(data: CentredMatrix) -> Counted:
    if not data.model.has_intercept:  # About zero, a feature's spread is not its noise.
        return by_tracy_widom(data)
    values = data.cached("whitened", lambda: whitened_eigenvalues(data))
    return Counted(spikes.tracy_widom_count(values), values)


def _count_for_share(data: CentredMatrix, share: float) -> int:
    """Return the fewest principal components that explain more than a share, in every problem."""
    if not data.cohort.readable:
        raise ValueError(f"n_components={share} needs the data's values; under tracing, pass an integer.")
    values = to_host(spectral_space(data).eigenvalues()).astype(float)
    explained = np.cumsum(values, axis=-1) / values.sum(axis=-1, keepdims=True)
    return int(np.sum(explained <= share, axis=-1).max()) + 1


def choose_count(
    data: CentredMatrix,
    n_components: Count,
    limit: int | None = None,
    count_spikes: Callable[[], Array] | None = None,
) -> int:
    """Check the number of components, or find it. `limit` is the most that the samples allow."""
    limit = data.degrees if limit is None else limit
    maximum = min(limit, data.n_features)
    if isinstance(n_components, str):
        if n_components != "auto":
            raise ValueError(
                f"n_components must be an integer, a share of the variance or 'auto', not {n_components!r}."
            )
        data.cohort.require_samples(4, "n_components='auto'")
        counts = count_spikes() if count_spikes else resolved_count(data, by_whitening)
        if not backend_of(counts).readable(counts):
            raise ValueError("n_components='auto' needs the data's values; under tracing, pass an integer.")
        found = int(to_host(counts).max())
        if found == 0:
            warn(
                NoSignalWarning,
                "No spike stands out of the noise in X, so n_components='auto' fits one component.",
            )
        count = max(1, min(found, maximum))
    elif isinstance(n_components, (float, np.floating)) and 0 < n_components < 1:
        count = max(1, min(_count_for_share(data, float(n_components)), maximum))
    else:
        count = check_integer("n_components", n_components, 1)
    return _checked(data, count, maximum)


def read_and_count(
    matrix: DataMatrix, n_components: Count, limit: int | None = None
) -> tuple[CentredMatrix, int]:
    """Make the first pass for so many components, and return their number. A given one is checked first."""
    if isinstance(n_components, (str, float, np.floating)):
        data = read_for_eigenpairs(matrix)
        count = choose_count(data, n_components, limit)
        return precise_for_eigenpairs(data, count), count
    maximum = min(matrix.degrees if limit is None else limit, matrix.n_features)
    count = _checked(matrix, check_integer("n_components", n_components, 1), maximum)
    return read_for_eigenpairs(matrix, count), count


def _checked(data: DataMatrix, count: int, maximum: int) -> int:
    if count > maximum:
        raise ValueError(
            f"n_components={count} is too many for {data.cohort.describe_samples()} and "
            f"n_features={data.n_features}: "
            f"the maximum for this method is {max(maximum, 0)}. Ask for fewer components, or add samples."
        )
    require_room_for(data, count)
    return count

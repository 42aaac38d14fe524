"""How many components to fit."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import happens
from .._errors import check_integer, warn
from .._linalg import spikes
from .._linalg.vectors import (
    epsilon,
    expanded,
    positions,
    zero_unless,
)
from .._matrix import CentredMatrix, DataMatrix, read_for_eigenpairs, spectral_space
from .._matrix.reporting import require_room_for
from .._samples.space import SampleSpace
from ..warnings import NoSignalWarning, PrecisionWarning
from .steps import IMPRECISE

COMPONENTS = """
    n_components: How many components to fit, or `"auto"` for the count of `count_spikes`. A float between 0
        and 1 asks for as many as ordinary PCA needs to explain that share of the variance.
"""

Count = int | float | Literal["auto"]


def warn_if_unresolved(unresolved: Array) -> None:
    if happens(unresolved):
        warn(
            PrecisionWarning,
            "The first eigenvalue is so large that rounding hides the later ones, so there may be more "
            "spikes than were counted. Use float64, or standardize=True.",
        )


def resolved(space: SampleSpace, counts: Array) -> Array:
    """Return the counts of spikes, with a warning if what follows the last one is lost in rounding."""
    values = space.eigenvalues()
    first = values[..., :1]
    index = positions(space.max_rank, values)
    is_next = index == space.xp.clip(counts, 1, None)[..., None]
    above_last = values - zero_unless(index < space.max_rank - 1, expanded(values[..., -1:], values))
    warn_if_unresolved(is_next & (above_last <= IMPRECISE * epsilon(values) * first) & (values < first / 2))
    return counts


def tracy_widom_count(space: SampleSpace) -> Array:
    return resolved(space, spikes.tracy_widom_count(space.eigenvalues()))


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
        counts = count_spikes() if count_spikes else tracy_widom_count(spectral_space(data))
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
        return data, choose_count(data, n_components, limit)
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

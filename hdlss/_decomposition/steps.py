"""The first and last steps, which all decompositions share."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from hdlss_backends import Array

from .._errors import check_integer, deferrable, first_true, happens, in_problem, name_components, warn, when
from .._linalg import spikes
from .._linalg.spectrum import Eigenpairs, noise_reduced, rounding_level
from .._linalg.vectors import (
    count_true,
    epsilon,
    orthonormal_rows,
    positions,
    squared_norms,
    zero_unless,
)
from .._matrix import CentredMatrix
from ..warnings import NoSignalWarning, PrecisionWarning

COMPONENTS = """
    n_components: How many components to fit, or `"auto"` for the count of `count_spikes`.
"""

Count = int | Literal["auto"]

# An eigenvalue within this many roundings of the largest has fewer than three right digits.
_IMPRECISE = 500
# What the Tracy-Widom statistic is allowed for a sum of squares that is only estimated.
_SAMPLED_SLACK = 4.0


def warn_if_unresolved(unresolved: Array) -> None:
    if happens(unresolved):
        warn(
            PrecisionWarning,
            "The first eigenvalue is so large that rounding hides the later ones, so there may be more "
            "spikes than were counted. Use float64, or standardize=True.",
        )


def resolved(data: CentredMatrix, counts: Array) -> Array:
    """The counts, with a warning if what follows the last spike is lost in rounding."""
    xp, values = data.xp, data.eigenvalues()
    index = positions(data.max_rank, values)
    is_next = index == xp.clip(counts, 1, None)[..., None]
    above_rest = values - zero_unless(index < data.max_rank - 1, values[..., -1:] + 0 * values)
    first = values[..., :1]
    warn_if_unresolved(is_next & (above_rest <= _IMPRECISE * epsilon(values) * first) & (values < first / 2))
    return counts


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
            raise ValueError(f"n_components must be an integer or 'auto', not {n_components!r}.")
        data.require_samples(4, "n_components='auto'")
        counts = (
            count_spikes() if count_spikes else resolved(data, spikes.tracy_widom_count(data.eigenvalues()))
        )
        if not data.backend.readable(counts):
            raise ValueError("n_components='auto' needs the data's values; under tracing, pass an integer.")
        found = int(data.xp.max(counts))
        if found == 0:
            data.said_no_signal = True
            warn(
                NoSignalWarning,
                "No spike stands out of the noise in X, so n_components='auto' fits one component.",
            )
        count = max(1, min(found, maximum))
    else:
        count = check_integer("n_components", n_components, 1)
    if count > maximum:
        raise ValueError(
            f"n_components={count} is too many for {data.describe_samples()} and "
            f"n_features={data.n_features}: "
            f"the maximum for this method is {max(maximum, 0)}. Ask for fewer components, or add samples."
        )
    data.require_room_for(count)
    return count


@deferrable
def check_rank(data: CentredMatrix, values: Array, subject: str, largest: Array | None = None) -> None:
    """Refuse components that are rounding error, and warn of those that are close to it."""
    hint = " Features in very different units need standardize=True, or float64."
    largest = values[..., :1] if largest is None else largest
    vanishing = values <= rounding_level(largest, data.max_rank)
    if happens(vanishing):
        *batch, rank = first_true(vanishing)
        raise ValueError(
            f"n_components={values.shape[-1]} is more than the rank of {subject}{in_problem(tuple(batch))}, "
            f"which is {rank} at this precision. Ask for at most {rank}.{hint}"
        )
    imprecise = values <= _IMPRECISE * epsilon(values) * largest
    if happens(imprecise):
        warn(
            PrecisionWarning,
            f"Rounding leaves few right digits in {name_components(imprecise)}, "
            f"beside a far larger one.{hint}",
        )


def leading_eigenpairs(data: CentredMatrix, count: int, features: Array | None = None) -> Eigenpairs:
    pairs = data.eigenpairs(count, features)
    check_rank(data, pairs.values, "the centred data" if features is None else "the selected features")
    return pairs


@deferrable
def noise_reduced_eigenvalues(data: CentredMatrix, sample_values: Array) -> Array:
    values = noise_reduced(sample_values, data.total_variance, data.degrees)
    tied = values <= rounding_level(sample_values, data.max_rank)
    if happens(tied):
        raise ValueError(
            f"The noise-reduced eigenvalue is zero for {name_components(tied)}: all the later sample "
            "eigenvalues equal it, so no direction stands out. Ask for fewer components."
        )
    return values


class Axes(NamedTuple):
    """What a method finds, in the working unit."""

    values: Array  # (..., m)
    directions: Array  # (..., m, d)
    scores: Array | None = None  # (..., m, n); None if they take a pass
    fields: dict[str, Any] | None = None  # what the method's kind of result adds
    attenuation: Array | float = 1.0  # by how much gaps have shortened the directions' signal


def principal_axes(data: CentredMatrix, count: int, features: Array | None = None) -> Axes:
    """PCA of all the features, or of those marked true, with zeros for the others."""
    values, vectors = leading_eigenpairs(data, count, features)
    lengths = data.xp.sqrt(data.degrees * values)[..., None]
    directions = data.combine_samples(vectors / lengths)
    if features is not None:
        directions = zero_unless(features[..., None, :], directions)
    if not data.base.is_pairwise:
        return Axes(values, directions, lengths * vectors)
    # Gaps add noise to the directions, which leaves them too long and not quite orthogonal.
    attenuation = 1 / data.xp.sqrt(squared_norms(directions)[..., 0])
    return Axes(values, orthonormal_rows(directions), lengths * vectors, attenuation=attenuation)


def sample_variances(data: CentredMatrix, scores: Array) -> Array:
    return squared_norms(scores)[..., 0] / data.degrees


def looks_like_noise(data: CentredMatrix, largest: Array, features: Array | None = None) -> Array:
    """Whether noise could give this eigenvalue (..., 1), which a solver has just found on these features."""
    xp, (squares, is_exact) = data.xp, data.sum_of_squared_eigenvalues(features)
    total = data.variance_of(features)
    n_features = (
        xp.full_like(largest, data.n_features) if features is None else count_true(features, data.dtype)
    )
    wide = (xp.astype(part, squares.dtype) for part in (largest, total, squares, n_features))
    return spikes.within_any_noise(*wide, data.degrees, 0.0 if is_exact else _SAMPLED_SLACK)


def warn_if_noise(data: CentredMatrix) -> None:
    """For methods that assume a spike."""
    if not data.backend.readable(data.storage.like) or data.said_no_signal:
        return
    largest = data.eigenvalues()[..., :1] if "eigenvalues" in data.cache else data.eigenpairs(1).values
    share, knows_variances = largest / data.total_variance, data.base.moments.variances is not None

    def test() -> None:
        noise = looks_like_noise(data, largest)
        if knows_variances:
            noise = noise | spikes.within_white_noise(share, data.degrees, data.n_varying)
        if not data.said_no_signal and happens(noise):
            warn(
                NoSignalWarning,
                f"No spike stands out{in_problem(first_true(noise)[:-1])}: X looks like pure noise, and "
                "this result may describe nothing but that noise.",
            )

    # A cheap bound spares data with a clear spike the hundred operations of the test.
    bound = spikes.most_noise_share(data.n_features, data.degrees, _SAMPLED_SLACK)
    suspect = share < bound
    if knows_variances:
        suspect = suspect | (data.n_varying < data.n_features / spikes.MOST_REDUNDANCY)
    when(suspect, test)

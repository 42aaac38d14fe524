"""The first steps, which all decompositions share: checked eigenpairs, and the axes made of them."""

from typing import Any, NamedTuple

from hdlss_backends import Array

from .._conditions import deferrable, first_true, happens, in_problem, name_components
from .._errors import warn
from .._linalg.spectrum import Eigenpairs, noise_reduced, rounding_level
from .._linalg.vectors import (
    epsilon,
    orthonormal_rows,
    squared_norms,
    zero_unless,
)
from .._matrix import CentredMatrix
from ..warnings import PrecisionWarning

# An eigenvalue within this many roundings of the largest has fewer than three right digits.
IMPRECISE = 500


@deferrable
def check_rank(data: CentredMatrix, values: Array, subject: str, largest: Array | None = None) -> None:
    """Refuse components that are rounding error, and warn of those that are close to it."""
    hint = " Features in very different units need standardize=True, or float64."
    largest = values[..., :1] if largest is None else largest
    vanishing = values <= rounding_level(largest, data.max_rank)
    if happens(vanishing):
        *stack, rank = first_true(vanishing)
        raise ValueError(
            f"n_components={values.shape[-1]} is more than the rank of {subject}{in_problem(tuple(stack))}, "
            f"which is {rank} at this precision. Ask for at most {rank}.{hint}"
        )
    imprecise = values <= IMPRECISE * epsilon(values) * largest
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
    if not data.is_pairwise:
        return Axes(values, directions, lengths * vectors)
    # Gaps add noise to the directions, which leaves them too long and not quite orthogonal.
    attenuation = 1 / data.xp.sqrt(squared_norms(directions)[..., 0])
    return Axes(values, orthonormal_rows(directions), lengths * vectors, attenuation=attenuation)


def sample_variances(data: CentredMatrix, scores: Array) -> Array:
    return squared_norms(scores)[..., 0] / data.degrees

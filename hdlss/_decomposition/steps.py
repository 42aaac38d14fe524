"""The first steps, which all decompositions share: checked eigenpairs, and the axes made of them."""

from typing import Any, NamedTuple

from hdlss_backends import Array

from .._conditions import first_true, happens, in_problem, name_components
from .._linalg.spectrum import IMPRECISE, Eigenpairs, noise_reduced, rounding_level
from .._linalg.vectors import (
    orthonormal_rows,
    squared_norms,
    zero_unless,
)
from .._matrix import CentredMatrix, leading_space
from .._samples.cohort import Cohort
from .._samples.space import SampleSpace


def check_rank(cohort: Cohort, values: Array, subject: str, largest: Array | None = None) -> None:
    """Refuse components that have few right digits, or that the rounding of the stored values has made."""
    largest = values[..., :1] if largest is None else largest
    of_work, of_stored = (float(cohort.xp.finfo(dtype).eps) for dtype in (values.dtype, cohort.input_type))
    vanishing = values <= max(IMPRECISE * of_work, of_stored**1.5) * largest
    if happens(vanishing):
        *stack, rank = first_true(vanishing)
        raise ValueError(
            f"n_components={values.shape[-1]} is more than the rank of {subject}{in_problem(tuple(stack))}, "
            f"which is {rank} at this precision. Ask for at most {rank}. Features in very different units "
            "need standardize=True, or float64."
        )


def leading_eigenpairs(space: SampleSpace, count: int, subject: str = "the centred data") -> Eigenpairs:
    pairs = space.eigenpairs(count)
    check_rank(space, pairs.values, subject)
    return pairs


def noise_reduced_eigenvalues(space: SampleSpace, sample_values: Array) -> Array:
    """Return (1.3) of Yata and Aoshima for the leading sample eigenvalues (..., m), which must not vanish."""
    values = noise_reduced(sample_values, space.total_variance, space.degrees)
    tied = values <= rounding_level(sample_values, space.max_rank)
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


def _principal_weights(space: SampleSpace, count: int, subject: str) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the samples' weights in each unit direction, and their scores on it."""
    values, vectors = leading_eigenpairs(space, count, subject)
    singular_values = space.xp.sqrt(space.degrees * values)[..., None]
    return values, vectors / singular_values, vectors * singular_values


def principal_axes(
    data: CentredMatrix, space: SampleSpace, count: int, features: Array | None = None
) -> Axes:
    """Return ordinary PCA. If `space` is that of some `features`, the others get zeros."""
    subject = "the centred data" if features is None else "the selected features"
    values, weights, scores = space.apply(_principal_weights, count, subject)
    directions = data.combine_samples(weights)
    if features is not None:
        directions = zero_unless(features[..., None, :], directions)
    if not data.is_pairwise:
        return Axes(values, directions, scores)
    # Gaps add noise to the directions, which leaves them too long and not quite orthogonal.
    attenuation = 1 / data.xp.sqrt(squared_norms(directions)[..., 0])
    return Axes(values, orthonormal_rows(directions), scores, attenuation=attenuation)


def ordinary_axes(data: CentredMatrix, count: int) -> Axes:
    return principal_axes(data, leading_space(data, count), count)


def sample_variances(data: CentredMatrix, scores: Array) -> Array:
    """Return the variances (..., m) of scores (..., m, n)."""
    return squared_norms(scores)[..., 0] / data.degrees

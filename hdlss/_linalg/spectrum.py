"""Eigenpairs of symmetric matrices, with gradients that survive ties."""

import math
from typing import NamedTuple

from hdlss_backends import Array, backend_of, namespace

from .vectors import divide_or_zero, epsilon, positions, sqrt_or_zero, zero_unless

# An eigenvalue within this many roundings of the largest has fewer than three right digits.
IMPRECISE = 500
_FREE_ENOUGH = 0.55  # the least eigenvalue of P o P is then at least 0.1


class Eigenpairs(NamedTuple):
    values: Array  # (..., m), descending
    vectors: Array  # (..., m, size), orthonormal rows


def eigenpairs(matrix: Array, count: int) -> Eigenpairs:
    """The `count` largest eigenvalues, and their vectors.

    A library's own gradient is not finite when any two eigenvalues tie, even discarded ones. So a
    gradient-free copy is decomposed, and the first-order change of the kept pairs is added to it.
    That makes second derivatives wrong, so asking for them is an error.
    """
    backend = backend_of(matrix)
    xp = backend.xp
    fixed = backend.stop_gradient(matrix)
    differentiable = backend.tracks_gradient(matrix)
    values, columns = backend.largest_eigh(fixed, matrix.shape[-1] if differentiable else count)
    values = xp.flip(values, axis=-1)
    vectors = xp.flip(columns.mT, axis=-2)
    if not differentiable:
        return Eigenpairs(values, vectors)
    coupling = vectors[..., :count, :] @ (backend.differentiable_once(matrix) - fixed) @ vectors.mT
    gaps = values[..., :count, None] - values[..., None, :]
    gaps = zero_unless(xp.abs(gaps) > rounding_level(values)[..., None], gaps)
    return Eigenpairs(
        values[..., :count] + xp.linalg.diagonal(coupling[..., :count]),
        vectors[..., :count, :] + divide_or_zero(coupling, gaps) @ vectors,
    )


def singular_pairs(matrix: Array, count: int) -> Eigenpairs:
    """The leading singular values of C, and their left and right vectors joined, each of squared length 1/2.

    They are found as the eigenpairs of [[0, C], [C', 0]], whose gradient survives ties.
    """
    xp = namespace(matrix)
    upper, lower = (
        xp.broadcast_to(xp.zeros_like(side[..., :1]), (*side.shape[:-1], side.shape[-2]))
        for side in (matrix, matrix.mT)
    )
    return eigenpairs(
        xp.concat([xp.concat([upper, matrix], axis=-1), xp.concat([matrix.mT, lower], axis=-1)], axis=-2),
        count,
    )


def eigenvalues(matrix: Array) -> Array:
    """All the eigenvalues, descending."""
    backend = backend_of(matrix)
    if backend.tracks_gradient(matrix):
        return eigenpairs(matrix, matrix.shape[-1]).values
    return backend.xp.flip(backend.linalg("eigvalsh", matrix), axis=-1)


def rounding_level(values: Array, size: int | None = None) -> Array:
    """The level (..., 1) below which the eigenvalues of a computed Gram matrix are rounding error."""
    return (
        (4 + math.sqrt(size or values.shape[-1])) * epsilon(values) * namespace(values).abs(values[..., :1])
    )


def without_rounding(values: Array) -> Array:
    """Return descending eigenvalues, with zeros for those that are rounding error."""
    return zero_unless(values > rounding_level(values), values)


def leading_values(matrix: Array, rank: int) -> Array:
    """Return the first `rank` eigenvalues of a Gram matrix or a covariance, without rounding error."""
    return without_rounding(eigenvalues(matrix)[..., :rank])


def pseudo_inverse(matrix: Array, margin: float = 1.0) -> Array:
    """Of a positive semidefinite matrix whose entries have up to `margin` times the usual rounding."""
    values, vectors = eigenpairs(matrix, matrix.shape[-1])
    return vectors.mT @ (
        divide_or_zero(1.0, zero_unless(values > margin * rounding_level(values), values))[..., None]
        * vectors
    )


def matrix_root(matrix: Array) -> Array:
    """The symmetric root of a positive semidefinite matrix."""
    values, vectors = eigenpairs(matrix, matrix.shape[-1])
    roots = sqrt_or_zero(zero_unless(values > rounding_level(values), values))
    return vectors.mT @ (roots[..., None] * vectors)


def inverse_root(matrix: Array, margin: float = 1.0) -> Array:
    """Return the symmetric root of `pseudo_inverse(matrix, margin)`."""
    values, vectors = eigenpairs(matrix, matrix.shape[-1])
    roots = sqrt_or_zero(zero_unless(values > margin * rounding_level(values), values))
    return vectors.mT @ (divide_or_zero(1.0, roots)[..., None] * vectors)


def noise_reduced(values: Array, total_variance: Array, degrees: int | Array) -> Array:
    """Each leading eigenvalue less the mean of those after it: (1.3) of Yata and Aoshima."""
    xp = namespace(values)
    remainder = xp.clip(total_variance - xp.cumulative_sum(values, axis=-1), 0.0, None)
    return values - remainder / xp.clip(
        degrees - 1 - positions(values.shape[-1], values, values.dtype), 1.0, None
    )


def own_levels(entries: Array, projector: Array) -> Array:
    """Return the x (..., 1, n) for which P diag(x) P has these diagonal `entries`, by least squares."""
    backend = backend_of(entries)
    xp = backend.xp
    # With every leverage well below a half, P o P is well conditioned and needs no decomposition.
    if not (backend.readable(projector) and bool(xp.all(xp.linalg.diagonal(projector) > _FREE_ENOUGH))):
        return entries @ pseudo_inverse(projector**2, margin=30)
    if projector.ndim < entries.ndim:  # one inverse serves the whole stack
        return entries @ backend.linalg("inv", projector**2)
    return backend.linalg("solve", projector**2, entries.mT).mT

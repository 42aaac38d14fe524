"""Orthogonal projectors of a regression. A design has its regressors in columns, (..., n, k)."""

from hdlss_backends import Array, backend_of

from .vectors import identity, orthonormal_rows


def normal_inverse(matrix: Array) -> Array:
    """Return the inverse of a regression's normal matrix, which is empty for a design with no columns."""
    return backend_of(matrix).linalg("inv", matrix) if matrix.shape[-1] else matrix


def residual_projector(design: Array) -> Array:
    """Return I - proj(design), for a design whose columns are independent."""
    return identity(design.shape[-2], design) - design @ normal_inverse(design.mT @ design) @ design.mT


def effect_basis(effect: Array, remove_covariates: Array) -> Array:
    """Return orthonormal columns (..., n, h) for the part of an effect that the covariates leave."""
    return orthonormal_rows(effect.mT @ remove_covariates).mT

"""Orthogonal projectors of a regression. A design has its regressors in columns, (..., n, k)."""

from hdlss_backends import Array, backend_of

from .vectors import identity, orthonormal_rows


def residual_projector(design: Array) -> Array:
    """Return I - proj(design), for a design whose columns are independent."""
    normal_inverse = backend_of(design).linalg("inv", design.mT @ design)
    return identity(design.shape[-2], design) - design @ normal_inverse @ design.mT


def effect_basis(effect: Array, remove_covariates: Array) -> Array:
    """Return orthonormal columns (..., n, h) for the part of an effect that the covariates leave."""
    return orthonormal_rows(effect.mT @ remove_covariates).mT

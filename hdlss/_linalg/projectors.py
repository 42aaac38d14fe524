"""Orthogonal projectors of a regression. A design has its regressors in columns, (..., n, k)."""

from hdlss_backends import Array, backend_of

from .._conditions import happens
from .low_rank import LowRank, squared_entries
from .spectrum import own_levels
from .vectors import diagonal, identity, orthonormal_rows

_FEW_SAMPLES = 128
_LOW_LEVERAGE = 0.4  # At a half, Woodbury's identity fails for R o R.


def normal_inverse(matrix: Array) -> Array:
    """Return the inverse of a regression's normal matrix, which is empty for a design with no columns."""
    return backend_of(matrix).linalg("inv", matrix) if matrix.shape[-1] else matrix


def residual_projector(design: Array) -> Array:
    """Return I - proj(design), for a design whose columns are independent."""
    return identity(design.shape[-2], design) - design @ normal_inverse(design.mT @ design) @ design.mT


class Remover:
    """R = I - proj(design). Among many samples it is applied through the design, with no n^3 product."""

    def __init__(self, design: Array) -> None:
        self._design = design
        self._estimator = normal_inverse(design.mT @ design) @ design.mT
        self.matrix = identity(design.shape[-2], design) - design @ self._estimator
        self._is_thin = design.shape[-2] > max(_FEW_SAMPLES, 4 * design.shape[-1])

    def times(self, matrix: Array) -> Array:
        return matrix - self._design @ (self._estimator @ matrix) if self._is_thin else self.matrix @ matrix

    def sandwich(self, symmetric: Array) -> Array:
        """Return R A R."""
        return self.times(self.times(symmetric).mT)

    def hollow(self, matrix: Array) -> Array:
        """Return the matrix less R diag(x) R, with x chosen by least squares to clear its diagonal (B1)."""
        entries = diagonal(matrix)[..., None]
        leverage = 1 - diagonal(self.matrix)[..., None]
        is_low = (
            self._is_thin
            and backend_of(leverage).readable(leverage)
            and not happens(leverage > _LOW_LEVERAGE)
        )
        if is_low and self._design.shape[-1] ** 2 < self._design.shape[-2] / 2:
            squares = LowRank(1 - 2 * leverage, *squared_entries(self._design, self._estimator.mT))  # R o R
            levels = squares.inverse().times(entries)
        else:
            levels = own_levels(entries.mT, self.matrix).mT
        return matrix - self.times(levels * self.matrix)


def effect_basis(effect: Array, remove_covariates: Remover) -> Array:
    """Return orthonormal columns (..., n, h) for the part of an effect that the covariates leave."""
    return orthonormal_rows(remove_covariates.times(effect).mT).mT

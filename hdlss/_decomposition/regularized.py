"""Sparse PCA with an L1 penalty: Appendix C.2 of Yata and Aoshima, with an infinite ridge term."""

from typing import Any, Unpack

from hdlss_backends import Array

from .._docstrings import documented
from .._errors import check_number, happens, name_components, warn
from .._linalg.spectrum import singular_pairs
from .._linalg.thresholds import soft
from .._linalg.vectors import orthonormal_rows, squared_norms, unit_rows
from .._matrix import CentredMatrix, centred
from .._options import FIT, FitOptions
from ..warnings import EmptySelectionWarning
from .finish import decompose
from .iteration import iterate_directions
from .result import IterativeResult
from .steps import COMPONENTS, Axes, Count, choose_count, principal_axes, sample_variances, warn_if_noise


def _nearest_orthonormal(rows: Array) -> Array:
    """U V' of the singular value decomposition, through a small matrix whose condition is not squared."""
    count, basis = rows.shape[-2], orthonormal_rows(rows)
    vectors = singular_pairs(rows @ basis.mT, count).vectors
    return 2 * vectors[..., :count].mT @ vectors[..., count:] @ basis


@documented(COMPONENTS)
def regularized_pca(
    X: Any,
    n_components: Count = 2,
    *,
    penalty: float = 0.1,
    tolerance: float = 1e-3,
    max_iterations: int = 500,
    **options: Unpack[FitOptions],
) -> IterativeResult:
    """Sparse PCA by alternating soft thresholding and rotation (Zou, Hastie and Tibshirani 2006).

    The eigenvalues are the sample variances along the components.

    Args:
        penalty: In [0, 1). Each component's threshold, as a share of its largest entry at the start.
        tolerance: The iteration stops when no unit-length component moves farther than this.
        max_iterations: The most steps to take. Stopping here gives a warning.
    """
    penalty = check_number("penalty", penalty, 0, 1, "[)")
    tolerance = check_number("tolerance", tolerance, 0)

    def find_axes(data: CentredMatrix) -> Axes:
        xp = data.xp
        values, directions, *_ = principal_axes(data, count)
        warn_if_noise(data, values[..., :1])
        product = values[..., None] * directions
        levels = penalty * xp.max(xp.abs(product), axis=-1, keepdims=True)

        def step(sparse: Array, _: Array) -> tuple[Array, Array]:
            rotated = _nearest_orthonormal(data.times_covariance(sparse, sparse=True))
            updated = soft(data.times_covariance(rotated), levels)
            emptied = xp.all(updated == 0, axis=-1, keepdims=True)
            if happens(emptied):
                warn(
                    EmptySelectionWarning,
                    f"The penalty removed every feature of {name_components(emptied[..., 0])}; lower it.",
                )
            updated = xp.where(emptied, sparse, updated)
            movement = squared_norms(unit_rows(updated) - unit_rows(sparse))[..., 0]
            return updated, xp.max(movement, axis=-1) <= tolerance**2

        sparse, report = iterate_directions(data, step, soft(product, levels), max_iterations)
        directions = unit_rows(sparse)
        scores = data.project(directions, data.support(directions))
        return Axes(sample_variances(data, scores), directions, scores, report)

    with centred(X, options, FIT, variances=True) as data:
        count = choose_count(data, n_components)
        return decompose(data, "regularized_pca", find_axes, IterativeResult)

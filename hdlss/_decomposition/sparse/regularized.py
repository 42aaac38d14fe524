"""Sparse PCA with an L1 penalty: Appendix C.2 of Yata and Aoshima, with an infinite ridge term.

With S the covariance, it repeats the two steps of (C1) on the sparse directions B:

    A = U V', where S B = U diag(s) V'
    B = S A, soft-thresholded

The code holds B and A as rows.
"""

import functools
import operator
from collections.abc import Callable
from typing import Unpack

from hdlss_backends import Array

from ..._conditions import happens, name_components
from ..._docstrings import documented
from ..._errors import check_number, warn
from ..._host import on_host_if
from ..._linalg.spectrum import singular_pairs
from ..._linalg.thresholds import soft
from ..._linalg.vectors import inner_products, orthonormal_rows, sqrt_or_zero, squared_norms, unit_rows
from ..._matrix import CentredMatrix, Needs, leading_space, opened, sample_space
from ..._options import FIT, FitOptions
from ..._types import Data
from ...warnings import EmptySelectionWarning
from ..counts import COMPONENTS, Count, read_and_count
from ..finish import decompose
from ..no_signal import warn_if_noise
from ..results import IterativeResult
from ..steps import Axes, principal_axes, sample_variances
from .iteration import iterate_directions

Rotation = Callable[[Array], Array]  # From B to S A.

_MOST_FOR_ROOT = 1024  # samples; beyond it all the eigenvectors cost more than they save


def _nearest_orthonormal(rows: Array) -> Array:
    """U V' of the singular value decomposition, through a small matrix whose condition is not squared."""
    count = rows.shape[-2]
    basis = orthonormal_rows(rows)
    vectors = singular_pairs(inner_products(rows, basis), count).vectors
    return 2 * vectors[..., :count].mT @ vectors[..., count:] @ basis


def _warn_if_emptied(emptied: Array) -> None:
    if happens(emptied):
        warn(
            EmptySelectionWarning,
            f"The penalty removed every feature of {name_components(emptied[..., 0])}; lower it.",
        )


def _among_features(data: CentredMatrix) -> Rotation:
    """Take (C1) as it stands, in four passes."""

    def rotate(B: Array) -> Array:
        A = _nearest_orthonormal(data.times_covariance(B, sparse=True))
        return data.times_covariance(A)

    return rotate


def _among_samples(data: CentredMatrix) -> Rotation:
    """Take (C1) in two passes.

    Let X be the centred data, with the principal directions H. Then S = X' X / m, and H X' / m is the `root`.
    So S B has the coordinates `root` X B on H, and S A is X' `root`' times those of A.
    """
    space = sample_space(data)
    values, vectors = space.eigenpairs(space.max_rank)
    root = sqrt_or_zero(values / data.degrees)[..., None] * vectors

    def weights_for(scores: Array) -> Array:
        return _nearest_orthonormal(scores @ root.mT) @ root

    def rotate(B: Array) -> Array:
        scores = data.project(B, data.support(B))
        return data.combine_samples(on_host_if(space.is_fetched, weights_for, scores))

    return rotate


def _rotation(data: CentredMatrix) -> Rotation:
    """Both ways give S A. The shorter needs all the eigenvectors of X X', which have no gradient at a tie."""
    has_gram = data.has_gram and not data.is_pairwise and data.n_samples <= _MOST_FOR_ROOT
    may_have_gradient = not data.cohort.readable or data.backend.tracks_gradient(data.like)
    return _among_samples(data) if has_gram and not may_have_gradient else _among_features(data)


@documented(COMPONENTS)
def regularized_pca(
    X: Data,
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

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.regularized_pca(X, 1).top_features(0, 1))
        [0]

    References:
        Zou, Hastie and Tibshirani (2006), Journal of Computational and Graphical Statistics 15,
        doi:10.1198/106186006X113430.
    """
    penalty = check_number("penalty", penalty, 0, 1, "[)")
    tolerance = check_number("tolerance", tolerance, 0)

    def find_axes(data: CentredMatrix) -> Axes:
        xp = data.xp
        space = leading_space(data, count)
        values, directions, *_ = principal_axes(data, space, count)
        warn_if_noise(space)
        product = values[..., None] * directions
        levels = penalty * xp.max(xp.abs(product), axis=-1, keepdims=True)
        rotate = _rotation(data)

        was_emptied = []  # They are read once, since a device would wait at every step.

        def step(sparse: Array, _: Array) -> tuple[Array, Array]:
            updated = soft(rotate(sparse), levels)
            emptied = xp.all(updated == 0, axis=-1, keepdims=True)
            if data.cohort.readable:
                was_emptied.append(emptied)
            updated = xp.where(emptied, sparse, updated)
            new, old = (rows / xp.sqrt(squared_norms(rows)) for rows in (updated, sparse))
            movement = squared_norms(new - old)[..., 0]
            return updated, xp.max(movement, axis=-1) <= tolerance**2

        sparse, report = iterate_directions(data, step, soft(product, levels), max_iterations)
        if data.cohort.readable:
            _warn_if_emptied(functools.reduce(operator.or_, was_emptied))
        directions = unit_rows(sparse)
        scores = data.project(directions, data.support(directions))
        return Axes(sample_variances(data, scores), directions, scores, report)

    with opened(X, options, Needs(FIT, variances=True)) as matrix:
        data, count = read_and_count(matrix, n_components)
        return decompose(data, "regularized_pca", find_axes, IterativeResult)

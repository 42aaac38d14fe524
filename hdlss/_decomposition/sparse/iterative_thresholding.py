"""Iterative thresholding sparse PCA: Algorithm 1 of Ma."""

import math
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, is_array

from ..._conditions import happens, name_components
from ..._docstrings import documented
from ..._errors import check_choice, check_number, warn
from ..._labels.columns import in_feature_order
from ..._linalg.thresholds import THRESHOLDINGS, Thresholding
from ..._linalg.vectors import epsilon, orthonormal_rows, squared_norms, subspace_distance
from ..._matrix import CentredMatrix, Needs, check_same_place, opened
from ..._options import FIT, FitOptions
from ..._types import Data, Stopping, ThresholdingName
from ...warnings import EmptySelectionWarning
from ..counts import Count
from ..finish import decompose
from ..results import IterativeResult
from ..steps import Axes, sample_variances
from .diagonal_thresholding import (
    SCREENING,
    Start,
    diagonal_start,
    log_size,
    read_and_choose_dimension,
    reduced_levels,
)
from .iteration import iterate_directions


def _checked_init(data: CentredMatrix, init: Any, shape: tuple[int, ...]) -> Array:
    xp = data.xp
    if not is_array(init) or isinstance(init, np.ndarray):
        init = data.cohort.asarray(
            in_feature_order(init, data.features, data.n_features, "init").astype(float)
        )
    check_same_place("init", init, data.like)
    if tuple(init.shape) not in (shape, shape[-2:]):
        raise ValueError(
            f"init must have shape {shape}, with one direction in each row, not {tuple(init.shape)}."
        )
    directions = orthonormal_rows(xp.broadcast_to(xp.astype(init, data.dtype), shape))
    if happens(~(squared_norms(directions) > 0.5)):
        raise ValueError("The rows of init must be finite and linearly independent.")
    return directions


def _theoretical_iterations(data: CentredMatrix, start: Start) -> Array:
    """Equation (3.4)."""
    xp = data.xp
    levels = reduced_levels(data, start.noise_variance, start.selected, start.axes.values.shape[-1] + 1)
    levels = data.backend.stop_gradient(levels)
    first = levels[..., 0]
    gap = levels[..., -2] - levels[..., -1]
    strength = xp.log(xp.clip((first - 1) ** 2 / first, 1.0, None))
    return (
        1.1
        * first
        / xp.clip(gap, epsilon(gap), None)
        * ((1 + 1 / math.log(2)) * math.log(data.cohort.n_effective) + strength)
    )


@documented(SCREENING)
def iterative_thresholding_pca(
    X: Data,
    n_components: Count = 2,
    *,
    alpha: float = 3.0,
    gamma: float = 1.5,
    thresholding: ThresholdingName | Thresholding = "hard",
    noise_variance: float | None = None,
    init: Array | None = None,
    stopping: Stopping = "empirical",
    max_iterations: int = 200,
    min_features: int = 10,
    max_gap_ratio: float = 15.0,
    **options: Unpack[FitOptions],
) -> IterativeResult:
    """An orthonormal basis of a sparse principal subspace, by thresholded orthogonal iteration (Ma).

    The eigenvalues are the sample variances along the components. When spikes are close, trust the
    subspace and not its rows or their order.

    Args:
        gamma: The constant of the threshold levels (3.3).
        thresholding: `"hard"`, `"soft"`, `"scad"`, or a function of values (..., m, d) and levels
            (..., m, 1), both in units of the noise variance.
        init: Starting directions (m, d), instead of those of diagonal thresholding.
        stopping: `"empirical"` stops when the subspace moves by at most 1 / n^2; `"theoretical"`
            takes the number of steps in (3.4).
        max_iterations: The most steps to take. Stopping here gives a warning.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.iterative_thresholding_pca(X, 2).support_size)
        [1 1]

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    gamma = check_number("gamma", gamma, 0, ends="[)")
    check_choice("stopping", stopping, Stopping)
    if not callable(thresholding):
        check_choice("thresholding", thresholding, THRESHOLDINGS)
    threshold = THRESHOLDINGS[thresholding] if isinstance(thresholding, str) else thresholding

    def find_axes(data: CentredMatrix) -> Axes:
        xp = data.xp
        fixed = data.backend.stop_gradient
        start = diagonal_start(data, count, n_components, alpha, noise_variance, min_features)
        directions = start.axes.directions
        if init is not None:
            directions = _checked_init(data, init, tuple(directions.shape))
        spikes = xp.clip(start.axes.values / start.noise_variance, 1.0, None)
        levels = gamma * xp.sqrt(spikes * log_size(data) / data.cohort.n_effective)[..., None]  # (3.3)
        planned = _theoretical_iterations(data, start) if stopping == "theoretical" else None

        def multiply_and_threshold(directions: Array) -> Array:
            product = data.times_covariance(directions, sparse=True) / start.noise_variance[..., None]
            kept = threshold(product, levels)
            if getattr(kept, "shape", None) != product.shape or happens(~xp.isfinite(kept)):
                raise ValueError("thresholding must return finite values in the shape of its first argument.")
            return kept

        def step(directions: Array, iteration: Array) -> tuple[Array, Array]:
            kept = multiply_and_threshold(directions)
            updated = orthonormal_rows(kept, fallback=directions)
            if data.backend.readable(kept):
                emptied.append(xp.all(kept == 0, axis=-1))
            if planned is not None:
                return updated, iteration >= planned
            return updated, subspace_distance(
                fixed(updated), fixed(directions)
            ) <= data.cohort.n_effective**-2.0

        emptied: list[Array] = []
        directions, report = iterate_directions(data, step, directions, max_iterations)
        if emptied and happens(emptied[-1]):
            warn(
                EmptySelectionWarning,
                f"The threshold removed every feature of {name_components(emptied[-1])}, which may be noise; "
                "the direction before that step is kept. Use fewer components, or a smaller gamma.",
            )
        scores = data.project(directions, data.support(directions))
        return Axes(sample_variances(data, scores), directions, scores, report)

    with opened(X, options, Needs(FIT, variances=True)) as matrix:
        data, count = read_and_choose_dimension(matrix, n_components, alpha, noise_variance, max_gap_ratio)
        return decompose(data, "iterative_thresholding_pca", find_axes, IterativeResult)

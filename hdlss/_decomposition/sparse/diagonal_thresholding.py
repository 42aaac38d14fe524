"""Diagonal thresholding: Algorithm 2 of Ma, after Johnstone and Lu (2009), and Ma's choice of dimension."""

import math
from typing import NamedTuple, Unpack

from hdlss_backends import Array

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import check_integer, check_number, has_warned, warn
from ..._linalg.spectrum import rounding_level
from ..._linalg.thresholds import at_least
from ..._linalg.vectors import count_true, last_true_count, median
from ..._matrix import CentredMatrix, DataMatrix, Needs, leading_space, opened, read
from ..._options import FIT, FitOptions
from ..._samples.space import SampleSpace
from ..._types import Data
from ...warnings import EmptySelectionWarning, NoSignalWarning
from ..counts import UNRESOLVED, Count, choose_count
from ..finish import decompose
from ..no_signal import looks_like_noise
from ..results import PCAResult
from ..steps import Axes, principal_axes

SCREENING = """
    n_components: An integer, or `"auto"` for Ma's choice (3.15).
    alpha: The constant of the variance threshold (3.2).
    noise_variance: In the data's units. The default is the median of the features' variances (2.3).
    min_features: If fewer pass the threshold, this many of largest variance are used, and never
        fewer than 2 * n_components - 1.
    max_gap_ratio: Ma's kappa-bar in (3.15), for `"auto"`: the most that the first spike may be, in units of
        the gap after the last component.
"""


class Screen(NamedTuple):
    noise_variance: Array  # (..., 1), in the working unit
    selected: Array  # (..., d): the set B


class Start(NamedTuple):
    """The result of diagonal thresholding, from which Ma's method and its rivals set out."""

    noise_variance: Array
    selected: Array
    axes: Axes


def log_size(data: CentredMatrix) -> float:
    return math.log(max(data.n_features, data.cohort.n_effective))


def screen(data: CentredMatrix, alpha: float, noise_variance: float | None) -> Screen:
    """The noise level (2.3), and the features whose variance passes (3.2)."""
    alpha = check_number("alpha", alpha, 0, ends="[)")
    data.cohort.require_samples(4, "Thresholding by variance")
    if noise_variance is None:
        noise = median(data.variances)
        if happens(noise == 0):
            raise ValueError(
                "The noise estimate, the median of the features' variances, is zero because most features "
                "are constant. Pass noise_variance, or drop the constant features."
            )
    else:
        noise = check_number("noise_variance", noise_variance, 0) / data.unit**2
    return Screen(
        noise, data.variances >= noise * (1 + alpha * math.sqrt(log_size(data) / data.cohort.n_effective))
    )


def reduced_levels(data: CentredMatrix, noise_variance: Array, selected: Array, count: int) -> Array:
    """The first `count` eigenvalues on the selected features, over the noise and at least one."""
    xp = data.xp
    n_found = min(count, data.cohort.max_rank)
    values = leading_space(data, n_found, selected).eigenpairs(n_found).values
    values = xp.where(values > rounding_level(values, data.cohort.max_rank), values / noise_variance, 1.0)
    beyond_rank = xp.broadcast_to(xp.ones_like(noise_variance), (*data.stack, count - values.shape[-1]))
    return xp.concat([xp.clip(values, 1.0, None), beyond_rank], axis=-1)


def above_noise(data: CentredMatrix, levels: Array, selected: Array) -> Array:
    """Which levels count as spikes, by (3.12) to (3.14)."""
    xp = data.xp
    size = count_true(selected, data.dtype)
    margin = xp.sqrt((6 * log_size(data) + 2 * size * (log_size(data) + 1)) / data.cohort.n_effective)
    return levels > (1 + xp.sqrt(size / data.cohort.n_effective) + margin) ** 2


def count_diagonal_spikes(data: CentredMatrix, found: Screen, max_gap_ratio: float | None = None) -> Array:
    """The count (3.12); with `max_gap_ratio`, the largest dimension within it that has a clear gap (3.15)."""
    levels = reduced_levels(data, *found, data.cohort.max_rank + 1)
    spikes = above_noise(data, levels[..., :-1], found.selected)
    if happens(rounding_level(levels) > 1):
        raise ValueError(UNRESOLVED)
    if max_gap_ratio is not None:
        spikes = spikes & (levels[..., :1] - 1 <= max_gap_ratio * (levels[..., :-1] - levels[..., 1:]))
    return last_true_count(spikes)


def read_and_choose_dimension(
    matrix: DataMatrix, n_components: Count, alpha: float, noise_variance: float | None, max_gap_ratio: float
) -> tuple[CentredMatrix, int]:
    max_gap_ratio = check_number("max_gap_ratio", max_gap_ratio, 1, ends="[]")
    matrix.cohort.require_samples(4, "Thresholding by variance")
    data = read(matrix, gram=False)

    def count_spikes() -> Array:
        return count_diagonal_spikes(data, screen(data, alpha, noise_variance), max_gap_ratio)

    return data, choose_count(data, n_components, count_spikes=count_spikes)


def _only_noise_selected(space: SampleSpace) -> bool:
    if not space.backend.readable(space.unit) or has_warned(NoSignalWarning):
        return False
    return happens(looks_like_noise(space, space.n_varying))


def diagonal_start(
    data: CentredMatrix,
    count: int,
    n_components: Count,
    alpha: float,
    noise_variance: float | None,
    min_features: int,
) -> Start:
    """Return the PCA of the features that `screen` selects, or if those are few, of the most variable."""
    xp = data.xp
    min_features = check_integer("min_features", min_features, 1)
    found = screen(data, alpha, noise_variance)
    # With weak spikes the set is often empty, or one noise feature.
    fewest = min(max(min_features, 2 * count - 1), data.n_features)
    floor = xp.sort(data.variances, axis=-1, stable=False)[..., data.n_features - fewest, None]
    selected = found.selected | at_least(data.variances, floor)
    space = leading_space(data, count, selected)
    axes = principal_axes(data, space, count, selected)
    few = count_true(found.selected, data.dtype) < fewest
    weak = ~above_noise(data, axes.values[..., :1] / found.noise_variance, selected)
    if n_components != "auto" and happens(few & weak):
        warn(
            NoSignalWarning,
            "Few features stand out by their variance, and they show no clear spike: X may be pure noise. "
            f"The fit starts from the {fewest} of largest variance.",
        )
    elif _only_noise_selected(space):
        warn(
            NoSignalWarning,
            "The features that stand out by their variance share no clear spike: X may be pure noise of "
            "unequal variance.",
        )
    elif happens(~xp.any(found.selected, axis=-1) & ~weak[..., 0]):
        warn(
            EmptySelectionWarning,
            "No feature stands out by its variance, as after standardising, so the selection is arbitrary.",
        )
    return Start(found.noise_variance, selected, axes)


@documented(SCREENING)
def diagonal_thresholding_pca(
    X: Data,
    n_components: Count = 2,
    *,
    alpha: float = 3.0,
    noise_variance: float | None = None,
    min_features: int = 10,
    max_gap_ratio: float = 15.0,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """PCA on the features whose variance stands above the noise (Ma, Algorithm 2).

    It assumes that all features share one noise level.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.diagonal_thresholding_pca(X, "auto").n_components)
        2

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """

    def find_axes(data: CentredMatrix) -> Axes:
        return diagonal_start(data, count, n_components, alpha, noise_variance, min_features).axes

    with opened(X, options, Needs(FIT, variances=True)) as matrix:
        data, count = read_and_choose_dimension(matrix, n_components, alpha, noise_variance, max_gap_ratio)
        return decompose(data, "diagonal_thresholding_pca", find_axes, PCAResult)

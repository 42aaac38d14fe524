"""The last step of every decomposition: from a method's axes to its result."""

from collections.abc import Callable
from typing import TypeVar

from hdlss_backends import Array, fused
from hdlss_backends.operations import Peaks, peaks

from .._host import is_small, on_host_if
from .._linalg.vectors import (
    demean,
    divide_or_zero,
    new_squares,
    squared_norms,
    tie_tolerance,
)
from .._matrix import CentredMatrix
from .._matrix.reporting import about_the_data, check_fit, scores_of_all
from .._samples.cohort import Cohort
from .calibration import calibration
from .dominance import dominated_components
from .results import PCAResult
from .steps import Axes

Result = TypeVar("Result", bound=PCAResult)


@fused
def _peaks(loadings: Array) -> Peaks:
    return peaks(loadings, tie_tolerance(loadings))


def _judge_scores(scores: Array, squares: Array, cohort: Cohort) -> tuple[Array, Array]:
    """Return what each component (..., m) adds to the earlier ones' variance, and whether it is dominated.

    `squares` (..., m, 1) are the directions' squared lengths.
    """
    added_variance = divide_or_zero(new_squares(scores) / cohort.degrees, squares[..., 0])
    return added_variance, dominated_components(cohort, scores)


def _spreads(data: CentredMatrix, scores: Array) -> Array:
    """Return the standard deviations (..., m) of weighted scores as they are reported, or 1 for none."""
    reported = data.model.unweigh(scores)
    if data.model.has_intercept:
        variances = squared_norms(demean(reported)) / (data.n_samples - 1)
    else:
        variances = squared_norms(reported) / data.n_samples
    return data.xp.sqrt(data.xp.where(variances > 0, variances, 1.0))[..., 0] * data.unit


def decompose(
    data: CentredMatrix, method: str, find_axes: Callable[[CentredMatrix], Axes], result: type[Result]
) -> Result:
    """Run a method, fix the signs and return to the data's units. Calibration runs it again on each fold."""
    xp = data.xp
    axes = find_axes(data)
    scores = axes.scores
    loadings = axes.directions
    if scores is None:  # Sparse directions matter on few features, and it may pay to read only those.
        support = data.support(loadings)
        scores = data.project(loadings, support)
        loadings = loadings if support is None else data.backend.take_columns(loadings, support)
    signs, squares = _peaks(loadings)
    added_variance, dominated = on_host_if(is_small(scores), _judge_scores, scores, squares, data.cohort)
    check_fit(data, axes.directions, scores)

    # No new sample has a dominated component, so nothing has shrunken that a factor could restore.
    fields = dict(axes.fields or {})
    if data.options.calibrate:
        fields["calibration"] = xp.where(dominated, 1.0, calibration(data, find_axes, scores))
    if "shrinkage" in fields:
        factors = fields.get("calibration", fields["shrinkage"])
        fields["shrinkage"] = xp.where(dominated, 1.0, factors)
    correction = fields.get("shrinkage", fields.get("calibration"))

    directions = axes.directions
    if data.backend.tracks_gradient(directions) or not data.backend.readable(directions):
        directions = directions * signs
    else:
        directions *= signs  # This is in place, since fresh memory costs more than the product.
    all_scores = scores_of_all(data, scores * signs, directions, correction)
    if data.options.whiten:
        fields["whitening"] = _spreads(data, scores)
        all_scores = all_scores / fields["whitening"][..., None]

    total_variance = data.total_variance
    fields |= {
        "components": directions,
        "eigenvalues": axes.values * data.unit**2,
        "scores": all_scores.mT,
        "center": bool(data.options.center),
        "contribution_ratio": axes.values / total_variance,
        "explained_variance_ratio": added_variance / total_variance,
        **about_the_data(data),
    }
    working_types = (data.dtype, data.backend.widest_float(data.like))
    for name, value in fields.items():
        if hasattr(value, "dtype") and value.dtype in working_types:
            fields[name] = data.cohort.output(value)
    return result(method=method, **fields)

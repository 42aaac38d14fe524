"""The last step of every decomposition: from a method's axes to its result."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from hdlss_backends import Array, fused, is_array

from .._conditions import checks_together
from .._host import is_small, on_host_if
from .._linalg.vectors import demean, divide_or_zero, new_squares, positive_signs, squared_norms
from .._matrix import CentredMatrix
from .._matrix.reporting import about_the_data, check_fit, scores_of_all
from .._samples.cohort import Cohort
from .calibration import calibration
from .dominance import dominated_components
from .results import PCAResult
from .steps import Axes

Result = TypeVar("Result", bound=PCAResult)


class _Summary(NamedTuple):
    """What the result needs to know of each component."""

    signs: Array  # (..., m, 1): these make each direction's largest entry positive.
    added_variance: Array  # (..., m): what its scores add to the earlier ones, at unit length.
    dominated: Array  # (..., m): whether one or two samples make it up.


def _scores_and_loadings(data: CentredMatrix, axes: Axes) -> tuple[Array, Array]:
    """Return the scores (..., m, n), and the directions on the features that matter, which may be few."""
    if axes.scores is not None:
        return axes.scores, axes.directions
    support = data.support(axes.directions, worth_a_read=True)
    loadings = axes.directions if support is None else data.backend.take_columns(axes.directions, support)
    return data.project(axes.directions, support), loadings


@fused
def _signs_and_squares(loadings: Array) -> tuple[Array, Array]:
    return positive_signs(loadings), squared_norms(loadings)[..., 0]


def _judge_scores(scores: Array, cohort: Cohort) -> tuple[Array, Array]:
    return new_squares(scores) / cohort.degrees, dominated_components(cohort, scores)


def _summarise(scores: Array, loadings: Array, cohort: Cohort) -> _Summary:
    # If the loadings are too many to have come to the host, the scores go there alone.
    signs, squared_lengths = _signs_and_squares(loadings)
    new_variances, dominated = on_host_if(is_small(scores), _judge_scores, scores, cohort)
    return _Summary(signs, divide_or_zero(new_variances, squared_lengths), dominated)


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
    with checks_together(data.like):
        axes = find_axes(data)
        scores, loadings = _scores_and_loadings(data, axes)
        summary = on_host_if(is_small(scores, loadings), _summarise, scores, loadings, data.cohort)
    check_fit(data, axes.directions, scores)

    # No new sample has a dominated component, so nothing has shrunken that a factor could restore.
    fields = dict(axes.fields or {})
    if data.options.calibrate:
        fields["calibration"] = xp.where(summary.dominated, 1.0, calibration(data, find_axes, scores))
    if "shrinkage" in fields:
        factors = fields.get("calibration", fields["shrinkage"])
        fields["shrinkage"] = xp.where(summary.dominated, 1.0, factors)
    correction = fields.get("shrinkage", fields.get("calibration"))

    directions = axes.directions
    if data.backend.tracks_gradient(directions) or not data.backend.readable(directions):
        directions = directions * summary.signs
    else:
        directions *= summary.signs  # This is in place, since fresh memory costs more than the product.
    all_scores = scores_of_all(data, scores * summary.signs, directions, correction)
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
        "explained_variance_ratio": summary.added_variance / total_variance,
        **about_the_data(data),
    }
    return result(method=method, **{name: _in_input_type(data, value) for name, value in fields.items()})


def _in_input_type(data: CentredMatrix, value: Any) -> Any:
    is_float = is_array(value) and value.dtype in (data.dtype, data.backend.widest_float(data.like))
    return data.cohort.output(value) if is_float else value

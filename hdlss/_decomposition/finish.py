"""The last step of every decomposition: from a method's axes to its result."""

from collections.abc import Callable
from typing import Any, TypeVar

from hdlss_backends import is_array, to_host

from .._conditions import checks_together
from .._linalg.vectors import divide_or_zero, new_squares, positive_signs, squared_norms
from .._matrix import CentredMatrix
from .._matrix.reporting import about_the_data, scores_of_all
from .calibration import calibration
from .dominance import dominated_components
from .genotype_axes import warn_unless_ancestry
from .result import PCAResult
from .steps import Axes

Result = TypeVar("Result", bound=PCAResult)


def decompose(
    data: CentredMatrix, method: str, find_axes: Callable[[CentredMatrix], Axes], result: type[Result]
) -> Result:
    """Run a method, fix the signs and return to the data's units. Calibration runs it again on each fold."""
    xp, backend = data.xp, data.backend
    with checks_together(data.like):
        values, directions, scores, fields, _ = find_axes(data)
        support, fields = None, dict(fields or {})
        if scores is None:
            support = data.support(directions, worth_a_read=True)
            scores = data.project(directions, support)
        near = data.nearby() if data.has_gram and not data.backend.tracks_gradient(scores) else data
        own = scores if near is data else to_host(scores)
        dominated = data.returned(dominated_components(near, own))
    warn_unless_ancestry(data, directions, scores)
    if data.calibrates:
        fields["calibration"] = xp.where(dominated, 1.0, calibration(data, find_axes, scores))
    if "shrinkage" in fields:
        # No new sample has such a component, so nothing has shrunken that a factor could restore.
        fields["shrinkage"] = xp.where(dominated, 1.0, fields.get("calibration", fields["shrinkage"]))
    used = directions if support is None else backend.take_columns(directions, support)
    signs = positive_signs(used)
    added_squares = divide_or_zero(data.returned(new_squares(own)), squared_norms(used)[..., 0])
    if backend.tracks_gradient(directions) or not backend.readable(directions):
        directions = directions * signs
    else:
        directions *= signs  # in place, since fresh memory costs more than the product
    fields |= {
        "components": directions,
        "eigenvalues": values * data.unit**2,
        "scores": scores_of_all(
            data, scores * signs, directions, fields.get("shrinkage", fields.get("calibration"))
        ).mT,
        "contribution_ratio": values / data.total_variance,
        "explained_variance_ratio": added_squares / data.degrees / data.total_variance,
        **about_the_data(data),
    }
    return result(method=method, **{name: _in_input_type(data, value) for name, value in fields.items()})


def _in_input_type(data: CentredMatrix, value: Any) -> Any:
    is_float = is_array(value) and value.dtype in (data.dtype, data.backend.widest_float(data.like))
    return data.output(value) if is_float else value

"""The last step of every decomposition: from a method's axes to its result."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hdlss_backends import is_array, to_host

from .._conditions import checks_together
from .._linalg.vectors import divide_or_zero, new_squares, positive_signs, squared_norms
from .._matrix import CentredMatrix
from .._matrix.reporting import about_the_data, scores_of_all
from .._sources.genotypes.axes import warn_unless_ancestry
from .calibration import calibration
from .dominance import dominated_components
from .results import PCAResult
from .steps import Axes

Result = TypeVar("Result", bound=PCAResult)


def decompose(
    data: CentredMatrix, method: str, find_axes: Callable[[CentredMatrix], Axes], result: type[Result]
) -> Result:
    """Run a method, fix the signs and return to the data's units. Calibration runs it again on each fold."""
    xp, backend = data.xp, data.backend
    with checks_together(data.like) as riders:
        values, directions, scores, fields, _ = find_axes(data)
        support, fields = None, dict(fields or {})
        if scores is None:
            support = data.support(directions, worth_a_read=True)
            scores = data.project(directions, support)
        used = directions if support is None else backend.take_columns(directions, support)
        near = data.nearby() if data.has_gram and not backend.tracks_gradient(scores) else data
        if near is data:
            near_scores, dominated = scores, dominated_components(data, scores)
        else:  # what is small comes to the host with the checks
            riders.append(scores if support is None else xp.concat([scores, used], axis=-1))
    if near is not data:
        near_scores, fetched = np.split(to_host(riders[0]), [data.n_samples], axis=-1)
        used, dominated = used if support is None else fetched, dominated_components(near, near_scores)
    if data.calibrates or "shrinkage" in fields:
        dominated = data.returned(dominated)
    warn_unless_ancestry(data, directions, scores)
    if data.calibrates:
        fields["calibration"] = xp.where(dominated, 1.0, calibration(data, find_axes, scores))
    if "shrinkage" in fields:
        # No new sample has such a component, so nothing has shrunken that a factor could restore.
        fields["shrinkage"] = xp.where(dominated, 1.0, fields.get("calibration", fields["shrinkage"]))
    signs, squares = data.returned(positive_signs(used)), new_squares(near_scores)
    squares = squares if isinstance(used, np.ndarray) else data.returned(squares)
    added_squares = data.returned(divide_or_zero(squares, squared_norms(used)[..., 0]) / data.degrees)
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
        "explained_variance_ratio": added_squares / data.total_variance,
        **about_the_data(data),
    }
    return result(method=method, **{name: _in_input_type(data, value) for name, value in fields.items()})


def _in_input_type(data: CentredMatrix, value: Any) -> Any:
    is_float = is_array(value) and value.dtype in (data.dtype, data.backend.widest_float(data.like))
    return data.in_given_library(data.output(value) if is_float else value)

"""The last step of every decomposition: from a method's axes to its result."""

from collections.abc import Callable
from typing import Any, TypeVar

from hdlss_backends import Array, Task

from .._conditions import checks_together
from .._linalg.vectors import divide_or_zero, new_squares, positive_signs, squared_norms, zero_unless
from .._matrix import CentredMatrix
from .._passes import kernels
from .._passes.moments import in_data_units
from .._samples.model import with_zeros
from .._sources.subsets import SomeRows
from .calibration import calibration
from .dominance import dominated_components
from .result import PCAResult
from .steps import Axes

Result = TypeVar("Result", bound=PCAResult)


def decompose(
    data: CentredMatrix, method: str, find_axes: Callable[[CentredMatrix], Axes], result: type[Result]
) -> Result:
    """Run a method, fix the signs and return to the data's units. Calibration runs it again on each fold."""
    xp, backend = data.xp, data.backend
    with checks_together(data.storage.like):
        values, directions, scores, fields, _ = find_axes(data)
        support, fields = None, dict(fields or {})
        if scores is None:
            support = data.storage.support(directions, worth_a_read=True)
            scores = data.project(directions, support)
        dominated = dominated_components(data, scores)
    if data.options["calibrate"]:
        fields["calibration"] = xp.where(dominated, 1.0, calibration(data, find_axes, scores))
    if "shrinkage" in fields:
        # No new sample has such a component, so nothing has shrunken that a factor could restore.
        fields["shrinkage"] = xp.where(dominated, 1.0, fields.get("calibration", fields["shrinkage"]))
    used = directions if support is None else backend.take_columns(directions, support)
    signs = positive_signs(used)
    added_squares = divide_or_zero(new_squares(scores), squared_norms(used)[..., 0])
    if backend.tracks_gradient(directions) or not backend.readable(directions):
        directions = directions * signs
    else:
        directions *= signs  # in place, since fresh memory costs more than the product
    return result(
        components=directions,
        eigenvalues=values * data.unit**2,
        scores=_with_dropped(data, data.model.unweigh(scores) * signs * data.unit[..., None], directions).mT,
        contribution_ratio=values / data.total_variance,
        explained_variance_ratio=added_squares / data.degrees / data.total_variance,
        method=method,
        **_about_the_data(data),
        **fields,
    )


def _about_the_data(data: CentredMatrix) -> dict[str, Any]:
    moments, whole = data.fitted_moments, data.storage.whole
    mean, remainder, scale = in_data_units(data.storage, moments)
    weights = data.model.weights if data.plan.weights is None else data.asarray(data.plan.weights)
    if weights is not None:
        weights = data.xp.broadcast_to(data.output(weights), (*data.batch, whole.shape[-2]))
    return {
        "mean": mean,
        "mean_remainder": remainder,
        "scale": scale,
        "weights": weights,
        "design": data.plan.design,
        "coefficients": moments.coefficients,
        "missing": data.base.missing,
        "missing_value": whole.missing_value,
        "feature_names": whole.features.shown,
        "feature_keys": whole.features.keys,
        "alleles": whole.alleles,
        "sample_names": whole.samples.shown,
        "sample_keys": whole.samples.keys,
    }


def _with_dropped(data: CentredMatrix, scores: Array, directions: Array) -> Array:
    """Add the samples of weight zero, projected as new ones are. Their gaps count as the mean."""
    if not isinstance(data.storage, SomeRows):
        return scores
    whole, kept, moments = data.storage.whole, tuple(data.storage.rows), data.fitted_moments
    dropped = sorted(set(range(whole.shape[-2])) - set(kept))
    sliced, shared = {"mean": moments.mean, "directions": data.base.scaled(directions)}, {}
    if moments.coefficients is not None and data.plan.basis is not None:
        sliced["coefficients"], shared["basis"] = moments.coefficients, data.asarray(data.plan.basis[dropped])
    task = Task(kernels.project, data.dtype, options={"missing": True}, sliced=sliced, shared=shared)
    others = SomeRows(whole, dropped).sweep(task, "Scores", data.support(directions))["product"]
    others = zero_unless(data.xp.isfinite(others), others)
    return with_zeros(scores, kept, whole.shape[-2]) + with_zeros(others, tuple(dropped), whole.shape[-2])

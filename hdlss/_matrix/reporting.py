"""What a fit reports of the data itself, and the scores of samples that took little or no part in it."""

from typing import Any

import numpy as np

from hdlss_backends import Array, Coding, Task

from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, divide_or_zero, inner_products, sqrt_or_zero, zero_unless
from .._passes import faults, kernels
from .._passes.moments import in_data_units
from .._passes.moments import split_mean as split_mean
from .._samples.model import with_zeros
from .._sources.provenance import Provenance
from .._sources.wrappers import Renamed, SomeRows
from .centred import CentredMatrix
from .entry import with_other_values
from .fitted import Fitted
from .unread import DataMatrix

# A weighted score is divided by the root of its weight. Below this weight, that costs two digits.
_LIGHT = 1e-4


def fitted(data: CentredMatrix, components: Array) -> Fitted:
    """Return what projects new samples on these directions."""
    moments = data.fitted_moments
    mean, remainder, scale = in_data_units(moments)
    provenance = Provenance(**remembered(data))
    design = data.cohort.study.design
    return Fitted(components, mean, scale, data.features, remainder, design, moments.coefficients, provenance)


def remembered(data: DataMatrix) -> dict[str, Any]:
    """Return what the source wants a fit to keep of it."""
    return {**data.context.whole.specifics.remembered(), "layer": data.options.layer}


def check_fit(data: CentredMatrix, directions: Array, scores: Array) -> None:
    """Let the source warn of components that describe a nuisance of its kind of data."""
    data.storage.specifics.check_fit(data.storage, directions, scores)


def for_test(
    data: DataMatrix, null: np.ndarray, effect: np.ndarray, rows: list[int] | None = None
) -> DataMatrix:
    """Let the source take out a nuisance that follows an effect. `null` is orthonormal over `rows`."""
    kept = data.cohort.study.kept or range(data.n_samples)
    tested = np.linalg.qr(effect - null @ (null.T @ effect))[0]
    whole = data.context.whole
    values = whole.specifics.for_test(list(kept) if rows is None else [kept[row] for row in rows], tested)
    return data if values is None else with_other_values(data, Renamed(values, whole.samples, whole.features))


def feature_means(data: CentredMatrix) -> Array:
    """Return each feature's mean (..., d), in the data's units."""
    return in_data_units(data.residuals.moments)[0]


def require_room_for(data: DataMatrix, n_directions: int) -> None:
    faults.check_room(data.storage, n_directions)


def about_the_data(data: CentredMatrix) -> dict[str, Any]:
    """Return the fields of a result that describe the data, and not the method's findings."""
    whole = data.context.whole
    study = data.cohort.study
    moments = data.fitted_moments
    mean, remainder, scale = in_data_units(moments)
    weights = data.model.weights if study.weights is None else data.cohort.asarray(study.weights)
    return {
        "mean": mean,
        "mean_remainder": remainder,
        "scale": scale,
        "weights": None if weights is None else data.xp.broadcast_to(weights, (*data.stack, whole.shape[-2])),
        "design": study.design,
        "coefficients": moments.coefficients,
        "missing": data.options.missing,
        "missing_value": whole.missing_value,
        "feature_names": whole.features.shown,
        "feature_keys": whole.features.keys,
        "sample_names": whole.samples.shown,
        "sample_keys": whole.samples.keys,
        **remembered(data),
    }


def scores_of_all(data: CentredMatrix, scores: Array, directions: Array, correction: Array | None) -> Array:
    """From weighted scores (..., m, n) in the working unit, return every sample's in the data's units.

    A sample of weight 0 is scored as a new one, and so divided by `correction` (..., m).
    """
    backend = data.backend
    cohort = data.cohort
    study = cohort.study
    scores = data.model.unweigh(scores)

    weights = study.kept_weights
    if weights is not None and backend.between_graphs(_has_light, weights):
        is_light = backend.asarray(weights < _LIGHT, data.like)[..., None, :]
        scores = data.xp.where(is_light, data.model.residuals(data.project_plainly(directions)), scores)

    # A sample that the covariates explain whole scores zero, where rounding would choose a sign.
    explained = (
        ()
        if study.design is None or not data.model.has_intercept
        else backend.between_graphs(study.fitted_exactly)
    )
    if explained:
        is_free = ~np.isin(np.arange(data.n_samples), explained)
        scores = zero_unless(backend.asarray(is_free, data.like), scores)

    scores = cohort.among_all_samples(scores * data.unit[..., None])
    if study.kept is None:
        return scores
    dropped = tuple(sorted(set(range(cohort.n_all_samples)) - set(study.kept)))
    others = _as_new_samples(data, dropped, directions)
    if correction is not None:
        others = others / correction[..., None]
    return scores + with_zeros(zero_unless(data.xp.isfinite(others), others), dropped, cohort.n_all_samples)


def _has_light(weights: np.ndarray) -> bool:
    return bool(weights.min() < _LIGHT)


def _as_new_samples(data: CentredMatrix, rows: tuple[int, ...], directions: Array) -> Array:
    """As `transform` does it, fitted on the features that each has. But these rows may hold anything."""
    moments = data.fitted_moments
    complete = inner_products(directions, directions)
    inverse = divide_or_zero(1.0, sqrt_or_zero(diagonal(complete)))[..., None]
    sliced = {
        "centre": moments.mean,
        "directions": data.residuals.scaled(directions),
        "components": directions * inverse,
    }
    shared = {}
    if moments.coefficients is not None and data.cohort.study.basis is not None:
        sliced["coefficients"] = moments.coefficients
        shared["basis"] = data.cohort.asarray(data.cohort.study.basis[list(rows)])
    task = Task(kernels.project_observed, Coding(data.dtype, True), {}, sliced, shared, origin=moments.origin)
    found = SomeRows(data.context.whole, rows).sweep(task, "Scores", data.support(directions))
    on_observed = complete @ (inverse * solve_each(found["overlap"], found["product"] * inverse))
    return data.xp.where(found["absent"].mT > 0, on_observed, found["product"])

"""What a fit reports of the data itself, and the scores of samples that took little or no part in it."""

from typing import Any

import numpy as np

from hdlss_backends import Array, Task

from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, divide_or_zero, inner_products, sqrt_or_zero, zero_unless
from .._passes import kernels
from .._passes.moments import in_data_units
from .._passes.moments import split_mean as split_mean
from .._samples.model import with_zeros
from .._sources.wrappers import SomeRows
from .centred import CentredMatrix
from .fitted import Fitted

# A weighted score is divided by the root of its weight. Below this weight, that costs two digits.
_LIGHT = 1e-4


def fitted(data: CentredMatrix, components: Array) -> Fitted:
    """What projects new samples on these directions."""
    moments = data.fitted_moments
    mean, remainder, scale = in_data_units(moments)
    return Fitted(
        components,
        mean,
        scale,
        data.features,
        remainder,
        data.study.design,
        moments.coefficients,
        data.alleles,
        data.storage.normalization,
    )


def about_the_data(data: CentredMatrix) -> dict[str, Any]:
    """Fields of a result."""
    moments, whole = data.fitted_moments, data.context.whole
    mean, remainder, scale = in_data_units(moments)
    weights = data.model.weights if data.study.weights is None else data.asarray(data.study.weights)
    return {
        "mean": mean,
        "mean_remainder": remainder,
        "scale": scale,
        "weights": None if weights is None else data.xp.broadcast_to(weights, (*data.stack, whole.shape[-2])),
        "design": data.study.design,
        "coefficients": moments.coefficients,
        "missing": data.options.missing,
        "missing_value": whole.missing_value,
        "feature_names": whole.features.shown,
        "feature_keys": whole.features.keys,
        "alleles": whole.alleles,
        "places": whole.panel and whole.panel.places,
        "people": whole.panel and whole.panel.people,
        "normalization": whole.normalization,
        "sample_names": whole.samples.shown,
        "sample_keys": whole.samples.keys,
    }


def scores_of_all(data: CentredMatrix, scores: Array, directions: Array, correction: Array | None) -> Array:
    """From weighted scores (..., m, n) in the working unit, those of every sample in the data's units.

    A sample of weight 0 is scored as a new one, and so divided by `correction` (..., m).
    """
    scores, weights = data.model.unweigh(scores), data.study.kept_weights()
    if weights is not None and data.backend.between_graphs(_has_light, weights):
        light = data.backend.asarray(weights < _LIGHT, data.like)[..., None, :]
        scores = data.xp.where(light, data.model.residuals(data.project_plainly(directions)), scores)
    if data.study.design is not None and (exact := data.backend.between_graphs(data.study.fitted_exactly)):
        # Rounding would choose their sign.
        scores = zero_unless(
            data.backend.asarray(~np.isin(np.arange(data.n_samples), exact), data.like), scores
        )
    scores = data.among_all_samples(scores * data.unit[..., None])
    if data.study.kept is None:
        return scores
    dropped = tuple(sorted(set(range(data.n_all_samples)) - set(data.study.kept)))
    others = _as_new_samples(data, dropped, directions)
    others = others if correction is None else others / correction[..., None]
    return scores + with_zeros(zero_unless(data.xp.isfinite(others), others), dropped, data.n_all_samples)


def _has_light(weights: np.ndarray) -> bool:
    return bool(weights.min() < _LIGHT)


def _as_new_samples(data: CentredMatrix, rows: tuple[int, ...], directions: Array) -> Array:
    """As `transform` does it, fitted on the features that each has. But these rows may hold anything."""
    moments, complete = data.fitted_moments, inner_products(directions, directions)
    inverse = divide_or_zero(1.0, sqrt_or_zero(diagonal(complete)))[..., None]
    sliced = {
        "mean": moments.mean,
        "directions": data.residuals.scaled(directions),
        "components": directions * inverse,
    }
    shared = {}
    if moments.coefficients is not None and data.study.basis is not None:
        sliced["coefficients"], shared["basis"] = (
            moments.coefficients,
            data.asarray(data.study.basis[list(rows)]),
        )
    task = Task(
        kernels.project_observed, data.dtype, {"missing": True}, sliced, shared, origin=moments.origin
    )
    found = SomeRows(data.context.whole, rows).sweep(task, "Scores", data.support(directions))
    on_observed = complete @ (inverse * solve_each(found["overlap"], found["product"] * inverse))
    return data.xp.where(found["absent"].mT > 0, on_observed, found["product"])

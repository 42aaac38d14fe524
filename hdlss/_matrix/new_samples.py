"""Project samples that a fit has not seen."""

from collections.abc import Sequence
from typing import Any

from hdlss_backends import Array, Task, backend_of

from .._errors import first_true, happens, in_problem, may_happen
from .._linalg.vectors import diagonal, epsilon, identity, sqrt_or_zero
from .._progress import Progress
from .._sources.storage import Storage
from .._sources.table import open_storage
from . import faults, kernels


def check_same_place(name: str, array: Array, fitted: Array) -> None:
    given, own = backend_of(array), backend_of(fitted)
    if given.name != own.name:
        raise TypeError(
            f"{name} is {given.name} data, but the fit holds {own.name} arrays. "
            f"Convert {name} to {own.name}, "
            "or save the fit and load it with like=. transform also takes like=fit.components for host data."
        )
    devices = given.device(array), own.device(fitted)
    if devices[0] is not None and devices[1] is not None and devices[0] != devices[1]:
        raise ValueError(
            f"{name} is on device {devices[0]}, but the fit is on {devices[1]}; move {name} there."
        )


def _check_shape(storage: Storage, components: Array) -> None:
    if storage.shape[-1] != components.shape[-1]:
        raise ValueError(
            f"X has {storage.shape[-1]} features, but the fit has {components.shape[-1]}. "
            "Pass the same features in the same order, with samples in rows."
        )
    given, own = storage.shape[:-2], tuple(components.shape[:-2])
    if any(a != b and 1 not in (a, b) for a, b in zip(given[::-1], own[::-1], strict=False)):
        raise ValueError(f"X has batch shape {given}, which does not broadcast with the fit's {own}.")


def project_new_samples(
    X: Any,
    components: Array,
    mean: Array,
    scale: Array,
    *,
    missing: str,
    names: Sequence[str] | None = None,
    like: Array | None = None,
    progress: bool = True,
) -> Array:
    """Scores (..., n, m), in the floating type of `X`, with no copy of it."""
    if like is None and isinstance(X, list | tuple):
        like = components
    storage, _ = open_storage(X, missing, like, names)
    check_same_place("X", storage.like, components)
    _check_shape(storage, components)
    backend, xp = storage.backend, storage.backend.xp
    dtype = xp.result_type(storage.dtype, components.dtype)
    components, mean, scale = (xp.astype(array, dtype, copy=False) for array in (components, mean, scale))
    sliced = {"mean": mean[..., None, :], "directions": components / scale[..., None, :]}
    storage.progress = Progress(progress and backend.readable(storage.like))
    try:
        with backend.computing(storage.like, storage.shape):
            if missing == "mean":
                task = Task(kernels.project_observed, dtype, {}, {**sliced, "components": components}, {})
                found = storage.sweep(task, "Scores")
                faults.check_finite(found["product"], storage, missing=True)
                faults.check_observed(found["absent"] == storage.shape[-1])
                scores = _fitted_on_observed(found, components)
            else:
                task = Task(kernels.project, dtype, {"missing": False}, sliced, {})
                scores = storage.sweep(task, "Scores")["product"].mT
                faults.check_finite(scores, storage, missing=False)
    finally:
        storage.progress.close()
    return xp.astype(scores, storage.dtype, copy=False)


def _fitted_on_observed(found: dict[str, Array], components: Array) -> Array:
    """Fit each incomplete sample to the components by least squares, and score that fitted sample."""
    backend = backend_of(components)
    xp, scores, incomplete = backend.xp, found["product"].mT, found["absent"] > 0
    if not may_happen(incomplete):
        return scores
    count = components.shape[-2]
    complete = components @ components.mT
    lengths = sqrt_or_zero(diagonal(complete))[..., None, :]
    overlap = xp.reshape(found["overlap"], (*scores.shape, count)) / (
        lengths[..., None] * lengths[..., None, :]
    )
    overlap = xp.where(incomplete[..., None], overlap, identity(count, overlap))
    if backend.readable(overlap):
        values, vectors = backend.linalg("eigh", backend.stop_gradient(overlap))
        undetermined = values[..., 0] < 100 * epsilon(overlap)
        if happens(undetermined):
            place = first_true(undetermined)
            component = int(xp.argmax(xp.abs(vectors[(*place, slice(None), 0)])))
            raise ValueError(
                f"Row {place[-1]}{in_problem(place[:-1])} of X has too few of the features of component "
                f"{component} to score it. Remove that sample, or use fewer or less sparse components."
            )
    coefficients = backend.linalg("solve", overlap, (scores / lengths)[..., None])[..., 0] / lengths
    return xp.where(incomplete, coefficients @ complete, scores)

"""Project samples that a fit has not seen."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import NUMPY, Array, Origin, Partial, Task, backend_of, is_array

from .._conditions import first_true, happens, in_problem, may_happen
from .._labels.designs import Design
from .._labels.matching import ABSENT
from .._labels.new_features import find_features
from .._labels.sheets import read_sheet
from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, epsilon, identity, sqrt_or_zero
from .._options import Options, read_options
from .._passes import faults, kernels
from .._passes.first_pass import thin_width
from .._sources import codes
from .._sources.counts import Normalization
from .._sources.library_sizes import on_scale_of
from .._sources.mistakes import warn_of_zeros
from .._sources.names import Labels, Names, listed
from .._sources.rows import is_series
from .._sources.storage import Storage
from .opening import open_storage, working_on
from .prepared import Prepared


class Fitted(NamedTuple):
    """What a projection needs of a fit."""

    components: Array
    mean: Array
    scale: Array
    features: Names = Names()
    mean_remainder: Array | None = None
    design: Design | None = None
    coefficients: Array | None = None
    alleles: Labels | None = None
    normalization: Normalization | None = None


def check_same_place(name: str, array: Array, fitted: Array) -> None:
    given, held = backend_of(array), backend_of(fitted)
    if given.name != held.name:
        raise TypeError(
            f"{name} is {given.name} data, but the fit holds {held.name} arrays. "
            f"Convert {name} to {held.name}, "
            "or save the fit and load it with like=. transform also takes like=fit.components for host data."
        )
    devices = given.device(array), held.device(fitted)
    if devices[0] is not None and devices[1] is not None and devices[0] != devices[1]:
        raise ValueError(
            f"{name} is on device {devices[0]}, but the fit is on {devices[1]}; move {name} there."
        )


def _check_shape(storage: Storage, components: Array, by_position: bool) -> None:
    if by_position and storage.shape[-1] != components.shape[-1]:
        raise ValueError(
            f"X has {storage.shape[-1]} features, but the fit has {components.shape[-1]}. "
            "Pass the same features in the same order, with samples in rows, or pass feature_names."
        )
    given, held = storage.shape[:-2], tuple(components.shape[:-2])
    if any(a != b and 1 not in (a, b) for a, b in zip(given[::-1], held[::-1], strict=False)):
        raise ValueError(f"X is a stack of shape {given}, which does not broadcast with the fit's {held}.")


def open_new_samples(
    X: Any, given: Mapping[str, Any], takes_covariates: bool = False
) -> tuple[Storage, Options]:
    """Prepared data brings the options that describe it, unless the call names others."""
    if isinstance(X, Prepared):
        described = (
            "sample_names",
            "feature_names",
            "missing_value",
            "like",
            *("covariates",) * takes_covariates,
        )
        kept = {name: X._given[name] for name in described if X._given.get(name) is not None}
        named = {name: given[name] for name in ("covariates", "feature_names") if given.get(name) is not None}
        X, given = X.X, {**given, **kept, **named}
    options = read_options(given)
    return open_storage(X, options, new_samples=True), options


def project_new_samples(X: Any, fit: Fitted, given: Mapping[str, Any], with_norms: bool = False) -> Array:
    """Scores (..., n, m), in the floating type of `X`, with no copy of it.

    `with_norms` adds a column with the squared length of each unscaled sample, and puts gaps at the mean.
    """
    if given.get("like") is None and isinstance(X, (list, tuple)):
        given = {**given, "like": fit.components}
    storage, options = open_new_samples(X, given, fit.design is not None)
    missing = options.missing
    check_same_place("X", storage.like, fit.components)
    if storage.backend is NUMPY:
        warn_of_zeros(storage)
    column_of_each, swapped = find_features(storage, fit.features, fit.alleles, missing)
    _check_shape(storage, fit.components, by_position=column_of_each is None)
    with working_on(storage, options.progress):
        if fit.normalization is not None:
            storage = on_scale_of(storage, fit.normalization, column_of_each)
        xp = storage.backend.xp
        dtype = xp.result_type(storage.dtype, fit.components.dtype)
        components = xp.astype(fit.components, dtype, copy=False)
        sliced, columns, origin = _per_column(storage, fit, components, column_of_each, swapped)
        shared = _covariates(storage, fit, options.covariates, dtype)

        def sweep(kernel: Callable[..., Partial], width: int | None) -> dict[str, Array]:
            watch = codes.extremes if storage.may_hold_codes and origin is None else None
            task = Task(
                kernel,
                dtype,
                {"missing": missing != "raise"},
                sliced,
                shared,
                "add",
                width,
                (),
                watch,
                origin,
            )
            found = storage.sweep(task, "Scores", columns, gathered=True)
            if watch is not None:
                codes.warn_of_code(found["lowest"], found["highest"])
            faults.check_finite(found["product"], storage, missing != "raise", columns)
            return found

        if missing == "raise" or with_norms:
            del sliced["components"]
            scores = sweep(
                kernels.project_with_norms if with_norms else kernels.project, thin_width(storage)
            )["product"].mT
        else:
            found = sweep(kernels.project_observed, None)
            n_read = sliced["components"].shape[-1]
            faults.check_observed(found["absent"] == n_read, storage)
            incomplete = (found["absent"] > 0) | (n_read < components.shape[-1])
            scores = _fitted_on_observed(found, components, incomplete, storage)
    with storage.backend.on_device(scores):
        return xp.astype(scores, storage.dtype, copy=False)


def _covariates(storage: Storage, fit: Fitted, covariates: Any, dtype: Any) -> dict[str, Array]:
    """The new samples' basis, as the kernels take it."""
    backend, n_samples = storage.backend, storage.shape[-2]
    if fit.design is None:
        if covariates is not None:
            raise ValueError("This fit removed no covariates, so transform takes none.")
        return {}
    if covariates is None:
        raise ValueError(
            f"This fit removed the covariates {listed(list(fit.design.readings))}; pass those of the new "
            "samples as covariates=."
        )
    if is_array(covariates) and (
        backend_of(covariates).tracks_gradient(covariates) or not backend_of(covariates).readable(covariates)
    ):
        basis = fit.design.traced_basis(covariates if covariates.ndim > 1 else covariates[:, None], dtype)
        if basis.shape[-2] != n_samples:
            raise ValueError(f"covariates has {basis.shape[-2]} rows, but X has {n_samples} samples.")
    else:
        if (
            n_samples == 1
            and is_series(covariates)
            and set(fit.design.readings) <= set(map(str, covariates.index))
        ):
            covariates = {name: [value] for name, value in covariates.items()}  # one row of a sheet
        columns = backend.between_graphs(read_sheet, covariates, storage.samples, n_samples, "covariates")
        basis = backend.asarray(fit.design.basis(columns, storage.samples, "covariates"), storage.like, dtype)
    return {} if fit.coefficients is None else {"basis": basis}


def _per_column(
    storage: Storage,
    fit: Fitted,
    components: Array,
    column_of_each: np.ndarray | None,
    swapped: np.ndarray | None,
) -> tuple[dict[str, Array], np.ndarray | None, Origin | None]:
    """The fit's arrays in the order of the columns to read, which spares reordering the data."""
    backend = storage.backend
    mean, scale = (
        backend.xp.astype(a, components.dtype, copy=False)[..., None, :] for a in (fit.mean, fit.scale)
    )
    remainder = (
        None
        if fit.mean_remainder is None
        else backend.xp.astype(fit.mean_remainder, mean.dtype)[..., None, :]
    )
    origin = None
    if storage.needs_origin and backend.readable(mean):
        origin, mean = Origin(backend.to_host(mean).astype(float)), 0 * mean
    sliced = {
        "mean": mean if remainder is None else mean + remainder,
        "directions": components / scale,
        "components": components,
    }
    if fit.coefficients is not None:
        sliced["coefficients"] = backend.xp.astype(fit.coefficients, mean.dtype, copy=False)
    if swapped is not None and swapped.any():
        # (2 - x - mean) v = (x - (2 - mean)) (-v), so the fit is turned and the data is not.
        signs = backend.asarray(1 - 2 * swapped, mean, mean.dtype)
        sliced = {
            name: array * signs + (1 - signs if name == "mean" else 0) for name, array in sliced.items()
        }
    columns = None
    if column_of_each is not None:
        features = np.argsort(column_of_each)[np.sum(column_of_each == ABSENT) :]
        sliced = {name: backend.take_columns(array, features) for name, array in sliced.items()}
        columns = column_of_each[features]
        origin = None if origin is None else origin.cut(features)
    for column, message in storage.unreadable.items():
        if columns is None or column in columns:
            raise TypeError(message)
    return sliced, None if columns is None or len(columns) == storage.shape[-1] else columns, origin


def _fitted_on_observed(
    found: dict[str, Array], components: Array, incomplete: Array, storage: Storage
) -> Array:
    """Fit each incomplete sample to the components by least squares, and score that fitted sample."""
    backend = backend_of(components)
    xp, scores = backend.xp, found["product"].mT
    if not may_happen(incomplete):
        return scores
    count = components.shape[-2]
    complete = components @ components.mT
    lengths = sqrt_or_zero(diagonal(complete))[..., None, :]
    overlap = xp.moveaxis(found["overlap"], -1, -3) / (lengths[..., None] * lengths[..., None, :])
    overlap = xp.where(incomplete[..., None], overlap, identity(count, overlap))
    least = 100 * epsilon(overlap)
    if not backend.readable(overlap):
        # By elimination, since a library's solver waits for its status, and may miss a singular system.
        solved = solve_each(xp.moveaxis(overlap, -3, -1), (scores / lengths).mT, least, strict=True).mT
        return xp.where(incomplete, solved / lengths @ complete, scores)
    values, vectors = backend.linalg("eigh", backend.stop_gradient(overlap))
    if happens(undetermined := values[..., 0] < least):
        place = first_true(undetermined)
        component = int(xp.argmax(xp.abs(vectors[(*place, slice(None), 0)])))
        raise ValueError(
            f"R{storage.place(place[-1])[1:]}{in_problem(place[:-1])} of X has too few of the features "
            f"of component {component} to score it. Remove that sample, or use fewer or less sparse "
            "components."
        )
    coefficients = backend.linalg("solve", overlap, (scores / lengths)[..., None])[..., 0] / lengths
    return xp.where(incomplete, coefficients @ complete, scores)

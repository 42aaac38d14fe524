"""Match new samples to the features of a fit, and make passes over them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import NUMPY, Array, Coding, DType, Origin, Partial, Task, backend_of, is_array

from .._conditions import happens
from .._labels.designs import Design
from .._labels.lookup import Samples, choose, named_columns
from .._labels.sheets import Column
from .._names.matching import ABSENT
from .._names.names import Names, listed
from .._options import Options, read_assumptions, read_options
from .._passes import faults, kernels
from .._sources import codes
from .._sources.annotated import is_anndata
from .._sources.mistakes import check_zeros
from .._sources.provenance import PLAIN, Provenance
from .._sources.rows import is_series
from .._sources.storage import Storage
from .._sources.wrappers import SomeRows
from .._types import Data, Sheet
from .opening import open_storage, samples_of, working_on
from .prepared import Prepared

# Where new samples are prepared, these of a call come before theirs.
_OWN_OF_A_CALL = ("covariates", "feature_names", "sheet", "layer")


class Fitted(NamedTuple):
    """What a projection needs of a fit."""

    components: Array
    mean: Array
    scale: Array
    features: Names = Names()
    mean_remainder: Array | None = None
    design: Design | None = None
    coefficients: Array | None = None
    provenance: Provenance = PLAIN


def check_same_place(name: str, array: Array, fitted: Array) -> None:
    given = backend_of(array)
    held = backend_of(fitted)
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


def _check_stack(storage: Storage, components: Array) -> None:
    given = storage.shape[:-2]
    held = tuple(components.shape[:-2])
    if any(a != b and 1 not in (a, b) for a, b in zip(given[::-1], held[::-1], strict=False)):
        raise ValueError(f"X is a stack of shape {given}, which does not broadcast with the fit's {held}.")


def is_mapped_sample(X: Data) -> bool:
    """A mapping such as jax.vmap hands over one sample at a time, without its axis."""
    return is_array(X) and X.ndim == 1 and not backend_of(X).readable(X)


def as_rows(X: Data, covariates: Sheet) -> tuple[Data, Sheet]:
    """Give a mapped sample and its covariates their axis back."""
    if not is_mapped_sample(X):
        return X, covariates
    if is_array(covariates):
        covariates = backend_of(covariates).xp.reshape(covariates, (1, -1))
    return X[None, :], covariates


def open_new_samples(
    X: Data, given: Mapping[str, Any], takes_covariates: bool = False
) -> tuple[Storage, Options]:
    """Prepared data brings the options that describe it, unless the call names others."""
    if isinstance(X, Prepared):
        described = (
            "sample_names",
            "feature_names",
            "missing_value",
            "like",
            "sheet",
            "layer",
            *("covariates",) * takes_covariates,
        )
        kept = {name: X._given[name] for name in described if X._given.get(name) is not None}
        named = {name: given[name] for name in _OWN_OF_A_CALL if given.get(name) is not None}
        assumed = X._options.assume + read_assumptions(given.get("assume"))
        X = X.X
        given = {**given, **kept, **named, "assume": assumed}
    options = read_options(given)
    return open_storage(X, options, new_samples=True), options


class NewSamples:
    """Samples whose features have been matched to a fit's. `sliced` has its arrays in their order."""

    def __init__(self, storage: Storage, options: Options, fit: Fitted) -> None:
        n_features = fit.components.shape[-1]
        matched = fit.provenance._match(storage, fit.features, n_features, options.missing, options.assume)
        self.storage, self.column_of_each, self.mirrored = matched
        _check_stack(self.storage, fit.components)

        xp = self.storage.backend.xp
        self.missing = options.missing != "raise"
        self.dtype = xp.result_type(self.storage.dtype, fit.components.dtype)
        self.components = xp.astype(fit.components, self.dtype, copy=False)
        self.sliced, self._columns, self._origin = _per_column(
            self.storage, fit, self.components, self.column_of_each, self.mirrored
        )
        self.shared = _covariates(self.storage, fit, options, self.dtype)

    def sweep(
        self, kernel: Callable[..., Partial], uses: tuple[str, ...], is_lazy: bool = False, **shared: Array
    ) -> dict[str, Array]:
        """The kernel gets centred blocks, and the arrays that it `uses`. Its `"product"` must be finite."""
        storage = self.storage
        sliced = {name: a for name, a in self.sliced.items() if name in (*uses, "centre", "coefficients")}
        coding = Coding(self.dtype, self.missing)
        task = Task(kernel, coding, {}, sliced, self.shared | shared, origin=self._origin, is_lazy=is_lazy)
        looks_for_codes = storage.may_hold_codes and self._origin is None
        if looks_for_codes:
            task = task._replace(kernel=kernels.with_extremes, options={"kernel": kernel})
        found = storage.sweep(task, "Scores", self._columns, gathered=True)
        if looks_for_codes:
            codes.refuse_code(found["lowest"], found["highest"], self._read_columns)
        if happens(~storage.backend.xp.isfinite(found["product"])):
            faults.refuse_not_finite(storage, self.missing, self._columns)
        return found

    def sweep_rows(
        self, kernel: Callable[..., Partial], uses: str, rows: np.ndarray | None, height: int
    ) -> dict[str, Array]:
        """Run a kernel on some samples, or on all, as they are. It gets only the array that it `uses`."""
        storage = self.storage if rows is None else SomeRows(self.storage, rows.tolist())
        task = Task(kernel, Coding(self.dtype, True), sliced={uses: self.sliced[uses]}, height=height)
        return storage.sweep(task, "Gaps", self._columns, gathered=True)

    def _read_columns(self, places: np.ndarray) -> Array:
        """Return the columns at these places among those that a pass reads."""
        return self.storage.values(places if self._columns is None else self._columns[places])

    def values(self) -> Array:
        """A copy (..., n, d) in the order of the fit's features, with NaN for those that are absent."""
        backend = self.storage.backend
        values = self.storage.values(self._columns)
        if self.column_of_each is not None:
            read = np.arange(values.shape[-1]) if self._columns is None else self._columns
            places = np.where(
                self.column_of_each == ABSENT, len(read), np.searchsorted(read, self.column_of_each)
            )
            values = backend.xp.concat([values, backend.xp.full_like(values[..., :1], np.nan)], axis=-1)
            values = backend.take_columns(values, places)
        return (
            values
            if self.mirrored is None
            else backend.xp.where(backend.asarray(self.mirrored, values), 2 - values, values)
        )


def with_layer_of(fit: Provenance, X: Data, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """An AnnData is read from the layer that was fitted, unless the call names another."""
    return {**given, "layer": fit.layer} if given.get("layer") is None and is_anndata(X) else given


@contextmanager
def matched_to(X: Data, fit: Fitted, given: Mapping[str, Any]) -> Iterator[NewSamples]:
    if given.get("like") is None and isinstance(X, (list, tuple)):
        given = {**given, "like": fit.components}
    given = with_layer_of(fit.provenance, X, given)
    storage, options = open_new_samples(X, given, fit.design is not None)
    check_same_place("X", storage.like, fit.components)
    if storage.backend is NUMPY:
        check_zeros(storage, storage.scattered_entries(), options.assume)
    with working_on(storage, options.progress):
        yield NewSamples(storage, options, fit)


def _new_columns(design: Design, covariates: Sheet, samples: Samples) -> list[Column]:
    """Return the covariates of new samples.

    Unless they are given, the sheet has them under the fit's names.
    """
    if covariates is None:
        if samples.sheet is None or None in design.names:
            names = list(design.readings) if None in design.names else design.names
            raise ValueError(
                f"This fit removed the covariates {listed(names)}; pass those of the new samples as "
                "covariates=."
            )
        return named_columns(design.names, samples, "The fit")
    is_one_row = samples.size == 1 and is_series(covariates)
    if is_one_row and set(design.names) <= set(map(str, covariates.index)):
        covariates = {name: [value] for name, value in covariates.items()}
    chosen = choose(covariates, samples, "covariates")
    if chosen.formula not in (None, design.formula and design.formula.text):
        raise ValueError(
            f"covariates is {chosen.formula!r}, which is not what the fit removed: {design}. Leave it out."
        )
    return chosen.columns


def _covariates(storage: Storage, fit: Fitted, options: Options, dtype: DType) -> dict[str, Array]:
    """The new samples' basis, as the kernels take it."""
    backend = storage.backend
    n_samples = storage.shape[-2]
    covariates = options.covariates
    if fit.design is None:
        if covariates is not None:
            raise ValueError("This fit removed no covariates, so transform takes none.")
        return {}
    if is_array(covariates) and (
        backend_of(covariates).tracks_gradient(covariates) or not backend_of(covariates).readable(covariates)
    ):
        basis = fit.design.traced_basis(covariates if covariates.ndim > 1 else covariates[:, None], dtype)
        if basis.shape[-2] != n_samples:
            raise ValueError(f"covariates has {basis.shape[-2]} rows, but X has {n_samples} samples.")
    else:
        columns = backend.between_graphs(_new_columns, fit.design, covariates, samples_of(storage, options))
        basis = backend.asarray(fit.design.basis(columns, storage.samples, "covariates"), storage.like, dtype)
    return {} if fit.coefficients is None else {"basis": basis}


def _per_column(
    storage: Storage,
    fit: Fitted,
    components: Array,
    column_of_each: np.ndarray | None,
    mirrored: np.ndarray | None,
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
        origin = Origin(backend.to_host(mean).astype(float))
        mean = 0 * mean
    sliced = {
        "centre": mean if remainder is None else mean + remainder,
        "directions": components / scale,
        "components": components,
    }
    if fit.coefficients is not None:
        sliced["coefficients"] = backend.xp.astype(fit.coefficients, mean.dtype, copy=False)
    if mirrored is not None and mirrored.any():
        # (2 - x - mean) v = (x - (2 - mean)) (-v), so the fit is turned and the data is not.
        signs = backend.asarray(1 - 2 * mirrored, mean, mean.dtype)
        sliced = {
            name: array * signs + (1 - signs if name == "centre" else 0) for name, array in sliced.items()
        }
    sliced["scale"] = scale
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

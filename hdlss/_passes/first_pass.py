"""The first pass over the data: run it, refuse what cannot be analysed, and choose the working unit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Origin, Task, backend_of, fused

from .._host import fetch, is_small
from .._linalg.vectors import count_true, diagonal, trace
from .._samples.model import SampleModel
from .._sources import codes
from .._sources.storage import Storage
from . import faults, gaps, scan
from .moments import Moments, new_origin
from .shortcuts import Scan, Shortcut, choose_shortcut, takes_shortcuts

# Running sums down longer columns lose digits in float32.
_LONG_COLUMN = 8192
# A product of the raw data rounds in proportion to its means, so they may be this many spreads at most.
_SMALL_MEAN = 16
_EXACT_COUNTS = 2**24  # Beyond this many features, a float32 count could hide a gap.
_SAMPLED_COEFFICIENTS = 4096


class Sums(NamedTuple):
    """What the pass finds, unchecked and in the data's units. `scan.scan` names the arrays."""

    arrays: dict[str, Array]
    origin: Origin | None


class Summary(NamedTuple):
    """The few numbers by which the pass is judged. Each is (..., 1), or None if it is not needed."""

    total: Array  # The sum of the features' variances.
    mean_square: Array | None  # Of the features' means.
    removed: Array | None  # The typical size of a feature's fitted covariates.
    largest_mean: Array | None  # Among the means and the covariates' effects, in the features' scales.
    kept_share: Array | None  # Of the squares, after a shortcut has removed the regression from them.
    observed: Array | None  # (..., n, 1): how many features each sample has.
    n_varying: Array | None  # How many features are not constant.


class Scanned(NamedTuple):
    moments: Moments
    gram: Array | None  # It is unweighted, and in the working unit.
    pair_factors: Array | None  # What that has been multiplied by, if gaps are treated pairwise.
    small_means: bool  # Whether linear products may take the data uncentred.
    sums: Sums  # These lack the Gram matrix, which would otherwise be held twice.
    n_varying: Array | None
    fetched: dict[str, np.ndarray]  # Host copies of "gram", "unit" and "n_varying", if they were small.


def measure(storage: Storage, model: SampleModel, request: Scan, shortcut: Shortcut | None = None) -> Sums:
    """Read all the data once, for each feature's regression and for what `request` asks."""
    backend = storage.backend
    widest = backend.widest_float(storage.like)
    faults.check_room(storage, model.n_terms)
    if request.gram:
        faults.check_square(storage, model.n_samples)

    needs_digits = model.n_samples > _LONG_COLUMN and not request.gram
    used = model.changed(dtype=widest) if needs_digits else model
    shared = {} if model.is_plain else {"design": used.design, "estimator": used.estimator}
    if used.root is not None:
        shared["root"] = used.root
    # A binomial scale depends on the values themselves, so they may not be shifted.
    is_binomial = request.standardize == "binomial"
    origin = None if is_binomial else new_origin(storage)
    needs_extremes = is_binomial or (storage.may_hold_codes and origin is None)
    task = Task(
        scan.scan,
        used.dtype,
        options={
            "shortcut": shortcut,
            "center": model.has_intercept,
            "standardize": request.standardize,
            "missing": None if request.missing == "raise" else request.missing,
            "resolution": storage.resolution,
            "gram": request.gram,
            "squares": request.variances or not request.gram,
        },
        shared=shared,
        width=None if request.gram else storage.thin_width(),
        watch=codes.extremes if needs_extremes else None,
        origin=origin,
        only_products=shortcut == "raw",
    )
    found = storage.sweep(task, "Reading")

    if request.gram and shortcut:
        # The shortcut has left the regression in the Gram matrix, and it is removed here once for all.
        uncentred = backend.xp.astype(found["gram"], widest)
        found["gram"] = (model if model.is_plain else model.changed(dtype=widest)).sandwich(uncentred)
        if not backend.on_cpu(storage.like):  # On a CPU, each block has checked its own digits.
            found["kept_share"] = trace(found["gram"]) / trace(uncentred)
    arrays = {name: backend.xp.astype(array, model.dtype, copy=False) for name, array in found.items()}
    return Sums(arrays, None if origin is None else Origin(origin.values))


@fused
def _summarise(
    mean: Array,
    found: dict[str, Array],
    root: Array | None,
    *,
    degrees: int,
    request: Scan,
    watch_means: bool,
) -> Summary:
    xp = backend_of(mean).xp
    n_features = mean.shape[-1]
    if request.gram:
        squares = diagonal(found["gram"])[..., None, :]
        squares = squares if root is None else squares * root * root
    else:
        squares = found["squares"]
    total = xp.sum(squares, axis=-1) / degrees

    mean_square = removed = largest_mean = n_varying = None
    if not request.standardize and not request.allows_constant:
        mean_square = xp.vecdot(mean, mean) / n_features
        if "coefficients" in found:
            some = found["coefficients"][..., :: 1 + n_features // _SAMPLED_COEFFICIENTS]
            removed = xp.sqrt(xp.sum(some**2, axis=(-2, -1)) / some.shape[-1])[..., None]
    if watch_means:
        fitted = xp.concat([mean, found["coefficients"]], axis=-2) if "coefficients" in found else mean
        fitted = fitted / found["scale"] if "scale" in found else fitted
        largest_mean = xp.maximum(xp.max(fitted, axis=(-2, -1)), -xp.min(fitted, axis=(-2, -1)))[..., None]
    if request.variances:
        n_varying = count_true(found["squares"][..., 0, :] > 0, total.dtype)
    return Summary(
        total, mean_square, removed, largest_mean, found.get("kept_share"), found.get("observed"), n_varying
    )


def _check(storage: Storage, request: Scan, found: dict[str, Array], summary: Summary) -> None:
    """Refuse data that cannot be analysed. `summary` is on the host."""
    allows_gaps = request.missing != "raise"
    if storage.may_hold_codes and "lowest" in found:
        codes.warn_of_code(found["lowest"], found["highest"], storage.values)
    faults.check_finite(summary.total, storage, allows_gaps)
    if request.standardize == "binomial":
        codes.check_binomial_range(found["lowest"], found["highest"], storage.features)
    if allows_gaps:
        faults.check_observed(summary.observed == 0, storage)
    if not request.allows_constant:
        mean_variance = summary.total / storage.shape[-1]
        faults.check_variance(mean_variance, summary.mean_square, storage, allows_gaps)
        faults.check_unexplained(mean_variance, summary.removed, storage)


@fused
def _in_working_unit(
    total: Array, gram: Array | None, squares: Array | None, *, degrees: int, allows_constant: bool
) -> tuple[Array, Array, Array | None, Array | None]:
    """Return the unit, and in it the total variance, the Gram matrix and the features' variances."""
    backend = backend_of(total)
    xp = backend.xp
    squared_unit = backend.stop_gradient(total)
    if allows_constant:
        least = float(xp.finfo(total.dtype).smallest_normal) ** 0.5
        squared_unit = xp.where(squared_unit > least, squared_unit, 1.0)
    return (
        xp.sqrt(squared_unit),
        total / squared_unit,
        None if gram is None else gram / squared_unit[..., None],
        None if squares is None else squares[..., 0, :] / (degrees * squared_unit),
    )


def first_pass(
    storage: Storage, model: SampleModel, request: Scan, read: Callable[[], Sums] | None = None
) -> Scanned:
    """Measure the data, check it, and put it in the working unit. `read` gives sums that exist already."""
    n_features = storage.shape[-1]
    sums = read() if read else measure(storage, model, request, choose_shortcut(storage, model, request))
    found = sums.arrays
    summary = _summarise(
        found["mean"],
        found,
        model.root,
        degrees=model.degrees,
        request=request,
        watch_means=takes_shortcuts(storage),
    )
    unit, total_variance, gram, variances = _in_working_unit(
        summary.total,
        found.get("gram"),
        found.get("squares"),
        degrees=model.degrees,
        allows_constant=request.allows_constant,
    )

    # Under a trace nothing can be checked, and gaps must be assumed wherever they are allowed.
    has_gaps = "observed" in found
    small_means = False
    fetched = {}
    if storage.backend.readable(summary.total):
        # One read serves all the checks, and brings a small Gram matrix along.
        brings_gram = gram is not None and is_small(gram)
        host_gram, host_unit, *numbers = fetch(*((gram, unit) if brings_gram else (None, None)), *summary)
        known = Summary(*numbers)
        if known.kept_share is not None and not np.all(known.kept_share >= 1 - scan.MOST_EXPLAINED):
            return first_pass(storage, model, request, lambda: measure(storage, model, request))
        _check(storage, request, found, known)
        if known.observed is not None:
            has_gaps = n_features >= _EXACT_COUNTS or bool(np.any(known.observed < n_features))
        if known.largest_mean is not None and not has_gaps:
            small_means = bool(np.all(known.largest_mean <= _SMALL_MEAN * np.sqrt(known.total / n_features)))
        if brings_gram and not (has_gaps and "pairs" in found):
            fetched = {"gram": host_gram, "unit": host_unit, "n_varying": known.n_varying}

    sample_shares = feature_shares = pair_factors = None
    if has_gaps:
        sample_shares = found["observed"][..., 0] / found["features"][..., 0]
        feature_shares = found["degrees"][..., 0, :] / model.degrees
    if has_gaps and "pairs" in found:
        pair_factors = gaps.pair_factors(found["pairs"], found["features"], storage)
        gram = gram * pair_factors
        variances = None if variances is None else variances / feature_shares
    moments = Moments(
        mean=found["mean"],
        scale=found.get("scale"),
        coefficients=found.get("coefficients"),
        unit=unit,
        total_variance=total_variance,
        variances=variances,
        sample_shares=sample_shares,
        feature_shares=feature_shares,
        origin=sums.origin,
    )
    kept = {name: array for name, array in found.items() if name not in ("gram", "pairs", "kept_share")}
    return Scanned(
        moments, gram, pair_factors, small_means, Sums(kept, sums.origin), summary.n_varying, fetched
    )

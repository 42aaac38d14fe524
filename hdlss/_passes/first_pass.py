"""The first pass over the data: run it, refuse what cannot be analysed, and choose the working unit."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Coding, Origin, Task, backend_of, fused

from .._host import fetch, is_small, send
from .._linalg.vectors import count_true, demean, diagonal
from .._samples.model import SampleModel
from .._sources import codes
from .._sources.storage import Storage
from . import faults, gaps, scan
from .moments import Moments, new_origin
from .scan import Scan

# Running sums down longer columns lose digits in float32.
_LONG_COLUMN = 8192
_EXACT_COUNTS = 2**24  # Beyond this many features, a float32 count could hide a gap.
_SAMPLED_COEFFICIENTS = 4096


class Sums(NamedTuple):
    """What the pass finds, unchecked and in the data's units. `scan.scan` names the arrays."""

    arrays: dict[str, Array]
    origin: Origin | None


class _Totals(NamedTuple):
    """All that has no axis of features. Each is (..., 1) unless it says otherwise, or None if not needed."""

    gram: Array  # (..., n, n)
    pairs: Array  # (..., n, n): how many features each two samples have in common.
    root: Array  # (..., 1, n): of the samples' weights.
    squares: Array  # The sum over the features, if there is no Gram matrix to give it.
    mean_square: Array  # The sum of the features' squared means.
    removed: Array  # The typical size of a feature's fitted covariates.
    observed: Array  # (..., n, 1): how many features each sample has.
    features: Array  # (..., 1, 1): how many any sample has.
    n_varying: Array


class SampleSums(NamedTuple):
    """What a sample space is made of. It is on the host if it is small, and else beside the data."""

    gram: Array | None  # It is unweighted, and in the working unit.
    unit: Array
    n_varying: Array | None
    shares: Array | None  # (..., n): how much of each sample is observed, if there are gaps.


class FirstPass(NamedTuple):
    moments: Moments
    samples: SampleSums
    pair_factors: Array | None  # What the Gram matrix has been multiplied by, if gaps are treated pairwise.
    sums: Sums  # These lack the Gram matrix, which would otherwise be held twice.


def measure(storage: Storage, model: SampleModel, request: Scan) -> Sums:
    """Read all the data once, for each feature's regression and for what `request` asks."""
    faults.check_room(storage, model.n_terms, model.n_samples if request.gram else 0)
    backend = storage.backend
    needs_digits = model.n_samples > _LONG_COLUMN and not request.gram
    used = model.changed(dtype=backend.widest_float(storage.like)) if needs_digits else model
    shared = {} if model.is_plain else {"basis": used.design.mT, "estimator": used.estimator}
    if used.root is not None:
        shared["root"] = used.root

    # A binomial scale depends on the values themselves, so they may not be shifted.
    is_binomial = request.standardize == "binomial"
    origin = new_origin(storage) if storage.needs_origin and not is_binomial else None
    options = {
        "request": request,
        "center": model.has_intercept,
        "resolution": storage.resolution,
        "with_extremes": is_binomial or (storage.may_hold_codes and origin is None),
    }
    has_gaps = request.missing != "raise"
    task = Task(
        scan.scan,
        Coding(used.dtype, has_gaps),
        options,
        shared=shared,
        origin=origin,
        is_lazy=True,
        is_square=request.gram,
        height=2 * model.n_terms**2 if has_gaps and not model.is_plain else 0,
    )
    arrays = storage.sweep(task, "Reading")
    if needs_digits:
        arrays = {name: backend.xp.astype(array, model.dtype) for name, array in arrays.items()}
    return Sums(arrays, None if origin is None else Origin(origin.values))


@fused
def _totals(mean: Array, found: dict[str, Array], root: Array | None, *, request: Scan) -> _Totals:
    xp = backend_of(mean).xp
    squares = None if request.gram else xp.sum(found["squares"], axis=-1)
    mean_square = removed = n_varying = None
    if not request.standardize and not request.allows_constant:
        mean_square = (mean @ mean.mT)[..., 0]
        if "coefficients" in found:
            some = found["coefficients"][..., :: 1 + mean.shape[-1] // _SAMPLED_COEFFICIENTS]
            removed = xp.sqrt(xp.sum(some**2, axis=(-2, -1)) / some.shape[-1])[..., None]
    if request.variances:
        n_varying = count_true(found["squares"][..., 0, :] > 0, mean.dtype)
    gram, pairs, observed, features = (found.get(name) for name in ("gram", "pairs", "observed", "features"))
    return _Totals(gram, pairs, root, squares, mean_square, removed, observed, features, n_varying)


@fused
def _in_working_unit(
    like: Array, totals: _Totals, *, degrees: int, is_plain: bool, allows_constant: bool
) -> tuple[Array, Array, Array, Array | None]:
    """Return the total variance, the unit that makes it one, and in that unit itself and the Gram matrix."""
    backend = backend_of(like)
    xp = backend.xp
    gram = totals.gram
    squares = totals.squares
    if gram is not None:
        # The stored means are rounded, which leaves a trace of them. Any other model removes it later.
        gram = demean(demean(gram).mT) if is_plain else gram
        of_samples = diagonal(gram) if totals.root is None else diagonal(gram) * totals.root[..., 0, :] ** 2
        squares = xp.sum(of_samples, axis=-1, keepdims=True)
    total = squares / degrees

    squared_unit = backend.stop_gradient(total)
    if allows_constant:
        # Below this, the products have lost digits, and a gradient could overflow. They count as zeros.
        limits = xp.finfo(total.dtype)
        has_collapsed = squared_unit <= float(limits.smallest_normal) / float(limits.eps)
        squared_unit = xp.where(has_collapsed, 1.0, squared_unit)
        gram = None if gram is None else xp.where(has_collapsed[..., None], 0.0, gram)
    return (
        total,
        xp.sqrt(squared_unit),
        total / squared_unit,
        None if gram is None else gram / squared_unit[..., None],
    )


def _check(storage: Storage, request: Scan, found: dict[str, Array], totals: _Totals, total: Array) -> bool:
    """Refuse data that cannot be analysed, and return whether it has gaps."""
    n_features = storage.shape[-1]
    allows_gaps = request.missing != "raise"
    few = total, totals.mean_square, totals.removed, totals.observed
    total, mean_square, removed, observed = few if isinstance(total, np.ndarray) else fetch(*few)
    if storage.may_hold_codes and "lowest" in found:
        codes.refuse_code(found["lowest"], found["highest"], storage.values)
    if not np.isfinite(total).all():
        faults.refuse_not_finite(storage, allows_gaps)
    if request.standardize == "binomial":
        codes.check_binomial_range(found["lowest"], found["highest"], storage.features)
    if allows_gaps:
        faults.check_observed(observed == 0, storage)
    if not request.allows_constant:
        mean_square = None if mean_square is None else mean_square / n_features
        faults.check_variance(total / n_features, mean_square, removed, storage)
    return allows_gaps and (n_features >= _EXACT_COUNTS or bool(np.any(observed < n_features)))


def judged(storage: Storage, model: SampleModel, request: Scan, sums: Sums) -> FirstPass:
    """Check what `measure` has found, and put it in the working unit."""
    found = sums.arrays
    totals = _totals(found["mean"], found, model.root, request=request)
    is_fetched = totals.gram is not None and is_small(totals.gram)
    if is_fetched:  # One read serves all the checks, and the mathematics that follows.
        totals = _Totals(*fetch(*totals))
    total, unit, total_variance, gram = _in_working_unit(
        totals.squares if totals.gram is None else totals.gram,
        totals,
        degrees=model.degrees,
        is_plain=model.is_plain,
        allows_constant=request.allows_constant,
    )

    # Under a trace nothing can be checked, and gaps must be assumed wherever they are allowed.
    has_gaps = "observed" in found
    if is_fetched or storage.backend.readable(total):
        has_gaps = _check(storage, request, found, totals, total)

    shares = feature_shares = pair_factors = None
    if has_gaps:
        shares = totals.observed[..., 0] / totals.features[..., 0]
        feature_shares = found["degrees"][..., 0, :] / model.degrees
    if has_gaps and totals.pairs is not None:
        pair_factors = gaps.pair_factors(totals.pairs, totals.features, storage)
        gram = gram * pair_factors
    samples = SampleSums(gram, unit, totals.n_varying, shares)
    if is_fetched:
        unit, total_variance, shares, pair_factors = send(
            (unit, total_variance, shares, pair_factors), storage.like
        )

    variances = None
    if "squares" in found:
        variances = found["squares"][..., 0, :] / (model.degrees * unit**2)
        variances = variances if pair_factors is None else variances / feature_shares
    moments = Moments(
        mean=found["mean"],
        scale=found.get("scale"),
        coefficients=found.get("coefficients"),
        unit=unit,
        total_variance=total_variance,
        variances=variances,
        sample_shares=shares,
        feature_shares=feature_shares,
        origin=sums.origin,
    )
    kept = {name: array for name, array in found.items() if name not in ("gram", "pairs")}
    return FirstPass(moments, samples, pair_factors, Sums(kept, sums.origin))

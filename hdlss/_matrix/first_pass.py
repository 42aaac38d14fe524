"""The first pass over the data: run it, refuse what cannot be analysed, and choose the working unit."""

import math
from typing import NamedTuple

from hdlss_backends import Array, Task

from .._errors import happens, may_happen
from .._linalg.vectors import diagonal
from .._sources.storage import Storage
from . import faults, gaps, scan
from .model import SampleModel
from .moments import Moments

# Running sums down longer columns lose digits in float32.
_LONG_COLUMN = 8192
# A product of the raw data rounds in proportion to its means, so they may be this many spreads at most.
_SMALL_MEAN = 16
_HURRIED_ENTRIES, _HURRIED_SAMPLES = 2**22, 1024
# Measured: narrower blocks read memory slowly, and wider ones leave the cache once they are centred.
_THIN_ENTRIES, _THIN_COLUMNS = 2**19, 512


class Request(NamedTuple):
    standardize: bool | str
    missing: str
    gram: bool
    variances: bool
    refuses_constant: bool


class Scanned(NamedTuple):
    moments: Moments
    gram: Array | None  # unweighted
    pair_factors: Array | None  # what that has been multiplied by, if pairwise
    small_means: bool  # whether linear products may take the data uncentred


def thin_width(storage: Storage, raw: bool = False) -> int | None:
    """Of the blocks in a pass with no n x n result. A device takes its usual ones."""
    if not storage.backend.on_cpu(storage.like):
        return None
    return max(_THIN_COLUMNS, _THIN_ENTRIES // storage.shape[-2]) * (8 if raw else 1)


def _takes_shortcuts(storage: Storage) -> bool:
    """They branch on values, which is free only on a CPU."""
    return storage.backend.on_cpu(storage.like) and not storage.backend.tracks_gradient(storage.like)


def _sweep(storage: Storage, model: SampleModel, request: Request) -> dict[str, Array]:
    xp, widest, gram = storage.backend.xp, storage.backend.widest_float(storage.like), request.gram
    plain = request.missing == "raise" and not request.standardize and model.root is None
    # The shortcut gives one kind of square, and its n x n step must stay cheap.
    cheap = not gram or (not request.variances and model.n_samples <= _HURRIED_SAMPLES)
    hurried = plain and cheap and math.prod(storage.shape) >= _HURRIED_ENTRIES and _takes_shortcuts(storage)
    options = {
        "hurried": hurried,
        "standardize": request.standardize,
        "missing": None if request.missing == "raise" else request.missing,
        "resolution": storage.resolution,
        "gram": gram,
        "squares": request.variances or not gram,
    }
    used = model.changed(dtype=widest) if model.n_samples > _LONG_COLUMN and not gram else model
    shared = {} if model.is_plain else {"design": used.design, "estimator": used.estimator}
    shared = shared if used.root is None else {**shared, "root": used.root}
    storage.wants_extremes = request.standardize == "binomial"
    task = Task(
        scan.scan, used.dtype, options=options, shared=shared, width=None if gram else thin_width(storage)
    )
    found = storage.sweep(task, "Reading")
    if gram and hurried:
        found["gram"] = model.changed(dtype=widest).sandwich(xp.astype(found["gram"], widest))
    return {name: xp.astype(array, model.dtype, copy=False) for name, array in found.items()}


def _check(storage: Storage, request: Request, found: dict[str, Array], total: Array) -> None:
    allows_gaps, in_own_units = request.missing != "raise", not request.standardize
    faults.check_finite(total, storage, allows_gaps)
    if request.standardize == "binomial":
        faults.check_allele_counts(found["lowest"], found["highest"], storage)
    if allows_gaps:
        faults.check_observed(found["observed"] == 0, storage)
    if request.refuses_constant:
        faults.check_variance(
            total / storage.shape[-1], found["mean"] if in_own_units else None, storage, allows_gaps
        )
        faults.check_unexplained(total, found.get("coefficients") if in_own_units else None, storage)


def _are_small(storage: Storage, moments: Moments) -> bool:
    xp, limit = storage.backend.xp, _SMALL_MEAN * moments.unit / storage.shape[-1] ** 0.5
    fitted = [part for part in (moments.mean, moments.coefficients) if part is not None]
    sizes = fitted if moments.scale is None else [part / moments.scale for part in fitted]
    return not any(
        happens(xp.maximum(xp.max(size, axis=-1), -xp.min(size, axis=-1)) > limit) for size in sizes
    )


def first_pass(storage: Storage, model: SampleModel, request: Request) -> Scanned:
    xp, n_features = storage.backend.xp, storage.shape[-1]
    faults.check_room(storage, model.n_terms)
    if request.gram:
        faults.check_square(storage, model.n_samples)
    found = _sweep(storage, model, request)
    squares = (
        model.weigh(model.weigh(diagonal(found["gram"])[..., None, :])) if request.gram else found["squares"]
    )
    total = xp.sum(squares, axis=-1) / model.degrees
    _check(storage, request, found, total)
    fixed_total = storage.backend.stop_gradient(total)
    if not request.refuses_constant:
        fixed_total = xp.where(
            fixed_total > float(xp.finfo(model.dtype).smallest_normal) ** 0.5, fixed_total, 1.0
        )
    variances = found["squares"][..., 0, :] / model.degrees / fixed_total if "squares" in found else None
    gram = found["gram"] / fixed_total[..., None] if request.gram else None
    sample_shares = feature_shares = pair_factors = None
    # Beyond 2^24, a float32 count could hide a gap.
    if "observed" in found and (n_features >= 2**24 or may_happen(found["observed"] < n_features)):
        sample_shares = found["observed"][..., 0] / found["features"][..., 0]
        feature_shares = found["degrees"][..., 0, :] / model.degrees
        if "pairs" in found:
            pair_factors = gaps.pair_factors(found["pairs"], found["features"], storage)
            gram, variances = gram * pair_factors, None if variances is None else variances / feature_shares
    moments = Moments(
        mean=found["mean"],
        scale=found.get("scale"),
        coefficients=found.get("coefficients"),
        unit=xp.sqrt(fixed_total),
        total_variance=total / fixed_total,
        variances=variances,
        sample_shares=sample_shares,
        feature_shares=feature_shares,
    )
    small_means = sample_shares is None and _takes_shortcuts(storage) and _are_small(storage, moments)
    return Scanned(moments, gram, pair_factors, small_means)

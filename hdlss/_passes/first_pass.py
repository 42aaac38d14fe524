"""The first pass over the data: run it, refuse what cannot be analysed, and choose the working unit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Task

from .._conditions import checks_together, happens, when
from .._linalg.vectors import diagonal
from .._samples.model import SampleModel
from .._sources.storage import Storage
from . import faults, gaps, scan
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


class _TooHurriedError(Exception):
    """The shortcut of the first pass has cost digits."""


def _takes_shortcuts(storage: Storage) -> bool:
    """They branch on values."""
    backend, like = storage.backend, storage.like
    return (backend.on_cpu(like) or backend.on_accelerator(like)) and not backend.tracks_gradient(like)


def _shortcut(storage: Storage, model: SampleModel, request: Request) -> str | None:
    """What the products may take in place of residuals: the block less an `"anchor"`, or `"raw"`."""
    plain = request.missing == "raise" and not request.standardize and model.root is None
    # The shortcut gives one kind of square, and its n x n step must stay cheap.
    cheap = not request.gram or (not request.variances and model.n_samples <= _HURRIED_SAMPLES)
    if not (plain and cheap and math.prod(storage.shape) >= _HURRIED_ENTRIES and _takes_shortcuts(storage)):
        return None
    if storage.backend.on_cpu(storage.like):
        return "anchor"  # in cache, the subtraction is nearly free
    if not request.gram:
        return None
    some = storage.scattered_entries()
    if some is None:
        return "anchor"
    spread, size = np.var(some, axis=-2, dtype=float), np.mean(np.square(some, dtype=float), axis=-2)
    return "raw" if np.all(spread.sum(-1) > 1.5 * (1 - scan.MOST_EXPLAINED) * size.sum(-1)) else "anchor"


def _refuse_hurry() -> None:
    raise _TooHurriedError


def _sweep(storage: Storage, model: SampleModel, request: Request, hurried: str | None) -> dict[str, Array]:
    xp, widest, gram = storage.backend.xp, storage.backend.widest_float(storage.like), request.gram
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
        whole = xp.astype(found["gram"], widest)
        found["gram"] = model.changed(dtype=widest).sandwich(whole)
        if not storage.backend.on_cpu(storage.like):
            before, after = (xp.sum(diagonal(matrix), axis=-1) for matrix in (whole, found["gram"]))
            when(~(after >= (1 - scan.MOST_EXPLAINED) * before), _refuse_hurry)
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


def _watch_means(storage: Storage, found: dict[str, Array], total: Array, react: Callable[[], Any]) -> None:
    """React if a mean or a covariate's effect is too large for products of the raw data."""
    xp, limit = storage.backend.xp, _SMALL_MEAN * (total / storage.shape[-1]) ** 0.5
    for part in (found[name] for name in ("mean", "coefficients") if name in found):
        size = part / found["scale"] if "scale" in found else part
        when(xp.maximum(xp.max(size, axis=-1), -xp.min(size, axis=-1)) > limit, react)


def _checked_sweep(
    storage: Storage, model: SampleModel, request: Request, hurried: str | None
) -> tuple[dict[str, Array], Array, bool]:
    """What the pass finds, the total variance, and whether the means are small."""
    large: list[bool] = []
    with checks_together(storage.like):
        found = _sweep(storage, model, request, hurried)
        squares = (
            found["squares"]
            if not request.gram
            else model.weigh(model.weigh(diagonal(found["gram"])[..., None, :]))
        )
        total = storage.backend.xp.sum(squares, axis=-1) / model.degrees
        _check(storage, request, found, total)
        if shortcuts := _takes_shortcuts(storage):
            _watch_means(storage, found, total, lambda: large.append(True))
    return found, total, shortcuts and not large


def first_pass(storage: Storage, model: SampleModel, request: Request) -> Scanned:
    xp, n_features = storage.backend.xp, storage.shape[-1]
    faults.check_room(storage, model.n_terms)
    if request.gram:
        faults.check_square(storage, model.n_samples)
    try:
        found, total, small_means = _checked_sweep(
            storage, model, request, _shortcut(storage, model, request)
        )
    except _TooHurriedError:
        found, total, small_means = _checked_sweep(storage, model, request, None)
    fixed_total = storage.backend.stop_gradient(total)
    if not request.refuses_constant:
        fixed_total = xp.where(
            fixed_total > float(xp.finfo(model.dtype).smallest_normal) ** 0.5, fixed_total, 1.0
        )
    variances = found["squares"][..., 0, :] / model.degrees / fixed_total if "squares" in found else None
    gram = found["gram"] / fixed_total[..., None] if request.gram else None
    sample_shares = feature_shares = pair_factors = None
    # Beyond 2^24, a float32 count could hide a gap.
    if "observed" in found and (
        n_features >= 2**24 or not storage.backend.readable(total) or happens(found["observed"] < n_features)
    ):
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
    return Scanned(moments, gram, pair_factors, small_means and sample_shares is None)

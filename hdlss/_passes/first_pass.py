"""The first pass over the data: run it, refuse what cannot be analysed, and choose the working unit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Origin, Task

from .._conditions import checks_together, happens, when
from .._linalg.vectors import diagonal
from .._samples.model import SampleModel
from .._sources import codes
from .._sources.storage import Storage
from . import faults, gaps, scan
from .moments import Moments, new_origin

# Running sums down longer columns lose digits in float32.
_LONG_COLUMN = 8192
# A product of the raw data rounds in proportion to its means, so they may be this many spreads at most.
_SMALL_MEAN = 16
# The shortcut saves a few operations on each entry, and adds an n x n step. It pays between these sizes.
_SHORTCUT_ENTRIES, _SHORTCUT_SAMPLES = 2**22, 1024
# Measured: narrower blocks read memory slowly, and wider ones leave the cache once they are centred.
_THIN_ENTRIES, _THIN_COLUMNS = 2**19, 512
_FETCHED_ENTRIES = 256**2  # NumPy finishes an operation on so many in the time of a few launches


class Scan(NamedTuple):
    """What a first pass is asked for."""

    standardize: bool | str
    missing: str
    gram: bool
    variances: bool
    allows_constant: bool = False
    keeps_sums: bool = False


class Sums(NamedTuple):
    """What it finds, unchecked and in the data's units."""

    arrays: dict[str, Array]
    origin: Origin | None


class Scanned(NamedTuple):
    moments: Moments
    gram: Array | None  # unweighted
    pair_factors: Array | None  # what that has been multiplied by, if pairwise
    small_means: bool  # whether linear products may take the data uncentred
    fetched: (
        tuple[np.ndarray, np.ndarray] | None
    )  # the Gram matrix and the unit, if they came with the checks
    sums: Sums | None  # if they are to be kept


def thin_width(storage: Storage, raw: bool = False) -> int | None:
    """Of the blocks in a pass with no n x n result. A device takes its usual ones."""
    if not storage.backend.on_cpu(storage.like):
        return None
    return max(_THIN_COLUMNS, _THIN_ENTRIES // storage.shape[-2]) * (8 if raw else 1)


class _ShortcutError(Exception):
    """The shortcut of the first pass has cost digits."""


def _takes_shortcuts(storage: Storage) -> bool:
    """Shortcuts branch on values, so they need an array that can be read and has no gradient."""
    backend, like = storage.backend, storage.like
    return (backend.on_cpu(like) or backend.on_accelerator(like)) and not backend.tracks_gradient(like)


def _shortcut(storage: Storage, model: SampleModel, request: Scan) -> str | None:
    """What products may take for the residuals: the block `"shifted"` by its first row, or `"raw"`.

    `"quick"` is the first with standardising, gaps or variances, for one plain problem on the host.
    """
    large = math.prod(storage.shape) >= _SHORTCUT_ENTRIES and _takes_shortcuts(storage)
    if large and model.is_plain and len(storage.shape) == 2 and storage.backend.on_cpu(storage.like):
        simple = request.missing == "raise" and not request.standardize and not request.variances
        if not simple and request.standardize != "binomial" and model.n_samples <= _SHORTCUT_SAMPLES:
            return "quick"
    plain = request.missing == "raise" and not request.standardize and model.root is None
    # The shortcut gives one kind of square, and its n x n step must stay cheap.
    cheap = not request.gram or (not request.variances and model.n_samples <= _SHORTCUT_SAMPLES)
    if not (plain and cheap and large):
        return None
    if storage.backend.on_cpu(storage.like):
        return "shifted"  # in cache, the subtraction is nearly free
    if not request.gram:
        return None
    some = storage.scattered_entries()
    if some is None:
        return "shifted"
    spread, size = np.var(some, axis=-2, dtype=float), np.mean(np.square(some, dtype=float), axis=-2)
    return "raw" if np.all(spread.sum(-1) > 1.5 * (1 - scan.MOST_EXPLAINED) * size.sum(-1)) else "shifted"


def is_worth_fetching(storage: Storage) -> bool:
    """Whether the n x n mathematics is faster on the host, and no gradient or trace forbids it there."""
    backend, like = storage.backend, storage.like
    small = math.prod(storage.shape[:-1]) * storage.shape[-2] <= _FETCHED_ENTRIES
    return small and backend.on_accelerator(like) and not backend.tracks_gradient(like)


def _refuse_shortcut() -> None:
    raise _ShortcutError


def measure(storage: Storage, model: SampleModel, request: Scan, shortcut: str | None = None) -> Sums:
    xp, widest, gram = storage.backend.xp, storage.backend.widest_float(storage.like), request.gram
    faults.check_room(storage, model.n_terms)
    if gram:
        faults.check_square(storage, model.n_samples)
    options = {
        "shortcut": shortcut,
        "standardize": request.standardize,
        "missing": None if request.missing == "raise" else request.missing,
        "resolution": storage.resolution,
        "gram": gram,
        "squares": request.variances or not gram,
    }
    used = model.changed(dtype=widest) if model.n_samples > _LONG_COLUMN and not gram else model
    shared = {} if model.is_plain else {"design": used.design, "estimator": used.estimator}
    shared = shared if used.root is None else {**shared, "root": used.root}
    counts_alleles = request.standardize == "binomial"
    origin = None if counts_alleles else new_origin(storage)
    task = Task(
        scan.scan,
        used.dtype,
        options=options,
        shared=shared,
        width=None if gram else thin_width(storage),
        watch=codes.extremes if counts_alleles or (storage.may_hold_codes and origin is None) else None,
        origin=origin,
        only_products=shortcut == "raw",
    )
    found = storage.sweep(task, "Reading")
    if gram and shortcut:
        whole = xp.astype(found["gram"], widest)
        found["gram"] = (model if model.is_plain else model.changed(dtype=widest)).sandwich(whole)
        if not storage.backend.on_cpu(storage.like):
            before, after = (xp.sum(diagonal(matrix), axis=-1) for matrix in (whole, found["gram"]))
            when(~(after >= (1 - scan.MOST_EXPLAINED) * before), _refuse_shortcut)
    arrays = {name: xp.astype(array, model.dtype, copy=False) for name, array in found.items()}
    return Sums(arrays, None if origin is None else Origin(origin.values))


def _check(storage: Storage, request: Scan, found: dict[str, Array], total: Array) -> None:
    allows_gaps, in_own_units = request.missing != "raise", not request.standardize
    faults.check_finite(total, storage, allows_gaps)
    if request.standardize == "binomial":
        faults.check_allele_counts(found["lowest"], found["highest"], storage)
    if allows_gaps:
        faults.check_observed(found["observed"] == 0, storage)
    if not request.allows_constant:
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


def _checked(
    storage: Storage, model: SampleModel, request: Scan, read: Callable[[], Sums]
) -> tuple[Sums, Array, bool, list[Array]]:
    """What the pass finds, the total variance, whether the means are small, and what came to the host."""
    large: list[bool] = []
    with checks_together(storage.like) as riders:
        found, origin = read()
        if storage.may_hold_codes and "lowest" in found:
            codes.warn_of_code(found["lowest"], found["highest"])
        squares = (
            found["squares"]
            if not request.gram
            else model.weigh(model.weigh(diagonal(found["gram"])[..., None, :]))
        )
        total = storage.backend.xp.sum(squares, axis=-1) / model.degrees
        _check(storage, request, found, total)
        if (
            request.gram
            and request.missing != "pairwise"
            and not request.allows_constant
            and is_worth_fetching(storage)
        ):
            riders += [found["gram"], total]
        if shortcuts := _takes_shortcuts(storage):
            _watch_means(storage, found, total, lambda: large.append(True))
    return Sums(found, origin), total, shortcuts and not large, riders


def first_pass(
    storage: Storage, model: SampleModel, request: Scan, read: Callable[[], Sums] | None = None
) -> Scanned:
    """`read` gives the sums, if they are not to be measured here."""
    xp, n_features = storage.backend.xp, storage.shape[-1]
    try:
        (found, origin), total, small_means, riders = _checked(
            storage,
            model,
            request,
            read or (lambda: measure(storage, model, request, _shortcut(storage, model, request))),
        )
    except _ShortcutError:
        (found, origin), total, small_means, riders = _checked(
            storage, model, request, lambda: measure(storage, model, request)
        )
    fixed_total = storage.backend.stop_gradient(total)
    if request.allows_constant:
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
        origin=origin,
    )
    on_host = riders and isinstance(riders[0], np.ndarray)
    fetched = (riders[0] / riders[1][..., None], np.sqrt(riders[1])) if on_host else None
    sums = Sums(found, origin) if request.keeps_sums else None
    return Scanned(moments, gram, pair_factors, small_means and sample_shares is None, fetched, sums)

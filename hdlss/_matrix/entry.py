"""From what a user passed to the centred matrix."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Unpack

from .._docstrings import documented
from .._errors import check_choice
from .._options import DATA, DataOptions, with_defaults
from .._passes.faults import can_hold_square, check_columns
from .._passes.gaps import warn_of_filling, warn_of_pairs
from .._passes.residuals import Residuals
from .._samples.model import SampleModel
from .._samples.noise import fit_noise
from .._samples.study import Plan, make_plan
from .._sources.mistakes import warn_of_mistakes
from .._sources.storage import Storage
from .._sources.subsets import SomeRows
from .centred import CentredMatrix
from .opening import open_storage, working_on
from .prepared import Prepared

# With fewer features, a sample's noise level cannot be told from the size of its scores.
_FEWEST_FOR_LEVELS = 50
_SMALL_GRAM = 2048


def _check_options(options: Mapping[str, Any]) -> None:
    standardize, weights = options["standardize"], options["weights"]
    if not (standardize == "binomial" if isinstance(standardize, str) else standardize in (True, False)):
        raise TypeError(f"standardize must be True or False, or 'binomial', not {standardize!r}.")
    if isinstance(weights, str) and weights != "auto":
        raise ValueError(f"weights must be 'auto', or one precision for each sample, not {weights!r}.")
    check_choice("solver", options["solver"], ("auto", "gram", "krylov"))
    if options["calibrate"] not in (True, False):
        raise TypeError(f"calibrate must be True or False, not {options['calibrate']!r}.")


def open_matrix(X: Any, options: dict[str, Any], variances: bool, widest: float) -> CentredMatrix:
    """With the weights that were given; nothing is read yet."""
    storage: Storage = open_storage(X, options)
    backend, like = storage.backend, storage.like
    warn_of_mistakes(storage)
    if storage.shape[-2] < 2:
        raise ValueError("Centring needs at least 2 samples, but X has n_samples=1.")
    check_columns(storage, 1)
    if options["standardize"] == "binomial":
        storage.fix_origin(None)
    given = None if isinstance(options["weights"], str) else options["weights"]
    plan = Plan()
    if options["covariates"] is not None or given is not None:
        plan = backend.between_graphs(
            make_plan, options["covariates"], given, storage.samples, storage.shape[:-1]
        )
    basis, weights = plan.basis, plan.weights
    if plan.kept is not None and weights is not None:
        storage, weights = SomeRows(storage, list(plan.kept)), weights[..., list(plan.kept)]
        basis = None if basis is None else basis[list(plan.kept)]
    if weights is not None:
        weights = backend.asarray(weights / weights.max(), like, backend.widest_float(like))
    with backend.computing(like, ()):
        model = SampleModel(
            storage.shape[-2],
            like,
            backend.widest_float(like)
            if storage.shape[-2] * math.prod(storage.shape) <= widest
            else storage.dtype,
            basis,
            weights,
        )
    standardize = (
        options["standardize"] if isinstance(options["standardize"], str) else bool(options["standardize"])
    )
    return CentredMatrix(
        Residuals(storage, model, standardize, options["missing"], variances), model, plan, options
    )


def noise_levels(data: CentredMatrix) -> Any:
    """Each sample's noise variance (..., n) over the median sample's, with no sample given extra weight."""
    unweighted = data.model.changed(weights=None)
    gram = unweighted.sandwich(data.base.gram())
    return fit_noise(gram, unweighted, floor=1.0, definite=not data.base.is_pairwise).levels


def with_auto_weights(data: CentredMatrix) -> CentredMatrix:
    data.require_samples(4, "weights='auto'")
    if data.n_features < min(_FEWEST_FOR_LEVELS, data.degrees):
        raise ValueError(
            f"weights='auto' needs at least {_FEWEST_FOR_LEVELS} features, or as many as there are samples, "
            f"to tell a noisy sample from a distant one; X has {data.n_features}. Pass the weights, or "
            "leave them out."
        )
    return data.under(data.model.changed(weights=1 / data.xp.clip(noise_levels(data), 1.0, None)))


@contextmanager
def centred(
    X: Any,
    given: Mapping[str, Any],
    allowed: Sequence[str] = DATA,
    *,
    variances: bool = False,
    widest: float = 0,
    own_weights: bool = False,
    studentize: bool = False,
    minds_gaps: bool = True,
    defaults: Mapping[str, Any] | None = None,
) -> Iterator[CentredMatrix]:
    """Open `X`. A method does all its work inside this context, which fixes precision and threads.

    `variances` makes the first pass collect them, and `studentize` standardises whatever the options say.
    A Gram matrix of at most `widest` products is computed in float64, where the device has it. A method with
    `own_weights` deals with `weights="auto"` itself, and with the unequal noise that gaps make.
    """
    options = with_defaults({**(defaults or {}), **given}, allowed)
    if isinstance(X, Prepared):
        data, options = _from_prepared(X, given, allowed, options, widest, own_weights, studentize)
    else:
        _check_options(options)
        options["standardize"] = options["standardize"] or studentize
        data = open_matrix(X, options, variances, widest)
    with working_on(data.storage, options["progress"]):
        if isinstance(options["weights"], str) and not own_weights:
            data = (
                X.matrix(widest > 0, with_auto_weights)
                if isinstance(X, Prepared)
                else with_auto_weights(data)
            )
        if isinstance(X, Prepared):
            data = copy.copy(data)  # shares what has been computed
            data.options = options
        yield data
        # An even share of gaps only rescales the data, which a test of means does not notice.
        estimates = "covariates" in allowed
        if minds_gaps and not own_weights and data.base.has_gaps:
            if options["missing"] == "mean":
                warn_of_filling(data.base.moments.sample_shares, data.storage, estimates)
            elif estimates:
                warn_of_pairs(data.base.moments, data.n_samples, data.storage)


def _from_prepared(
    X: Prepared,
    given: Mapping[str, Any],
    allowed: Sequence[str],
    options: dict[str, Any],
    widest: float,
    own_weights: bool,
    studentize: bool,
) -> tuple[CentredMatrix, dict[str, Any]]:
    # A test of an effect may bring its own covariates, if nothing in the first pass depends on them.
    plain = (
        X.options["covariates"] is None and not X.options["standardize"] and X.options["missing"] == "raise"
    )
    adds = own_weights and plain and given.get("covariates") is not None
    own = (
        own_weights
        and isinstance(X.options["weights"], (str, type(None)))
        and isinstance(given.get("weights"), (str, type(None)))
    )
    X.check(given, ("covariates",) * adds + ("weights",) * own)
    with_defaults({name: X.options[name] for name in ("covariates", "weights")}, allowed)
    per_call = {
        name: given[name] for name in ("progress", "calibrate", "solver") if given.get(name, "auto") != "auto"
    }
    options = X.options | per_call | ({"weights": options["weights"]} if own else {})
    _check_options(options)
    if studentize:
        return open_matrix(X.X, options | {"standardize": True}, True, 0), options
    with X.storage.backend.computing(X.storage.like, ()):
        data = X.matrix(widest > 0, None)
        if adds:
            whole = X.storage
            plan = data.backend.between_graphs(
                make_plan, given["covariates"], data.plan.weights, whole.samples, whole.shape[:-1]
            )
            basis = plan.basis if plan.kept is None or plan.basis is None else plan.basis[list(plan.kept)]
            data = CentredMatrix(data.base, data.model.changed(basis=basis), plan, options)
    return data, options


@documented()
def prepare(X: Any, **options: Unpack[DataOptions]) -> Prepared:
    """Data that every function takes in place of `X`, and that is read once for all of them.

    It keeps the moments, the Gram matrix and the spectrum when a call first computes them, in float64 where
    the device has it. `X` is not copied, and must not change meanwhile. Directions still take a pass each.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> data = hdlss.prepare(X)
        >>> print(hdlss.count_spikes(data), hdlss.diagnose(data).outlier.sum())  # one read of X
        2 0

    References:
        The manual, under "Large data".
    """
    if isinstance(X, Prepared):
        X.check(options)
        return X
    settings = with_defaults(options, DATA)
    _check_options(settings)
    data = open_matrix(X, settings, True, math.inf)
    wide = not data.is_tall or data.n_samples <= _SMALL_GRAM
    data.base.wants_gram |= (
        wide and settings["solver"] != "krylov" and can_hold_square(data.storage, data.n_samples)
    )
    return Prepared(X, settings, data)

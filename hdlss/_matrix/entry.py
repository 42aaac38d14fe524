"""From what a user passed to the centred matrix."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from .._options import DATA, with_defaults
from .._sources.mistakes import warn_of_mistakes
from .._sources.storage import Storage
from .._sources.subsets import SomeRows
from .centred import CentredMatrix
from .faults import check_room
from .model import SampleModel
from .noise import fit_noise
from .opening import open_storage, working_on
from .plan import Plan, make_plan
from .residuals import Residuals

# With fewer features, a sample's noise level cannot be told from the size of its scores.
_FEWEST_FOR_LEVELS = 50


def _check_options(options: Mapping[str, Any]) -> None:
    standardize, weights = options["standardize"], options["weights"]
    if not (standardize == "binomial" if isinstance(standardize, str) else standardize in (True, False)):
        raise TypeError(f"standardize must be True or False, or 'binomial', not {standardize!r}.")
    if isinstance(weights, str) and weights != "auto":
        raise ValueError(f"weights must be 'auto', or one precision for each sample, not {weights!r}.")
    if options["calibrate"] not in (True, False):
        raise TypeError(f"calibrate must be True or False, not {options['calibrate']!r}.")


def open_matrix(X: Any, options: dict[str, Any], variances: bool, widest: float) -> CentredMatrix:
    """With the weights that were given; nothing is read yet."""
    storage: Storage = open_storage(X, options)
    backend, like = storage.backend, storage.like
    warn_of_mistakes(storage)
    if storage.shape[-2] < 2:
        raise ValueError("Centring needs at least 2 samples, but X has n_samples=1.")
    check_room(storage, 1)
    if options["standardize"] == "binomial":
        storage.fix_origin(None)
    given = None if isinstance(options["weights"], str) else options["weights"]
    plan = Plan()
    if options["covariates"] is not None or given is not None:
        plan = make_plan(options["covariates"], given, storage.samples, storage.shape[:-1])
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
    defaults: Mapping[str, Any] | None = None,
) -> Iterator[CentredMatrix]:
    """Open `X`. A method does all its work inside this context, which fixes precision and threads.

    `variances` makes the first pass collect them, and `studentize` standardises whatever the options say.
    A Gram matrix of at most `widest` products is computed in float64, where the device has it. A method with
    `own_weights` deals with `weights="auto"` itself.
    """
    options = with_defaults({**(defaults or {}), **given}, allowed)
    _check_options(options)
    options["standardize"] = options["standardize"] or studentize
    data = open_matrix(X, options, variances, widest)
    with working_on(data.storage, options["progress"]):
        yield with_auto_weights(data) if isinstance(options["weights"], str) and not own_weights else data

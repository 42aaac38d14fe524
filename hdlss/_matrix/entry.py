"""From what a user passed to the centred matrix."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from hdlss_backends import backend_of, is_array

from .._errors import each_warning_once
from .._host import on_host_if
from .._memory import Memory
from .._options import Options, check_keywords, read_options
from .._passes.faults import can_hold_square
from .._passes.gaps import warn_of_filling, warn_of_pairs
from .._passes.residuals import Residuals
from .._passes.shortcuts import Scan
from .._samples.model import SampleModel
from .._sources.wrappers import AboutZero, SomeRows
from .._types import Data
from .centred import CentredMatrix, Context
from .levels import with_auto_weights
from .needs import Needs
from .opening import Opened, open_study, study_of, working_on
from .prepared import Prepared

Value = TypeVar("Value")

# Prepared tall data gets a Gram matrix too if it has so few samples that this costs under a second.
_SMALL_GRAM = 2048


def _residuals(opened: Opened, options: Options, needs: Needs, memory: Memory | None) -> Residuals:
    """Choose the model of the samples and plan the first pass. Nothing is read yet."""
    whole, study = opened
    storage = whole if study.kept is None else SomeRows(whole, study.kept)
    backend = storage.backend
    n_samples, n_features = storage.shape[-2:]
    is_prepared = memory is not None

    # Prepared data has its sums in float64 anyway.
    widest = backend.widest_float(storage.like)
    is_cheap = n_samples * math.prod(storage.shape) <= needs.float64_products
    dtype = widest if is_cheap or (needs.float64_products and is_prepared) else storage.dtype
    weights = study.kept_weights()
    if weights is not None:
        weights = backend.asarray(weights, storage.like, widest)
    model = SampleModel(
        n_samples, storage.like, dtype, study.kept_basis(), weights, has_intercept=options.center
    )

    # The first pass over prepared data makes all that any later call may ask of it.
    gram = options.missing == "pairwise"
    if is_prepared and not gram:
        is_wide = n_samples <= max(n_features, _SMALL_GRAM)
        gram = is_wide and options.solver != "krylov" and can_hold_square(storage, n_samples)
    is_loss = needs.constant_data == "allowed in a loss" and backend.tracks_gradient(storage.like)
    request = Scan(
        standardize=needs.studentized or options.standardize,
        missing=options.missing,
        gram=gram,
        variances=needs.variances or is_prepared,
        allows_constant=needs.constant_data == "allowed" or is_loss,
    )
    return Residuals(storage, model, request, memory)


def _warn_of_gaps(data: CentredMatrix, estimates: bool) -> None:
    """An even share of gaps only rescales the data, which matters to `estimates` and not to a test."""
    moments = data.residuals.moments
    if data.options.missing == "mean":
        warn_of_filling(moments.sample_shares, data.storage, estimates)
    elif estimates:
        warn_of_pairs(moments, data.n_samples, data.storage)


def _check_uncentred(options: Options, needs: Needs) -> None:
    """Gaps would hold zeros. That suits a test of whether the mean is zero, and biases an estimate."""
    if options.missing == "mean" and needs.purpose != "effect":
        raise ValueError("center=False fits no mean for missing='mean' to fill in. Pass missing='pairwise'.")


@contextmanager
def centred(X: Data, given: Mapping[str, Any], needs: Needs) -> Iterator[CentredMatrix]:
    """Open `X` with the options that were `given`.

    A method does all its work inside this context, which fixes precision and threads.
    """
    check_keywords(given, needs.keywords)
    if needs.about_zero:
        given = {**given, "center": False}
    with each_warning_once():
        if isinstance(X, Prepared):
            options = X._options_for(given, needs)
            scanned_with = X._options
            opened, memory = X._open()
            if needs.studentized:  # What is remembered has another scale.
                memory = None
        else:
            options = scanned_with = read_options({**needs.defaults, **given})
            opened = open_study(X, options)
            memory = None

        if not options.center:  # What prepared data remembers is about the mean.
            _check_uncentred(options, needs)
            opened = opened._replace(whole=AboutZero(opened.whole))
            scanned_with = replace(scanned_with, center=False)
            memory = None

        with working_on(opened.whole, options.progress):
            residuals = _residuals(opened, scanned_with, needs, memory)
            model = residuals.model
            study = opened.study
            if options.covariates is not scanned_with.covariates:
                # A test has brought covariates of its own to prepared data, whose passes still serve.
                study = study_of(opened.whole, options)
                model = model.changed(basis=study.kept_basis())
                memory = None
            data = CentredMatrix(residuals, model, Context(opened.whole, study, options, needs), memory)
            if isinstance(options.weights, str) and needs.purpose != "effect":
                data = with_auto_weights(data)
            yield data
            if needs.purpose in ("estimate", "test") and data.has_gaps:
                _warn_of_gaps(data, estimates="covariates" in needs.keywords)


def analyse(
    X: Data, given: Mapping[str, Any], needs: Needs, method: Callable[[CentredMatrix], Value]
) -> Value:
    """Return `method(data)` for the centred `X`, computed on a NumPy view of it if its library says so."""

    def run(X: Data) -> Value:
        with centred(X, given, needs) as data:
            return method(data)

    prefers_numpy = given.get("like") is None and is_array(X) and backend_of(X).prefers_numpy(X)
    return on_host_if(prefers_numpy, run, X)

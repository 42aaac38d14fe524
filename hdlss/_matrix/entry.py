"""From what a user passed to the centred matrix."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hdlss_backends import backend_of, is_array, is_compiling, threads

from .._errors import each_warning_once, guessed
from .._host import on_host_if
from .._memory import Memory
from .._options import FIT, Options, check_keywords, is_auto, read_options
from .._passes.faults import can_hold_square, check_room
from .._passes.gaps import check_pairs, describe_filling
from .._passes.residuals import first_pass
from .._passes.scan import Scan
from .._samples.model import SampleModel
from .._sources.mistakes import tell_of_raw_values
from .._sources.storage import Storage
from .._sources.wrappers import AboutZero, SomeColumns, SomeRows
from .._types import Data
from .centred import CentredMatrix
from .levels import precise_for_eigenpairs, with_auto_weights
from .needs import DEFAULTS_FOR, Needs
from .opening import Opened, open_study, study_of, working_on
from .prepared import Prepared
from .solvers import affordable_passes
from .unread import Context, DataMatrix, Plan

Value = TypeVar("Value")

# Prepared tall data gets a Gram matrix too if it has so few samples that this costs under a second.
_SMALL_GRAM = 2048
# For a purpose, a Gram matrix of at most so many products is made in float64. That much costs an effect's
# test too little to notice, and makes the backends agree closely.
_FLOAT64_PRODUCTS = {"test": math.inf, "effect": 2e9}


def _plan(source: Opened, options: Options, needs: Needs, memory: Memory | None) -> Plan:
    """Choose the model of the samples and plan the first pass. Nothing is read yet."""
    whole, study, _ = source
    storage = whole if study.kept is None else SomeRows(whole, study.kept)
    backend = storage.backend
    n_samples, n_features = storage.shape[-2:]
    is_prepared = memory is not None

    # Prepared data has its sums in float64 anyway.
    is_cheap = needs.purpose in _FLOAT64_PRODUCTS and (
        is_prepared or n_samples * math.prod(storage.shape) <= _FLOAT64_PRODUCTS[needs.purpose]
    )
    dtype = backend.widest_float(storage.like) if is_cheap else storage.dtype
    weights = study.kept_weights
    if weights is not None:
        weights = backend.asarray(weights, storage.like, backend.widest_float(storage.like))
    model = SampleModel(
        n_samples, storage.like, dtype, study.kept_basis, weights, has_intercept=options.center
    )

    # The first pass over prepared data makes all that any later call may ask of it.
    gram = options.missing == "pairwise"
    if is_prepared and not gram:
        is_wide = n_samples <= max(n_features, _SMALL_GRAM)
        gram = is_wide and options.solver != "krylov" and can_hold_square(storage, n_samples)
    request = Scan(
        standardize=needs.studentized or options.standardize,
        missing=options.missing,
        gram=gram,
        variances=needs.variances or is_prepared,
        allows_constant=needs.allows_constant,
    )
    return Plan(storage, model, request, memory)


def _check_uncentred(options: Options, needs: Needs) -> None:
    """Gaps would hold zeros. That suits a test of whether the mean is zero, and biases an estimate."""
    if options.missing == "mean" and needs.purpose != "effect":
        raise ValueError("center=False fits no mean for missing='mean' to fill in. Pass missing='pairwise'.")


@contextmanager
def opened(X: Data, given: Mapping[str, Any], needs: Needs) -> Iterator[DataMatrix]:
    """Open `X` with the options that were `given`. No value is read.

    A method does all its work inside this context, which fixes precision and threads.
    """
    check_keywords(given, needs.keywords)
    if needs.about_zero:
        given = {**given, "center": False}
    with each_warning_once():
        if isinstance(X, Prepared):
            options = X._options_for(given, needs)
            scanned_with = X._options
            source, memory = X._open()
            if needs.studentized:  # What is remembered has another scale.
                memory = None
        else:
            options = scanned_with = read_options({**DEFAULTS_FOR.get(needs.purpose, {}), **given})
            source = open_study(X, options)
            memory = None

        if source.raw and "not_counts" not in options.assume:
            is_test = needs.purpose in ("test", "effect") or needs.studentized
            if is_test or needs.keywords is FIT:
                tell_of_raw_values(source.raw, is_test)
        columns = source.whole.specifics.for_fit() if needs.purpose == "estimate" else None
        if columns is not None:
            source = source._replace(whole=SomeColumns(source.whole, columns))
            memory = None
        if not options.center:  # What prepared data remembers is about the mean.
            _check_uncentred(options, needs)
            source = source._replace(whole=AboutZero(source.whole))
            scanned_with = replace(scanned_with, center=False)
            memory = None

        is_test = needs.purpose in ("test", "effect", "diagnosis") and not is_compiling()
        few_threads = threads.for_small_matrices(source.whole.shape[-2]) if is_test else nullcontext()
        with working_on(source.whole, options.progress), few_threads:
            plan = _plan(source, scanned_with, needs, memory)
            model = plan.model
            study = source.study
            if options.covariates is not scanned_with.covariates:
                # A test has brought covariates of its own to prepared data, whose passes still serve.
                study = study_of(source.whole, options)
                model = model.changed(basis=study.kept_basis)
            yield DataMatrix(plan, model, Context(source.whole, study, options, needs))


def with_other_values(matrix: DataMatrix, whole: Storage) -> DataMatrix:
    """Return the same samples under the same model, with the values of another storage."""
    whole = whole if matrix.options.center else AboutZero(whole)
    kept = matrix.context.study.kept
    plan = matrix.plan._replace(storage=whole if kept is None else SomeRows(whole, kept), memory=None)
    return DataMatrix(plan, matrix.model, matrix.context._replace(whole=whole))


def _minds_gaps(data: CentredMatrix) -> bool:
    """A test holds its level with gaps, and some estimates allow for them by themselves."""
    needs = data.context.needs
    return (
        needs.purpose == "estimate" and needs.gaps != "filled" and "harmless_gaps" not in data.options.assume
    )


def _needs_pairs(data: CentredMatrix) -> bool:
    """Return whether filled gaps would bias an estimate. Refuse them if pairs cannot take their place."""
    is_too_tall = data.is_tall and data.n_samples > _SMALL_GRAM
    is_strict = data.context.needs.gaps == "pairwise"
    if is_strict and not is_too_tall:
        return True
    bias = describe_filling(data.residuals.moments.sample_shares, data.storage, is_strict)
    if bias and is_too_tall:
        raise guessed(
            f"With missing='mean', {bias}. missing='pairwise' would take a matrix of {data.n_samples:,} x "
            f"{data.n_samples:,}. Impute the gaps first, as a model from hdlss.covariance does.",
            "harmless_gaps",
        )
    return bias is not None


def read(matrix: DataMatrix, gram: bool) -> CentredMatrix:
    """Make the first pass. With `gram` it makes the Gram matrix too, which saves a later pass."""
    storage, model, request, memory = matrix.plan
    needs = matrix.context.needs
    has_auto_weights = is_auto(matrix.options.weights) and needs.purpose != "effect"
    if memory is None and (gram or has_auto_weights):
        request = request._replace(gram=True)
    residuals = first_pass(storage, model, request, memory)
    data = CentredMatrix(residuals, matrix.model, matrix.context, memory if matrix.model is model else None)
    if data.has_gaps and _minds_gaps(data):
        if data.is_pairwise:
            check_pairs(residuals.moments, storage, is_interval=needs.gaps == "pairwise" and needs.spectrum)
        elif _needs_pairs(data):
            context = matrix.context._replace(options=replace(matrix.options, missing="pairwise"))
            plan = Plan(storage, model, request._replace(missing="pairwise"))
            return read(DataMatrix(plan, matrix.model, context), gram=True)
    return with_auto_weights(data) if has_auto_weights else data


def read_for_eigenpairs(matrix: DataMatrix, count: int | None = None) -> CentredMatrix:
    """Make the first pass that best serves so many leading eigenpairs, or the whole spectrum."""
    is_direct = (
        count is None
        or matrix.context.needs.spectrum
        or affordable_passes(matrix.storage, matrix.n_samples, count, matrix.options) is None
    )
    if is_direct and matrix.is_tall:
        check_room(matrix.storage, 0, matrix.n_features)
    data = read(matrix, gram=is_direct and not matrix.is_tall)
    return data if count is None else precise_for_eigenpairs(data, count)


def read_standardized(matrix: DataMatrix, model: SampleModel, gram: bool) -> CentredMatrix:
    """Make a first pass that puts each feature over its spread under `model`, with zeros in the gaps."""
    request = Scan(True, "raise" if matrix.options.missing == "raise" else "mean", gram, variances=False)
    return CentredMatrix(first_pass(matrix.storage, model, request), model, matrix.context)


def analyse(X: Data, given: Mapping[str, Any], needs: Needs, method: Callable[[DataMatrix], Value]) -> Value:
    """Return `method(matrix)` for the opened `X`, computed on a NumPy view of it if its library says so."""
    is_foreign = type(X) is not np.ndarray and given.get("like") is None and is_array(X)
    if is_foreign and backend_of(X).prefers_numpy(X):
        return on_host_if(True, lambda view: analyse(view, given, needs, method), X)
    with opened(X, given, needs) as matrix:
        return method(matrix)

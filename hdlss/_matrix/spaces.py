"""From the centred matrix to a sample space, by the cheapest way to the eigenpairs that a method needs."""

import dataclasses
import functools
from typing import Any

from hdlss_backends import Array, backend_of

from .._linalg.spectrum import leading_values
from .._linalg.vectors import count_true, zero_unless
from .._memory import Memo
from .._samples.cohort import Cohort
from .._samples.space import SampleSpace, Solution, solve
from . import solvers
from .centred import CentredMatrix

_COHORT_FIELDS = tuple(field.name for field in dataclasses.fields(Cohort) if field.init)


def _space(data: CentredMatrix, **fields: Any) -> SampleSpace:
    # PyTorch before 2.12 cannot compile `vars` of a frozen class.
    of_cohort = {name: getattr(data.cohort, name) for name in _COHORT_FIELDS}
    usual = {"home": data.like, "is_pairwise": data.is_pairwise, "memo": Memo()}
    return SampleSpace(**{**of_cohort, **usual, **fields})


def sample_space(data: CentredMatrix) -> SampleSpace:
    """Return the space of the whole Gram matrix, which takes at most one pass."""
    if "space" in data.memo.known:
        return data.memo.known["space"]
    sums = data.residuals.sample_sums()
    place = {}
    is_fetched = backend_of(sums.gram).name != data.backend.name
    if is_fetched:
        bits = data.xp.finfo(data.cohort.input_type).bits
        place = {"model": data.model.on_host(sums.unit), "input_type": f"float{bits}"}
    data.memo.known["space"] = _space(
        data,
        unit=sums.unit,
        products=sums.gram,
        is_centred=data.has_scanned_model and data.model.is_plain and not data.is_pairwise,
        observed_shares=sums.shares,
        # Prepared data always has the count, but must give the warnings that plain data gives.
        n_varying=sums.n_varying if data.context.needs.variances else None,
        memo=Memo(data.memo.memory, ("space", *data.memo.scope)),
        **place,
    )
    return data.memo.known["space"]


def _variance_of(data: CentredMatrix, features: Array | None) -> Array:
    if features is None:
        return data.total_variance
    return data.xp.sum(zero_unless(features, data.variances), axis=-1, keepdims=True)


def _solve_directly(data: CentredMatrix, count: int, features: Array | None) -> Solution:
    if not data.is_tall:
        gram = data.gram() if features is None else data.model.sandwich(data.residuals.gram(features))
        return solve(gram / data.degrees, count)
    covariance = data.covariance()
    if features is not None:
        covariance = zero_unless(features[..., None, :] & features[..., :, None], covariance)
    return solvers.through_features(covariance, count, data.project)


def _solve_iteratively(
    data: CentredMatrix, count: int, features: Array | None, passes: solvers.Passes
) -> Solution:
    def times(vectors: Array) -> Array:
        products = data.residuals.gram_times(data.model.adjoint(vectors), features)
        return data.model.forward(products) / data.degrees

    def fall_back() -> Solution:
        return _solve_directly(data if data.backend.readable(vector) else data.detached(), count, features)

    vector = data.xp.broadcast_to(data.unit, (*data.stack, data.n_samples))
    operator = solvers.Operator(times, vector, lambda: _variance_of(data, features), data.storage.shape)
    return solvers.iteratively(operator, count, passes, fall_back)


def _affordable_passes(data: CentredMatrix, count: int) -> solvers.Passes | None:
    """Return None if the direct path is better, as it is when its matrix exists or will be needed."""
    if data.has_gram or "covariance" in data.memo.known or data.context.needs.spectrum:
        return None
    return solvers.affordable_passes(data.storage, data.n_samples, count, data.options)


def _solve(data: CentredMatrix, count: int, features: Array | None) -> Solution:
    columns = None if features is None or data.is_pairwise else data.support(features)
    if columns is not None and count <= len(columns) < data.n_samples:
        few = data.model.forward(data.residuals.columns(features, columns))
        return solvers.through_features(few @ few.mT / data.degrees, count, lambda rows: rows @ few)
    passes = _affordable_passes(data, count)
    if passes is None:
        return _solve_directly(data, count, features)
    return _solve_iteratively(data, count, features, passes)


def _without_gram(data: CentredMatrix, **fields: Any) -> SampleSpace:
    knows_variances = data.context.needs.variances or data.is_tall
    usual = {"total": data.total_variance, "n_varying": data.n_varying if knows_variances else None}
    return _space(data, unit=data.unit, products=None, **{**usual, **fields})


def leading_space(data: CentredMatrix, count: int, features: Array | None = None) -> SampleSpace:
    """Return a space that has `count` leading eigenpairs, of all the features or of those marked true."""
    if features is not None:
        solution = _solve(data, count, features)
        n_chosen = count_true(features, data.dtype)
        return _without_gram(data, solution=solution, total=_variance_of(data, features), n_varying=n_chosen)
    if not data.is_tall and (data.has_gram or _affordable_passes(data, count) is None):
        return sample_space(data)
    key = ("eigenpairs", count, data.options.solver, data.context.needs.spectrum)
    return _without_gram(data, solution=data.cached(key, functools.partial(_solve, data, count, None)))


def spectral_space(data: CentredMatrix, count: int = 0) -> SampleSpace:
    """Return a space that has all the eigenvalues, and at least `count` of their vectors."""
    if not data.is_tall:
        return sample_space(data)
    values = data.cached("eigenvalues", lambda: leading_values(data.covariance(), data.cohort.max_rank))
    solution = None
    if count:
        solution = data.cached(("vectors", count), lambda: _solve_directly(data, count, None))
    return _without_gram(data, all_values=values, solution=solution)

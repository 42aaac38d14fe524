"""Unbiased sums of squares of covariances, from U-centred Gram matrices (Szekely and Rizzo 2014)."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, record

from .._conditions import happens
from .._docstrings import documented
from .._errors import warn
from .._labels.matching import order_of
from .._linalg.spectrum import hollow, pseudo_inverse
from .._linalg.vectors import diagonal, divide_or_zero, epsilon, expanded, identity, sqrt_or_zero
from .._matrix import CentredMatrix, Needs, centred, check_same_place
from .._options import SCALING, DataOptions, ScalingOptions
from .._results import Result
from ..warnings import FewSamplesWarning
from .resampling import RNG, null_distribution, rank_among, read_resampling, relabellings

_ENTRIES_AT_ONCE = 2**21


@record
@dataclass(frozen=True, eq=False, repr=False)
class SimilarityResult(Result):
    """The result of `similarity`.

    Attributes:
        estimate: At most 1, and near 0, on either side, for unrelated features.
        pvalue: Against no relation; None with `n_resamples=0`.
        null_distribution: The estimate for each permutation, (..., count); None with `n_resamples=0`.
    """

    estimate: Array
    pvalue: Array | None
    null_distribution: Array | None

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape)


def _u_centred(data: CentredMatrix) -> tuple[Array, Array | int]:
    """The matrix, and twice the number of its free entries: n (n - 3) for plain samples."""
    data.require_samples(4, "An unbiased sum of squares")
    xp, gram, n = data.xp, data.gram(), data.n_samples
    unit = identity(n, gram)
    if not data.model.is_plain:
        remove = data.model.remove(expanded(unit, gram))
        constraints = xp.sum(pseudo_inverse(remove**2, margin=30) * remove**2, axis=(-2, -1))
        return hollow(gram, remove), data.degrees * (data.degrees + 1) - 2 * data.backend.stop_gradient(
            constraints
        )
    gram = gram * (1 - unit)
    sums = xp.sum(gram, axis=-1, keepdims=True)
    total = xp.sum(sums, axis=-2, keepdims=True)
    return (gram - (sums + sums.mT) / (n - 2) + total / ((n - 1) * (n - 2))) * (1 - unit), n * (n - 3)


def _unit_matrix(data: CentredMatrix) -> Array:
    matrix = _u_centred(data)[0]
    return matrix * divide_or_zero(1.0, sqrt_or_zero(data.xp.sum(matrix**2, axis=(-2, -1), keepdims=True)))


@documented(RNG)
def similarity(
    X: Any, Y: Any, *, n_resamples: int = 9999, rng: Any = None, **options: Unpack[ScalingOptions]
) -> SimilarityResult:
    """How alike two sets of features see the same samples: debiased linear CKA, or the RV coefficient.

    The usual estimate is near 1 for any two wide matrices. This one is differentiable. To compare many
    layers, `prepare` each once.

    Args:
        Y: Other features of the same samples, which are matched by name. The options apply to both.
        n_resamples: The number of permutations; 0 leaves the p-value out.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> result = hdlss.similarity(X[:, :128], X[:, 128:256], n_resamples=99, rng=0)
        >>> print(f"{result.estimate:.2f}", result.pvalue)
        0.98 0.01

    References:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    asked = read_resampling(n_resamples, rng, optional=True)
    with centred(Y, {**options, "feature_names": None}, Needs(SCALING)) as other:
        second = other.cached("u_centred", lambda: _unit_matrix(other))
    with centred(X, options, Needs(SCALING)) as data:
        xp, backend, n = data.xp, data.backend, data.n_samples
        first = data.cached("u_centred", lambda: _unit_matrix(data))
        if any(a != b and 1 not in (a, b) for a, b in zip(data.stack[::-1], other.stack[::-1], strict=False)):
            raise ValueError(
                f"X is a stack of shape {data.stack}, which does not broadcast with Y's {other.stack}."
            )
        check_same_place("Y", second, first)
        if other.n_samples != n:
            raise ValueError(f"X has {n} samples and Y has {other.n_samples}; they must hold the same ones.")
        if (order := order_of(data.samples, n, other.samples.own, "Y")) is not None:
            second = backend.take_columns(backend.take_columns(second, order).mT, order)
        first, second = xp.broadcast_arrays(first, xp.astype(second, first.dtype))
        estimate = xp.sum(first * second, axis=(-2, -1))
        if not asked.number:
            return SimilarityResult(data.output(estimate), None, None)
        first, second = (
            xp.reshape(backend.stop_gradient(m), (*m.shape[:-2], n * n)) for m in (first, second)
        )

        def permuted(orders: Array) -> Array:
            entries = xp.reshape(n * orders[:, :, None] + orders[:, None, :], (-1,))
            matrices = xp.reshape(
                xp.take(second, entries, axis=second.ndim - 1), (*first.shape[:-1], -1, n * n)
            )
            return (matrices @ first[..., None])[..., 0]

        orders = relabellings(np.arange(n), np.zeros(n, int), asked, may_enumerate=False)
        null = null_distribution(data, orders, permuted, max(1, _ENTRIES_AT_ONCE // math.prod(first.shape)))
        pvalue = rank_among(backend.stop_gradient(estimate)[..., None], null, orders, 1.0)[..., 0]
        return SimilarityResult(data.output(estimate), data.output(pvalue), data.output(null))


@documented()
def effective_dimension(X: Any, **options: Unpack[DataOptions]) -> Array:
    """The participation ratio of the population, (tr S)^2 / tr(S^2), for each problem.

    The usual estimate cannot pass the number of samples. This one divides by an unbiased tr(S^2).

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> X = np.random.default_rng(0).standard_normal((40, 500))
        >>> print(round(hdlss.effective_dimension(X)))
        498

    References:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    with centred(X, options, Needs()) as data:
        xp, (matrix, free) = data.xp, _u_centred(data)
        squares, trace = (
            xp.sum(matrix**2, axis=(-2, -1)),
            xp.sum(diagonal(data.gram()), axis=-1) / data.degrees,
        )
        unknown = (squares <= (data.n_samples * epsilon(trace) * trace) ** 2) | (expanded(free, trace) < 1)
        if happens(unknown):
            warn(
                FewSamplesWarning,
                "These samples show no covariance at all, so the dimension is given as the number of "
                "features.",
            )
        return data.output(
            xp.where(unknown, float(data.n_features), trace**2 * free / xp.where(unknown, 1.0, squares))
        )

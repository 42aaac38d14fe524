"""Unbiased sums of squares of covariances, from U-centred Gram matrices (Szekely and Rizzo 2014)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, backend_of, record

from ..._docstrings import documented
from ..._linalg.spectrum import hollow, pseudo_inverse
from ..._linalg.vectors import divide_or_zero, expanded, identity, sqrt_or_zero
from ..._matrix import CentredMatrix, DataMatrix, Needs, check_same_place, opened, read, sample_space
from ..._names.matching import order_of
from ..._options import SCALING, ScalingOptions
from ..._results import Result
from ..._types import Data, Seed
from ..assumptions import is_trajectory, may_be_trajectory, warn_of_trajectory
from ..resampling import RNG, null_distribution, rank_among, read_resampling, relabellings, warn_of_floor

NEEDS = Needs(SCALING, constant_data="allowed in a loss")
_ENTRIES_AT_ONCE = 2**21  # of the permuted matrices in hand
_DEVICE_ENTRIES = 2**23  # An accelerator takes more of them, in fewer launches.
_MOST_FOR_GRAM = 512  # tall data with fewer samples is as fast through its Gram matrix
_SQUARE_COPIES = 8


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


def u_centred(data: CentredMatrix) -> tuple[Array, Array | float]:
    """The matrix, and twice the number of its free entries: n (n - 3) for plain samples."""
    data.cohort.require_samples(4, "An unbiased sum of squares")
    xp = data.xp
    gram = data.gram()
    n = data.n_samples
    if not data.model.is_plain:
        remove = data.model.remove(expanded(identity(n, gram), gram))
        constraints = xp.sum(pseudo_inverse(remove**2, margin=30) * remove**2, axis=(-2, -1))
        return hollow(gram, remove), data.degrees * (data.degrees + 1) - 2 * data.backend.stop_gradient(
            constraints
        )
    return without_diagonal(gram), n * (n - 3)


def without_diagonal(gram: Array) -> Array:
    """Return a symmetric matrix (..., n, n) U-centred: its diagonal is zero, and its rows sum to zero."""
    xp = backend_of(gram).xp
    n = gram.shape[-1]
    outside = 1 - identity(n, gram)
    gram = gram * outside
    sums = xp.sum(gram, axis=-1, keepdims=True)
    total = xp.sum(sums, axis=-2, keepdims=True)
    return (gram - (sums + sums.mT) / (n - 2) + total / ((n - 1) * (n - 2))) * outside


def _unit(matrix: Array) -> Array:
    squares = backend_of(matrix).xp.sum(matrix**2, axis=(-2, -1), keepdims=True)
    return matrix * divide_or_zero(1.0, sqrt_or_zero(squares))


class _Tall(NamedTuple):
    """Centred features (..., d, n), and the samples' squared lengths (..., 1, n)."""

    features: Array
    lengths: Array

    def times(self, other: "_Tall") -> Array:
        """The inner product of the two U-centred matrices, which are never formed."""
        backend = backend_of(self.lengths)
        n = self.lengths.shape[-1]
        xp = backend.xp
        widest = backend.widest_float(self.lengths)
        cross = xp.astype(backend.row_products(self.features, other.features), widest)
        ours, theirs = (xp.astype(part.lengths[..., 0, :], widest) for part in (self, other))
        found = (
            xp.sum(cross**2, axis=(-2, -1))
            - n / (n - 2) * xp.sum(ours * theirs, axis=-1)
            + xp.sum(ours, axis=-1) * xp.sum(theirs, axis=-1) / float((n - 1) * (n - 2))
        )
        return xp.astype(found, self.lengths.dtype)


def is_very_tall(data: DataMatrix) -> bool:
    return (
        data.model.is_plain
        and not data.options.estimates_weights
        and data.is_tall
        and data.n_samples > _MOST_FOR_GRAM
    )


def tall_form(data: CentredMatrix) -> _Tall:
    features = data.columns()
    return _Tall(features, data.backend.column_squares(features))


class Layer:
    """One set of features, read once, in the form in which it is compared with others."""

    def __init__(self, data: DataMatrix, subject: str, may_be_tall: bool) -> None:
        self.subject = subject
        self.samples = data.cohort.samples
        self.stack = data.stack
        self.n_samples = data.n_samples
        self.input_type = data.cohort.input_type
        self.is_trajectory = False
        self.tall = tall_form(read(data, gram=False)) if may_be_tall and is_very_tall(data) else None
        self._matrix = None
        if self.tall is not None:
            self.like = self.tall.lengths
            self.size = sqrt_or_zero(self.tall.times(self.tall))
            return
        fix = (
            "Pass n_resamples=0, with which tall data needs no such matrix."
            if data.is_tall
            else "Use fewer samples."
        )
        data.cohort.require_memory((data.n_samples, data.n_samples), _SQUARE_COPIES, fix)
        data = read(data, gram=True)
        self.like = self._matrix = data.cached("u_centred", lambda: _unit(u_centred(data)[0]))
        # A loss should not wait for the device at every step.
        if not data.backend.tracks_gradient(self.like) and not (
            may_be_tall and data.backend.on_accelerator(self.like)
        ):
            self.is_trajectory = may_be_trajectory(data.cohort) and is_trajectory(sample_space(data))

    def matrix(self) -> Array:
        """U-centred, and of unit length."""
        if self._matrix is None and self.tall is not None:
            self._matrix = _unit(without_diagonal(self.tall.features.mT @ self.tall.features))
        return self._matrix

    def align_with(self, first: "Layer") -> None:
        """Put the samples in the order of another layer's."""
        if any(a != b and 1 not in (a, b) for a, b in zip(first.stack[::-1], self.stack[::-1], strict=False)):
            raise ValueError(
                f"{first.subject} is a stack of shape {first.stack}, which does not broadcast with "
                f"{self.subject}'s {self.stack}."
            )
        check_same_place(self.subject, self.like, first.like)
        if self.n_samples != first.n_samples:
            raise ValueError(
                f"{first.subject} has {first.n_samples} samples and {self.subject} has {self.n_samples}; "
                "they must hold the same ones."
            )
        backend = backend_of(self.like)
        order = order_of(first.samples, first.n_samples, self.samples.own(), self.subject)

        def arranged(array: Array) -> Array:
            return backend.xp.astype(
                array if order is None else backend.take_columns(array, order), first.like.dtype, copy=False
            )

        if self.tall is not None:
            self.tall = _Tall(*map(arranged, self.tall))
            self.size = backend.xp.astype(self.size, first.like.dtype)
        else:
            self._matrix = arranged(arranged(self._matrix).mT).mT

    def similarity(self, other: "Layer") -> Array:
        if self.tall is not None and other.tall is not None:
            return divide_or_zero(self.tall.times(other.tall), self.size * other.size)
        return backend_of(self.like).xp.sum(self.matrix() * other.matrix(), axis=(-2, -1))


def _permuted_estimates(ours: Array, theirs: Array) -> Callable[[Array], Array]:
    """Return the function from orders (P, n) to the estimates (..., P) with `theirs` in each order.

    A sample that is noisy in both sets of features widens the estimate's spread, and a permutation parts its
    two rows. So each permuted estimate is brought to the spread of the given order. For exchangeable samples
    that is a permutation test of a studentised statistic, and is still exact.
    """
    backend = backend_of(ours)
    xp = backend.xp
    our_squares = xp.sum(ours**2, axis=-1)
    their_squares = xp.sum(theirs**2, axis=-1)
    as_given = xp.sum(our_squares * their_squares, axis=-1, keepdims=True)

    def estimates(orders: Array) -> Array:
        moved = xp.take(their_squares, xp.reshape(orders, (-1,)), axis=their_squares.ndim - 1)
        moved = xp.reshape(moved, (*their_squares.shape[:-1], *orders.shape))
        as_permuted = (moved @ our_squares[..., None])[..., 0]
        return backend.permuted_products(ours, theirs, orders) * divide_or_zero(as_given, as_permuted)

    return estimates


@documented(RNG)
def similarity(
    X: Data, Y: Data, *, n_resamples: int = 9999, rng: Seed = None, **options: Unpack[ScalingOptions]
) -> SimilarityResult:
    """How alike two sets of features see the same samples: debiased linear CKA, or the RV coefficient.

    The usual estimate is near 1 for any two wide matrices. This one is differentiable. To compare many
    layers, use `similarity_matrix`.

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
    with opened(X, options, NEEDS) as data:
        xp = data.xp
        backend = data.backend
        n = data.n_samples
        asked = read_resampling(data.cohort, n_resamples, rng, optional=True)
        first = Layer(data, "X", may_be_tall=not asked.number)
        with opened(Y, {**options, "feature_names": None}, NEEDS) as other:
            second = Layer(other, "Y", may_be_tall=not asked.number)
        second.align_with(first)
        if first.is_trajectory and second.is_trajectory:
            warn_of_trajectory("X and of Y")
        estimate = first.similarity(second)
        if not asked.number:
            return SimilarityResult(data.cohort.output(estimate), None, None)
        ours, theirs = xp.broadcast_arrays(
            *(backend.stop_gradient(layer.matrix()) for layer in (first, second))
        )
        orders = relabellings(np.arange(n), np.zeros(n, int), asked, may_enumerate=False)
        warn_of_floor(orders, "the p-value", "")
        observed = backend.stop_gradient(estimate)[..., None]
        entries = _DEVICE_ENTRIES if backend.on_accelerator(ours) else _ENTRIES_AT_ONCE
        at_once = max(1, entries // math.prod(ours.shape))
        null = null_distribution(observed, orders, _permuted_estimates(ours, theirs), at_once)
        pvalue = rank_among(observed, null, orders, 1.0)[..., 0]
        return SimilarityResult(
            data.cohort.output(estimate), data.cohort.output(pvalue), data.cohort.output(null)
        )

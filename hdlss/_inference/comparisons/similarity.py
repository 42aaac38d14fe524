"""How alike two sets of features see the same samples."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, backend_of, is_array, record

from ..._docstrings import documented
from ..._errors import guessed
from ..._linalg.vectors import as_indices, divide_or_zero, expanded, sqrt_or_zero
from ..._matrix import DataMatrix, Needs, check_same_place, opened, read
from ..._matrix.dependence import lies_on_a_path
from ..._matrix.masks import Mask, apply_mask
from ..._matrix.spaces import sample_space
from ..._names.matching import order_of
from ..._options import SCALING, ScalingOptions
from ..._results import Result
from ..._samples.paths import STEPS_ADVICE, describe_path, warn_of_path
from ..._samples.space import SampleSpace
from ..._sources.rows import is_series
from ..._types import Data, Seed
from ..resampling import (
    RNG,
    entries_at_once,
    null_distribution,
    rank_among,
    read_resampling,
    relabellings,
    warn_of_floor,
)
from .unbiased import (
    LargeRows,
    Tall,
    cosine,
    is_very_tall,
    large_rows,
    pairs_of,
    plain_selves,
    tall_form,
    without_diagonal,
)

NEEDS = Needs((*SCALING, "weights"), allows_constant=True, gaps="pairwise")
_MASKED = replace(NEEDS, about_zero=True)
_ENTRIES_AT_ONCE = 2**21  # of the permuted matrices in hand
_SQUARE_COPIES = 8
UNRELATED_RUNS = "Even unrelated runs then look alike."


@record
@dataclass(frozen=True, eq=False, repr=False)
class SimilarityResult(Result):
    """The result of `similarity`.

    Attributes:
        estimate: At most 1, and near 0, on either side, for unrelated features.
        pvalue: Against no relation; None with `n_resamples=0`.
        null_distribution: The estimate for each permutation, (..., count); None with `n_resamples=0`. Like
            the p-value, it never counts a sample's product with itself.
    """

    estimate: Array
    pvalue: Array | None
    null_distribution: Array | None

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape)


def _unit(matrix: Array) -> Array:
    squares = backend_of(matrix).xp.sum(matrix**2, axis=(-2, -1), keepdims=True)
    return matrix * divide_or_zero(1.0, sqrt_or_zero(squares))


def _wide_form(space: SampleSpace, mask: Mask | None) -> tuple[Array, Array, LargeRows]:
    matrix, free, selves = pairs_of(space, mask)
    squares = space.xp.sum(matrix**2, axis=(-2, -1))
    return _unit(matrix), sqrt_or_zero(divide_or_zero(squares, expanded(free, squares))), large_rows(selves)


class Layer:
    """One set of features, read once, in the form in which it is compared with others."""

    def __init__(self, data: DataMatrix, subject: str, may_be_tall: bool, mask: Mask | None = None) -> None:
        self.subject = subject
        self.samples = data.cohort.samples
        self.stack = data.stack
        self.n_samples = n = data.n_samples
        self.input_type = data.cohort.input_type
        self.is_path = False
        self.tall = self._matrix = None
        is_tall = may_be_tall and is_very_tall(data)
        if not is_tall:
            fix = (
                "Pass n_resamples=0, with which tall data needs none."
                if data.is_tall
                else "Use fewer samples."
            )
            data.cohort.require_memory((n, n), _SQUARE_COPIES, fix)
        data = read(data, gram=not is_tall)

        # `spread` is the root of the unbiased tr(S^2).
        if is_tall and not data.is_pairwise:
            self.tall = tall_form(data)
            self.like = self.tall.lengths
            self.spread = sqrt_or_zero(self.tall.times(self.tall) / float(n * (n - 3)))
            self.large = large_rows(plain_selves(self.tall.lengths[..., 0, :]))
            return
        self._matrix, self.spread, self.large = data.cached(
            "u_centred", lambda: sample_space(data).apply(_wide_form, mask)
        )
        self.like = self._matrix
        # An estimate alone may be a loss, which should not wait for the device at every step.
        if not (may_be_tall and data.backend.on_accelerator(self.like)):
            self.is_path = lies_on_a_path(data)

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

        self.large = LargeRows(*map(arranged, self.large))
        self.spread = backend.xp.astype(self.spread, first.like.dtype, copy=False)
        if self.tall is not None:
            self.tall = Tall(*map(arranged, self.tall))
        else:
            self._matrix = arranged(arranged(self._matrix).mT).mT

    def of_pairs(self, other: "Layer") -> Array:
        """The estimate without any sample's product with itself."""
        if self.tall is None or other.tall is None:
            return backend_of(self.like).xp.sum(self.matrix() * other.matrix(), axis=(-2, -1))
        n = self.n_samples
        return divide_or_zero(self.tall.times(other.tall) / float(n * (n - 3)), self.spread * other.spread)

    def similarity(self, other: "Layer") -> Array:
        product = self.of_pairs(other) * self.spread * other.spread
        return cosine(product, (self.spread**2, other.spread**2), self.large, other.large)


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
        orders = as_indices(orders)
        moved = xp.take(their_squares, xp.reshape(orders, (-1,)), axis=their_squares.ndim - 1)
        moved = xp.reshape(moved, (*their_squares.shape[:-1], *orders.shape))
        as_permuted = (moved @ our_squares[..., None])[..., 0]
        return backend.permuted_products(ours, theirs, orders) * divide_or_zero(as_given, as_permuted)  # (S6)

    return estimates


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put a name in front of any refusal, which calls all data X."""
    try:
        yield
    except ValueError as error:
        error.args = (f"In {subject}: {error}",)
        raise


def _opened(X: Data, options: dict[str, Any]) -> tuple[AbstractContextManager[DataMatrix], Mask | None]:
    X, given, mask = apply_mask(X, options)
    return opened(X, given, NEEDS if mask is None else _MASKED), mask


@documented(RNG)
def similarity(
    X: Data,
    Y: Data,
    *,
    n_resamples: int = 9999,
    rng: Seed = None,
    weights: Any = None,
    **options: Unpack[ScalingOptions],
) -> SimilarityResult:
    """How alike two sets of features see the same samples: debiased linear CKA, or the RV coefficient.

    The usual estimate is near 1 for any two wide matrices. This one is differentiable. To compare many
    layers, use `similarity_matrix`.

    Args:
        Y: Other features of the same samples, which are matched by name; or one number for each. The options
            apply to both.
        n_resamples: The number of permutations; 0 leaves the p-value out.
        weights: A mask whose zeros drop samples, as padding. With `n_resamples=0` it may be traced, or hold
            any precisions.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> result = hdlss.similarity(X[:, :128], X[:, 128:256], n_resamples=99, rng=0)
        >>> print(f"{result.estimate:.2f}", result.pvalue)
        0.98 0.01

    References:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    if is_array(Y) and Y.ndim == 1:
        Y = Y[:, None]
    elif is_series(Y):
        Y = Y.to_frame()
    opening, mask = _opened(X, {**options, "weights": weights})
    with opening as data:
        xp = data.xp
        backend = data.backend
        n = data.n_samples
        asked = read_resampling(data.cohort, n_resamples, rng, optional=True)
        if asked.number and (not data.model.is_plain or data.options.estimates_weights):
            raise ValueError(
                "A p-value permutes the samples, so weights must be one known mask of zeros and ones. For "
                "others, pass n_resamples=0."
            )
        first = Layer(data, "X", not asked.number, mask)
        with naming("Y"):
            opening, mask = _opened(Y, {**options, "weights": weights, "feature_names": None})
            with opening as other:
                second = Layer(other, "Y", not asked.number, mask)
        second.align_with(first)
        if first.is_path and second.is_path:
            if asked.number:
                raise guessed(f"{describe_path('X and of Y')} {UNRELATED_RUNS} {STEPS_ADVICE}", "independent")
            warn_of_path("X and of Y", UNRELATED_RUNS)
        estimate = first.similarity(second)
        if not asked.number:
            return SimilarityResult(data.cohort.output(estimate), None, None)
        ours, theirs = xp.broadcast_arrays(
            *(backend.stop_gradient(layer.matrix()) for layer in (first, second))
        )
        orders = relabellings(np.arange(n), np.zeros(n, int), asked, may_enumerate=False)
        warn_of_floor(orders, "the p-value", "")
        observed = backend.stop_gradient(first.of_pairs(second))[..., None]
        entries = entries_at_once(_ENTRIES_AT_ONCE, ours)
        at_once = max(1, entries // math.prod(ours.shape))
        null = null_distribution(observed, orders, _permuted_estimates(ours, theirs), at_once)
        pvalue = rank_among(observed, null, orders, 1.0)[..., 0]
        return SimilarityResult(
            data.cohort.output(estimate), data.cohort.output(pvalue), data.cohort.output(null)
        )

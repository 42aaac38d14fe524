"""The sample space: the n x n world in which most of the mathematics happens.

Tests of whole effects, intervals, counts, noise levels and diagnosis are functions of this one value. They
need no source, pass or device.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from hdlss_backends import Array, backend_of, to_host

from .._host import send
from .._linalg import spectrum
from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import identity, squared_norms, trace
from .._memory import Memo
from .cohort import Cohort
from .model import Rows, SampleModel

Value = TypeVar("Value")


class Solution(NamedTuple):
    """The leading part of a covariance's spectrum."""

    pairs: Eigenpairs
    squares: Array | None  # (..., 1): the sum of all the squared eigenvalues, or None under a trace.
    is_exact: bool = True  # It is false if that sum is estimated.


class Largest(NamedTuple):
    """What tells a spike from correlated noise."""

    value: Array  # (..., 1): the largest eigenvalue.
    squares: Array  # (..., 1): the sum of all the squared eigenvalues.
    is_exact: bool


def solve(square: Array, count: int) -> Solution:
    """Decompose a covariance, or a Gram matrix that has been divided by the degrees of freedom."""
    backend = backend_of(square)
    squares = None
    if backend.readable(square):
        wide = backend.xp.astype(backend.stop_gradient(square), backend.widest_float(square), copy=False)
        squares = backend.xp.sum(backend.column_squares(wide), axis=-1)
    return Solution(spectrum.eigenpairs(square, count), squares)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleSpace(Cohort):
    """A cohort with the inner products of its samples, in a unit that makes the total variance near one.

    It lives on the host if it is small and needs no gradient, and else beside the data. Tall data and an
    iterative solver make no Gram matrix; the space then holds a `solution` in place of the `products`.
    Vectors are rows, and those over the samples are weighted.
    """

    unit: Array  # (..., 1): what the data has been divided by. It has no gradient.
    products: Array | None  # (..., n, n): unweighted, and before this model is applied.
    home: Array  # An array on the data's device, to which `apply` sends results.
    is_centred: bool = False  # Whether the model leaves the products as they are.
    is_pairwise: bool = False  # Whether there are gaps, and samples are compared on what both have.
    observed_shares: Array | None = None  # (..., n): how much of each sample is observed, if there are gaps.
    n_varying: Array | None = None  # (..., 1): the features that are not constant, if they were counted.
    solution: Solution | None = None
    all_values: Array | None = None  # (..., rank): the whole spectrum of tall data.
    total: Array | None = None  # (..., 1): the total variance, where there are no products to give it.
    memo: Memo

    def apply(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Return `function(self, *arguments)`, with its arrays on the data's device."""
        return send(function(self, *arguments), self.home)

    @property
    def is_fetched(self) -> bool:
        """Whether it is on the host, and the data is not."""
        return self.backend.name != backend_of(self.home).name

    def beside(self, array: Array) -> Array:
        """Return an array of the data's device where this space is."""
        return to_host(array) if self.is_fetched else array

    def under(self, model: SampleModel) -> "SampleSpace":
        """Return the same products under another model of the samples."""
        return replace(self, model=model, is_centred=False, solution=None, all_values=None, memo=Memo())

    def map_to(self, subset: SampleModel, rows: Rows) -> Array:
        """Return the matrix (..., n, k) that takes a vector over these samples to one over some of them."""
        unweigh = self.model.unweigh(identity(self.n_samples, self.model.design))
        return subset.weigh(subset.residuals(self.backend.take_columns(unweigh, rows)))

    def gram(self) -> Array:
        """Return the inner products (..., n, n) of the samples' weighted residuals."""
        if self.is_centred:
            return self.products
        return self.memo.get("gram", lambda: self.model.sandwich(self.products))

    def unweighted_gram(self) -> Array:
        if self.model.root is None:
            return self.gram()
        return self.model.changed(weights=None).sandwich(self.products)

    @property
    def total_variance(self) -> Array:
        """The sum (..., 1) of the features' variances."""
        if self.total is not None:
            return self.total
        return self.memo.get("total", lambda: trace(self.gram()) / self.degrees)

    def _solved(self, count: int) -> Solution:
        """Return at least `count` eigenpairs, from those that this call has found if they suffice."""
        latest = self.memo.known.get("latest", self.solution)
        if latest is None or latest.pairs.values.shape[-1] < count:
            latest = self.memo.get(("eigenpairs", count), lambda: solve(self.gram() / self.degrees, count))
            self.memo.known["latest"] = latest
        return latest

    def eigenpairs(self, count: int) -> Eigenpairs:
        """Return the leading sample eigenvalues (..., count), and their unit score vectors (...,
        count, n).
        """
        values, vectors = self._solved(count).pairs
        return Eigenpairs(values[..., :count], vectors[..., :count, :])

    def eigenvalues(self) -> Array:
        """Return all `max_rank` sample eigenvalues, descending, with exact zeros past the rank."""
        if self.all_values is not None:
            return self.all_values

        def compute() -> Array:
            latest = self.memo.known.get("latest")
            # What prepared data keeps must not depend on what was asked for before.
            if latest and latest.pairs.values.shape[-1] == self.max_rank and self.memo.memory is None:
                return spectrum.without_rounding(latest.pairs.values)
            return spectrum.leading_values(self.gram() / self.degrees, self.max_rank)

        return self.memo.get("eigenvalues", compute)

    def largest_eigenvalue(self) -> Largest:
        if self.all_values is not None or "eigenvalues" in self.memo.known:
            values = self.eigenvalues()
            wide = self.xp.astype(values, self.backend.widest_float(values))
            return Largest(values[..., :1], squared_norms(wide), is_exact=True)
        pairs, squares, is_exact = self._solved(1)
        return Largest(pairs.values[..., :1], squares, is_exact)

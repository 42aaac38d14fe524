"""Unbiased sums of squares of covariances, from U-centred Gram matrices (Szekely and Rizzo 2014).

They leave out each sample's product with itself, as noise. For a sample with much of the variance alone, such
as a transformer's first token, that product is a real direction, and it is put back. The manual derives both
under "Methods", as (S1) to (S5).
"""

from typing import NamedTuple

from hdlss_backends import Array, backend_of, namespace

from ..._linalg.spectrum import pseudo_inverse
from ..._linalg.vectors import (
    count_true,
    diagonal,
    divide_or_zero,
    expanded,
    identity,
    positions,
    sqrt_or_zero,
)
from ..._matrix import CentredMatrix, DataMatrix
from ..._matrix.masks import Mask
from ..._samples.space import SampleSpace

_MOST_FOR_GRAM = 512  # tall data with fewer samples is as fast through its Gram matrix
_CAP = 2.0  # times the root of n, in usual energies: those of finite variance stay below it


class Selves(NamedTuple):
    """What each sample's product with itself holds. Each is (..., n)."""

    energies: Array  # D: the sample's own variance, summed over the features
    shares: Array  # s: its weight in the total variance, which is 1 / n for plain samples


class Pairs(NamedTuple):
    """What the products of different samples hold."""

    matrix: Array  # the U-centred Gram matrix, (..., n, n)
    free: Array | float  # (...,): twice the number of its free entries, n (n - 3) for plain samples
    selves: Selves


class LargeRows(NamedTuple):
    excess: Array  # s a, (..., n): the variance that each sample adds beyond a usual one
    weights: Array  # w, (..., n): zero up to the cap, and near one far beyond it


def plain_selves(lengths: Array) -> Selves:
    """From the diagonal (..., n) of a centred Gram matrix, which is its U-centred form plus P D P."""
    xp = namespace(lengths)
    n = lengths.shape[-1]
    energies = (lengths - xp.sum(lengths, axis=-1, keepdims=True) / float(n * (n - 1))) * (n / (n - 2))
    return Selves(energies, xp.full_like(energies, 1 / n))


def without_diagonal(gram: Array) -> Array:
    """Return a symmetric matrix (..., n, n) U-centred: its diagonal is zero, and its rows sum to zero.

    It is `hollow` of the doubly centred matrix in closed form, which needs no system of n equations.
    """
    xp = backend_of(gram).xp
    n = gram.shape[-1]
    outside = 1 - identity(n, gram)
    gram = gram * outside
    sums = xp.sum(gram, axis=-1, keepdims=True)
    total = xp.sum(sums, axis=-2, keepdims=True)
    return (gram - (sums + sums.mT) / (n - 2) + total / ((n - 1) * (n - 2))) * outside


def pairs_of(space: SampleSpace, mask: Mask | None) -> Pairs:
    """Split the Gram matrix K into R D R and a part with a zero diagonal (S1)."""
    space.require_samples(4, "An unbiased sum of squares")
    xp = space.xp
    gram = space.gram()
    n = space.n_samples
    if space.model.is_plain:
        return Pairs(without_diagonal(gram), n * (n - 3), plain_selves(diagonal(gram)))
    remove = (
        space.model.remove(expanded(identity(n, gram), gram))
        if mask is None
        else space.beside(mask.projector())
    )
    remove = xp.astype(remove, gram.dtype)
    unmixing = pseudo_inverse(remove**2, margin=30)
    energies = (diagonal(gram)[..., None, :] @ unmixing)[..., 0, :]
    fixed = space.backend.stop_gradient(remove)
    degrees = xp.sum(diagonal(fixed), axis=-1)
    free = degrees * (degrees + 1) - 2 * xp.sum(
        space.backend.stop_gradient(unmixing) * fixed**2, axis=(-2, -1)
    )
    shares = expanded(divide_or_zero(diagonal(remove), degrees[..., None]), energies)
    return Pairs(gram - remove * energies[..., None, :] @ remove, xp.round(free), Selves(energies, shares))


def large_rows(selves: Selves) -> LargeRows:
    """Weigh each sample by how far its energy passes a cap (S2)."""
    energies, shares = selves
    xp = namespace(energies)
    counts = shares > 1e-4 / shares.shape[-1]  # Padding does not count, nor a sample of leverage one.
    n = count_true(counts, positions(1, shares).dtype)
    ordered = xp.sort(
        xp.where(counts, xp.abs(energies), xp.max(xp.abs(energies), axis=-1, keepdims=True)), axis=-1
    )
    last = xp.clip(n - 1, 0, None)
    Q = xp.take_along_axis(ordered, last - n // 4, axis=-1)  # the upper quartile
    M = xp.take_along_axis(ordered, last // 2, axis=-1)  # the lower median
    a = xp.clip(energies - Q, 0.0, None)
    # Where the samples' sizes spread widely anyway, the cap rises with that spread.
    c = _CAP * xp.sqrt(xp.astype(n, Q.dtype)) * Q * divide_or_zero(Q, M)
    is_large = a > c
    weights = xp.where(is_large, 1 - (c / xp.where(is_large, a, 1.0)) ** 2, 0.0)
    return LargeRows(shares * a, weights)


def cosine(product: Array, squares: tuple[Array, Array], first: LargeRows, second: LargeRows) -> Array:
    """Return CKA from unbiased sums of squares (S5). A sample that is large on either side counts on both."""
    xp = namespace(product)
    weights = xp.maximum(first.weights, second.weights)
    ours, theirs = (
        sqrt_or_zero(own + xp.sum(weights * rows.excess**2, axis=-1))
        for own, rows in zip(squares, (first, second), strict=True)
    )
    return divide_or_zero(product + xp.sum(weights * first.excess * second.excess, axis=-1), ours * theirs)


class Tall(NamedTuple):
    """Centred features (..., d, n), and the samples' squared lengths (..., 1, n)."""

    features: Array
    lengths: Array

    def times(self, other: "Tall") -> Array:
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
    is_plain = data.model.is_plain and not data.options.estimates_weights
    return is_plain and data.is_tall and data.n_samples > _MOST_FOR_GRAM


def tall_form(data: CentredMatrix) -> Tall:
    features = data.columns()
    return Tall(features, data.backend.column_squares(features))

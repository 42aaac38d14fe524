"""The cross-data-matrix method: Ishii, Yata and Aoshima, Section 2.2, and Yata and Aoshima (2010)."""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array

from .._docstrings import documented
from .._labels.columns import aligned
from .._linalg.spectrum import eigenpairs, matrix_root
from .._linalg.vectors import identity, unit_rows
from .._matrix import CentredMatrix, centred
from .._options import DataOptions
from .result import PCAResult
from .steps import Count, check_rank, choose_count, finish, warn_if_noise

SPLIT = """
    rng: A seed or NumPy generator for the split.
    first_half: A boolean mask over the samples, instead of a random split.
"""


class Split(NamedTuple):
    first: Array  # a boolean mask (n,), on the data's device
    sizes: tuple[int, int]


def _random_half(n_samples: int, rng: Any) -> tuple[bool, ...]:
    # Drawn on the host, so that every backend gets the same split.
    chosen = np.random.default_rng(rng).permutation(n_samples)[: (n_samples + 1) // 2]
    return tuple(np.isin(np.arange(n_samples), chosen).tolist())


def split_samples(data: CentredMatrix, rng: Any, first_half: Any) -> Split:
    data.require_samples(4, "The cross-data method")
    if first_half is None:
        mask = list(data.backend.constant(_random_half, data.n_samples, rng))
    else:
        mask = aligned(
            first_half, data.samples, data.n_samples, "first_half, a boolean mask,", entries="entries"
        )
        if not all(isinstance(entry, bool) for entry in mask):
            raise ValueError(
                f"first_half must be a boolean mask with one entry for each of the {data.n_samples} samples."
            )
    sizes = int(sum(mask)), data.n_samples - int(sum(mask))
    if min(sizes) < 2:
        raise ValueError(
            f"first_half splits the samples {sizes[0]} to {sizes[1]}, but each half needs at least 2."
        )
    return Split(data.backend.asarray([bool(entry) for entry in mask], data.storage.like), sizes)


def bias_factor(sizes: tuple[int, int]) -> float:
    """The factor that makes the first singular value unbiased: the root of (n1 - 1)(n2 - 1), over c."""
    return math.prod(
        math.sqrt((n - 1) / 2) * math.exp(math.lgamma((n - 1) / 2) - math.lgamma(n / 2)) for n in sizes
    )


def cross_spectrum(data: CentredMatrix, split: Split, count: int) -> tuple[Array, Array]:
    """The leading cross-data singular values, and the unscaled directions of tall data.

    For wide data the second value holds the weights of the samples in those directions instead.
    The singular pairs of C are found as the eigenpairs of [[0, C], [C', 0]], whose gradient survives ties.
    """
    xp, halves = data.xp, (split.first, ~split.first)
    if data.is_tall:
        first, second = (matrix_root(data.covariance(half)) for half in halves)
        cross = first @ second
        joined = xp.concat(
            [xp.concat([0 * cross, cross], axis=-1), xp.concat([cross.mT, 0 * cross], axis=-1)], axis=-2
        )
        values, vectors = eigenpairs(joined, count)
        return values, vectors @ xp.concat([first, second], axis=-2)
    gram = data.gram()
    members = [xp.astype(half, data.dtype) for half in halves]
    # Each matrix centres one half on its own mean and divides it by the root of its size less one.
    first, second = (
        (identity(data.n_samples, gram) - member / size) * member[:, None] / math.sqrt(size - 1)
        for member, size in zip(members, split.sizes, strict=True)
    )
    cross = first @ gram @ second
    values, vectors = eigenpairs(cross + cross.mT, count)
    return values, vectors @ (first + second)


@documented(SPLIT)
def cross_data_pca(
    X: Any,
    n_components: Count = 2,
    *,
    rng: Any = 0,
    first_half: Any = None,
    bias_correction: bool = False,
    **options: Unpack[DataOptions],
) -> PCAResult:
    """PCA from the products of one half of the samples with the other (Yata and Aoshima 2010).

    Noise that is independent between samples cancels, whatever its distribution. The price is a larger
    variance than `noise_reduced_pca` has.

    Args:
        n_components: At most the size of the smaller half less one, or `"auto"`.
        bias_correction: Whether to correct the first eigenvalue as Ishii, Yata and Aoshima do. No
            correction is known for the others.
    """
    with centred(X, options, variances=True) as data:
        split = split_samples(data, rng, first_half)
        count = choose_count(data, n_components, min(split.sizes) - 1)
        values, vectors = cross_spectrum(data, split, count)
        check_rank(data, values, "the cross-data matrix", largest=data.eigenvalues()[..., :1])
        warn_if_noise(data, data.eigenvalues()[..., :1])
        if data.is_tall:
            directions = unit_rows(vectors)
            scores = data.project(directions)
        else:
            products = vectors @ data.gram()
            lengths = data.xp.sqrt(data.xp.sum(products * vectors, axis=-1, keepdims=True))
            directions, scores = data.combine_samples(vectors / lengths), products / lengths
        if bias_correction:
            values = values * data.asarray([bias_factor(split.sizes)] + [1.0] * (count - 1))
        return finish(data, "cross_data_pca", values, directions, scores, PCAResult)

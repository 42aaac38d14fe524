"""The cross-data-matrix method: Ishii, Yata and Aoshima, Section 2.2, and Yata and Aoshima (2010)."""

import math
from typing import NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array

from .._docstrings import documented
from .._host import send
from .._labels.lookup import one_column
from .._linalg.spectrum import matrix_root, singular_pairs
from .._linalg.vectors import unit_rows
from .._matrix import CentredMatrix, Needs, opened, spectral_space
from .._options import FIT, FitOptions
from .._random import generator
from .._samples.cohort import Cohort
from .._samples.model import Rows
from .._types import Data, Seed, Sheet
from .counts import Count, read_and_count
from .finish import decompose
from .no_signal import warn_if_noise
from .results import PCAResult
from .steps import Axes, check_rank

SPLIT = """
    rng: A seed, a NumPy or PyTorch generator, or a JAX key, for the split.
    first_half: A boolean mask over the samples, instead of a random split.
"""


class Split(NamedTuple):
    """Two halves of the samples. Each has a regression of its own, so that they share no noise."""

    rows: tuple[Rows, Rows]
    sizes: tuple[int, int]  # Each half's degrees of freedom, plus one.


def _random_half(n_samples: int, rng: Seed) -> tuple[bool, ...]:
    # Drawn on the host, so that every backend gets the same split.
    chosen = generator(rng).permutation(n_samples)[: (n_samples + 1) // 2]
    return tuple(np.isin(np.arange(n_samples), chosen).tolist())


def choose_half(cohort: Cohort, rng: Seed, first_half: Sheet) -> tuple[bool, ...]:
    cohort.require_samples(4, "The cross-data method")
    if first_half is None:
        return cohort.backend.constant(_random_half, cohort.n_samples, cohort.shared_rng(rng))
    mask = one_column(first_half, cohort.roll, "first_half, a boolean mask,", entries="entries")
    if not all(isinstance(entry, bool) for entry in mask):
        raise ValueError("first_half must be a boolean mask with one entry for each sample.")
    return tuple(mask if cohort.study.kept is None else (mask[row] for row in cohort.study.kept))


def split_samples(cohort: Cohort, half: tuple[bool, ...]) -> Split:
    mask = half if cohort.model.rows is None else [half[row] for row in cohort.model.rows]
    first, second = (tuple(row for row, entry in enumerate(mask) if entry == side) for side in (True, False))
    if min(len(first), len(second)) < 2:
        raise ValueError(
            f"first_half splits the samples {len(first)} to {len(second)}, but each half needs at least 2."
        )
    sizes = [cohort.model.subset(rows).degrees + 1 for rows in (first, second)]
    split = Split((first, second), (sizes[0], sizes[1]))
    if min(split.sizes) < 2:
        raise ValueError(
            "The cross-data method removes the covariates from each half, which leaves one half no degrees "
            "of freedom. Pass a first_half that keeps pairs and small batches together."
        )
    return split


def bias_factor(sizes: tuple[int, int]) -> float:
    """The factor that makes the first singular value unbiased: the root of (n1 - 1)(n2 - 1), over c."""
    return math.prod(
        math.sqrt((n - 1) / 2) * math.exp(math.lgamma((n - 1) / 2) - math.lgamma(n / 2)) for n in sizes
    )


def cross_spectrum(data: CentredMatrix, split: Split, count: int) -> tuple[Array, Array]:
    """Return the leading cross-data singular values, and the samples' weights in their directions.

    Both lie beside `spectral_space(data)`. For tall data, the second holds the unscaled directions instead.
    """
    space = spectral_space(data)
    if data.is_tall:
        first, second = (matrix_root(data.subset(rows).covariance()) for rows in split.rows)
        cross = first @ second
    else:
        halves = [(space.model.subset(rows), rows) for rows in split.rows]
        first, second = (space.map_to(half, rows).mT / math.sqrt(half.degrees) for half, rows in halves)
        cross = first @ space.gram() @ second.mT
    values, vectors = singular_pairs(cross, count)
    return values, vectors @ space.xp.concat([first, second], axis=-2)


@documented(SPLIT)
def cross_data_pca(
    X: Data,
    n_components: Count = 2,
    *,
    rng: Seed = 0,
    first_half: Sheet = None,
    bias_correction: bool = False,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """PCA from the products of one half of the samples with the other (Yata and Aoshima 2010).

    Noise that is independent between samples cancels, whatever its distribution. The price is a larger
    variance than `noise_reduced_pca` has.

    Args:
        n_components: At most the size of the smaller half less one; or `"auto"`; or a share of the variance,
            as for `pca`.
        bias_correction: Whether to correct the first eigenvalue as Ishii, Yata and Aoshima do. No
            correction is known for the others.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.cross_data_pca(X, 2).eigenvalues.round())
        [271.  74.]

    References:
        Yata and Aoshima (2010), Journal of Multivariate Analysis 101, doi:10.1016/j.jmva.2010.04.006.

        Ishii, Yata and Aoshima (2014), Largest eigenvalue estimation for high-dimension,
        low-sample-size data and its application.
    """

    def find_axes(data: CentredMatrix) -> Axes:
        split = split_samples(data.cohort, half)
        space = spectral_space(data)
        values, vectors = cross_spectrum(data, split, count)
        check_rank(space, values, "the cross-data matrix", largest=space.eigenvalues()[..., :1])
        warn_if_noise(space)
        if data.is_tall:
            directions = unit_rows(vectors)
            scores = None
        else:
            products = vectors @ space.gram()
            lengths = space.xp.sqrt(space.xp.sum(products * vectors, axis=-1, keepdims=True))
            values, weights, scores = send((values, vectors / lengths, products / lengths), data.like)
            directions = data.combine_samples(weights)
            directions = unit_rows(directions) if data.is_pairwise else directions
        if bias_correction:
            values = values * data.cohort.asarray([bias_factor(split.sizes)] + [1.0] * (count - 1))
        return Axes(values, directions, scores)

    with opened(X, options, Needs(FIT, variances=True, spectrum=True)) as matrix:
        half = choose_half(matrix.cohort, rng, first_half)
        data, count = read_and_count(matrix, n_components, min(split_samples(matrix.cohort, half).sizes) - 1)
        return decompose(data, "cross_data_pca", find_axes, PCAResult)

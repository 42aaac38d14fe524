"""The number of spikes, by six rules."""

import math
from typing import Unpack

from hdlss_backends import Array

from ..._decomposition.counts import resolved, tracy_widom_count
from ..._decomposition.cross_data import SPLIT, choose_half, cross_spectrum, split_samples
from ..._decomposition.sparse.diagonal_thresholding import SCREENING, count_diagonal_spikes, screen
from ..._docstrings import documented
from ..._errors import check_choice, check_number, warn
from ..._host import send
from ..._linalg import spikes
from ..._linalg.spectrum import without_rounding
from ..._linalg.vectors import first_true_index
from ..._matrix import Needs, opened, read, read_for_eigenpairs, spectral_space
from ..._options import DataOptions
from ..._samples.space import SampleSpace
from ..._types import CountMethod, Data, Seed, Sheet
from ...warnings import FewSamplesWarning
from .whitened_count import warn_if_features_are_spikes, whitened_count

MIN_RATIO = """
    min_ratio: Wang and Xu's gamma_n: the least ratio of neighbouring eigenvalues that ends the spikes. The
        default is the root of n (their Remark 3).
"""


def least_ratio(min_ratio: float | None, n_samples: int) -> float:
    return math.sqrt(n_samples) if min_ratio is None else check_number("min_ratio", min_ratio, 1)


def _ratio_count(space: SampleSpace, min_ratio: float) -> Array:
    return resolved(space, spikes.ratio_count(space.eigenvalues(), min_ratio))


def _spiked_count(space: SampleSpace) -> Array:
    assert space.n_varying is not None
    rescaled = spikes.rescale_to_unit_noise(space.eigenvalues(), space.degrees, space.n_varying)
    detected, _ = spikes.population_spikes(rescaled, space.n_varying / space.degrees)
    return resolved(space, first_true_index(~detected))


def _cross_data_count(space: SampleSpace, singular_values: Array, smaller_half: int) -> Array:
    if space.n_effective <= 20 and space.readable:
        warn(
            FewSamplesWarning,
            "With 20 samples or fewer, method='cross_data' finds spikes in pure noise; prefer 'tracy_widom'.",
        )
    values = without_rounding(singular_values)
    return resolved(space, spikes.cross_data_count(values, space.n_effective, smaller_half))


@documented(SPLIT, SCREENING, MIN_RATIO)
def count_spikes(
    X: Data,
    method: CountMethod = "tracy_widom",
    *,
    rng: Seed = 0,
    first_half: Sheet = None,
    alpha: float = 3.0,
    noise_variance: float | None = None,
    min_ratio: float | None = None,
    **options: Unpack[DataOptions],
) -> Array:
    """The number of eigenvalues that stand out of the noise: an integer for each problem.

    Args:
        method: `"tracy_widom"` tests each eigenvalue at 1 %, and allows unequal and correlated noise.
            `"whitened"` does so after evening out the noise of the features and of the samples.
            `"ratio"` is Wang and Xu's, for very strong spikes. `"cross_data"` is Aoshima and Yata's
            (2018), for more than 20 samples. `"diagonal"` is Ma's (3.12), for sparse spikes. `"spiked"`
            is Lee, Zou and Wright's, for white noise.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.count_spikes(X))
        2

    References:
        Patterson, Price and Reich (2006), PLoS Genetics 2, doi:10.1371/journal.pgen.0020190.
    """
    check_choice("method", method, CountMethod)
    if min_ratio is not None and method != "ratio":
        raise ValueError("min_ratio belongs to method='ratio'; pass that, or leave it out.")
    with opened(X, options, Needs(variances=method not in ("ratio", "cross_data"))) as matrix:
        matrix.cohort.require_samples(4, "Counting spikes")
        data = read(matrix, gram=False) if method in ("whitened", "diagonal") else read_for_eigenpairs(matrix)
        if method == "whitened":
            return whitened_count(data)
        if method == "diagonal":
            return count_diagonal_spikes(data, screen(data, alpha, noise_variance))
        if method == "cross_data":
            split = split_samples(data.cohort, choose_half(data.cohort, rng, first_half))
            values, _ = cross_spectrum(data, split, min(min(split.sizes) - 1, data.n_features))
            return spectral_space(data).apply(_cross_data_count, values, min(split.sizes))
        if method == "ratio":
            return spectral_space(data).apply(_ratio_count, least_ratio(min_ratio, data.cohort.n_effective))
        if method == "spiked":
            return spectral_space(data).apply(_spiked_count)
        space = spectral_space(data)
        counts = tracy_widom_count(space)
        warn_if_features_are_spikes(data, space, counts)
        return send(counts, data.like)

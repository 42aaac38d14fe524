"""The number of spikes, by six rules."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Unpack

from hdlss_backends import Array

from ..._decomposition.counts import Counted, by_tracy_widom, by_whitening, resolved_count
from ..._decomposition.cross_data import SPLIT, Split, choose_half, cross_spectrum, split_samples
from ..._decomposition.sparse.diagonal_thresholding import SCREENING, count_diagonal_spikes, screen
from ..._docstrings import documented
from ..._errors import check_choice, check_number, warn
from ..._linalg import spikes
from ..._linalg.spectrum import without_rounding
from ..._linalg.vectors import first_true_index
from ..._matrix import (
    CentredMatrix,
    DataMatrix,
    Needs,
    analyse,
    read,
    read_for_eigenpairs,
    spectral_space,
)
from ..._matrix.dependence import warn_if_path, warn_if_replicates
from ..._options import DataOptions
from ..._types import CountMethod, Data, Seed, Sheet
from ...warnings import FewSamplesWarning

MIN_RATIO = """
    min_ratio: Wang and Xu's gamma_n: the least ratio of neighbouring eigenvalues that ends the spikes. The
        default is the root of n (their Remark 3).
"""


def least_ratio(min_ratio: float | None, n_samples: int) -> float:
    return math.sqrt(n_samples) if min_ratio is None else check_number("min_ratio", min_ratio, 1)


def _by_ratio(data: CentredMatrix, min_ratio: float) -> Counted:
    values = spectral_space(data).eigenvalues()
    return Counted(spikes.ratio_count(values, min_ratio), values)


def _by_spiked_model(data: CentredMatrix) -> Counted:
    space = spectral_space(data)
    assert space.n_varying is not None
    rescaled = spikes.rescale_to_unit_noise(space.eigenvalues(), space.degrees, space.n_varying)
    detected, _ = spikes.population_spikes(rescaled, space.n_varying / space.degrees)
    return Counted(first_true_index(~detected), space.eigenvalues())


def _by_cross_data(data: CentredMatrix, split: Split) -> Counted:
    cohort = data.cohort
    if cohort.n_effective <= 20 and cohort.readable:
        warn(
            FewSamplesWarning,
            "With 20 samples or fewer, method='cross_data' finds spikes in pure noise; prefer the default.",
        )
    smaller = min(split.sizes)
    values = without_rounding(cross_spectrum(data, split, min(smaller - 1, data.n_features))[0])
    counts = spikes.cross_data_count(values, cohort.n_effective, smaller)
    return Counted(counts, spectral_space(data).eigenvalues())


@documented(SPLIT, SCREENING, MIN_RATIO)
def count_spikes(
    X: Data,
    method: CountMethod = "whitened",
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
        method: `"whitened"` evens out the noise of the features and of the samples, and tests each eigenvalue
            at 1 %. `"tracy_widom"` tests them as they are, so one noisy sample or feature is a spike.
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
    needs = Needs(variances=method not in ("ratio", "cross_data"))

    def count(matrix: DataMatrix) -> Array:
        matrix.cohort.require_samples(4, "Counting spikes")
        if method == "diagonal":
            data = read(matrix, gram=False)
            return count_diagonal_spikes(data, screen(data, alpha, noise_variance))
        data = read_for_eigenpairs(matrix)
        warn_if_path(data)
        warn_if_replicates(data)
        if method == "cross_data":
            split = split_samples(data.cohort, choose_half(data.cohort, rng, first_half))
            return resolved_count(data, partial(_by_cross_data, split=split))
        rules: dict[str, Callable[[CentredMatrix], Counted]] = {
            "whitened": by_whitening,
            "tracy_widom": by_tracy_widom,
            "ratio": partial(_by_ratio, min_ratio=least_ratio(min_ratio, data.cohort.n_effective)),
            "spiked": _by_spiked_model,
        }
        return resolved_count(data, rules[method])

    return analyse(X, options, replace(needs, gaps="filled") if method == "whitened" else needs, count)

"""The number of spikes, by six rules."""

import math
from typing import Any, Unpack

from hdlss_backends import Array

from ..._decomposition.counts import resolved
from ..._decomposition.cross_data import SPLIT, choose_half, cross_spectrum, split_samples
from ..._decomposition.sparse.diagonal_thresholding import SCREENING, count_diagonal_spikes, screen
from ..._docstrings import documented
from ..._errors import check_choice, check_number, warn
from ..._linalg import spikes
from ..._linalg.spectrum import rounding_level
from ..._linalg.vectors import first_true_index, zero_unless
from ..._matrix import Needs, centred
from ..._options import DataOptions
from ...warnings import FewSamplesWarning
from .whitened_count import warn_if_features_are_spikes, whitened_count

MIN_RATIO = """
    min_ratio: Wang and Xu's gamma_n: the least ratio of neighbouring eigenvalues that ends the spikes. The
        default is the root of n (their Remark 3).
"""
_METHODS = ("tracy_widom", "whitened", "ratio", "cross_data", "diagonal", "spiked")


def least_ratio(min_ratio: float | None, n_samples: int) -> float:
    return math.sqrt(n_samples) if min_ratio is None else check_number("min_ratio", min_ratio, 1)


@documented(SPLIT, SCREENING, MIN_RATIO)
def count_spikes(
    X: Any,
    method: str = "tracy_widom",
    *,
    rng: Any = 0,
    first_half: Any = None,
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
    check_choice("method", method, _METHODS)
    if min_ratio is not None and method != "ratio":
        raise ValueError("min_ratio belongs to method='ratio'; pass that, or leave it out.")
    with centred(X, options, Needs(variances=method not in ("ratio", "cross_data"))) as data:
        degrees = data.degrees
        data.require_samples(4, "Counting spikes")
        if method == "tracy_widom":
            counts = resolved(data, spikes.tracy_widom_count(data.eigenvalues()))
            warn_if_features_are_spikes(data, counts)
            return counts
        if method == "whitened":
            return whitened_count(data)
        if method == "ratio":
            return resolved(
                data, spikes.ratio_count(data.eigenvalues(), least_ratio(min_ratio, data.n_effective))
            )
        if method == "diagonal":
            return count_diagonal_spikes(data, screen(data, alpha, noise_variance))
        if method == "spiked":
            rescaled = spikes.rescale_to_unit_noise(data.eigenvalues(), degrees, data.n_varying)
            detected, _ = spikes.population_spikes(rescaled, data.n_varying / degrees)
            return resolved(data, first_true_index(~detected))
        split = split_samples(data, choose_half(data, rng, first_half))
        if data.n_effective <= 20 and data.readable:
            warn(
                FewSamplesWarning,
                "With 20 samples or fewer, method='cross_data' finds spikes in pure noise; "
                "prefer 'tracy_widom'.",
            )
        values, _ = cross_spectrum(data, split, min(min(split.sizes) - 1, data.n_features))
        values = zero_unless(values > rounding_level(values), values)
        return resolved(data, spikes.cross_data_count(values, data.n_effective, min(split.sizes)))

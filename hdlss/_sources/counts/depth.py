"""Notice when the depth of sequencing follows the effect under test.

The logarithm of a small count is too low on average, and the more so the smaller the count. So a weakly
expressed feature seems to differ between deep and shallow samples, whatever their library sizes.
"""

import numpy as np

from ..._errors import warn
from ...warnings import DepthWarning

_QUANTILES = (np.arange(50) + 0.5) / 50
_MANY_READS = 30  # Beyond this mean, the first terms of a series are exact enough.
_BIOLOGICAL_VARIANCE = 0.02  # of a natural logarithm, as in cell lines; more would hide the bias
_HARMLESS_SHARE = 0.05  # of the features, whose bias may pass one standard error
_ENOUGH_READS = 10  # A feature that has so many in the shallowest sample has next to no bias.


def _log_moments(means: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bias and the variance of ln(y + prior), for Poisson counts y with these means (k, n)."""
    from scipy.special import gammaln

    variances = means / (means + priors) ** 2
    biases = -variances / 2
    is_small = means < _MANY_READS
    small = means[is_small][:, None]
    prior = np.broadcast_to(priors, means.shape)[is_small][:, None]
    counts = np.arange(3 * _MANY_READS)
    chances = np.exp(counts * np.log(small) - small - gammaln(counts + 1))
    errors = np.log((counts + prior) / (small + prior))
    biases[is_small] = np.sum(chances * errors, axis=1)
    variances[is_small] = np.sum(chances * errors**2, axis=1) - biases[is_small] ** 2
    return biases, variances


def warn_if_depth_follows(
    reference: np.ndarray, depths: np.ndarray, priors: np.ndarray, tested: np.ndarray
) -> None:
    """Warn if depth alone would move many features along the orthonormal columns `tested` (n, h).

    `reference` holds the counts of a typical sample, and `priors` what is added to each sample's counts.
    """
    rates = np.quantile(np.maximum(reference, 0.5), _QUANTILES) / max(reference.sum(), 1)
    biases, variances = _log_moments(np.outer(rates, np.maximum(depths, 1)), priors)
    noncentrality = np.sum((biases @ tested) ** 2, axis=1) / (variances.mean(axis=1) + _BIOLOGICAL_VARIANCE)
    share = np.mean(noncentrality > 1)
    if share > _HARMLESS_SHARE:
        needed = _ENOUGH_READS * np.median(depths) / max(depths.min(), 1)
        warn(
            DepthWarning,
            f"The depth of sequencing follows the effect, with library sizes from {depths.min():,.0f} to "
            f"{depths.max():,.0f}. That alone moves the logarithms of about {share:.0%} of the features, so "
            "many "
            f"findings are false. Keep those that every sample can show, with from_counts(counts, groups, "
            f"min_count={needed:.0f}), or thin the deep samples to the others' depth.",
        )

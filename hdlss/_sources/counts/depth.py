"""A depth of sequencing that follows the effect under test: notice it, and take it out.

The logarithm of a small count is too low on average, and the more so the smaller the count. So a weakly
expressed feature seems to differ between deep and shallow samples, whatever their library sizes.
"""

import math
from dataclasses import dataclass

import numpy as np

from hdlss_backends import Array, DType, backend_of

_QUANTILES = (np.arange(50) + 0.5) / 50
_MANY_READS = 30  # Beyond this mean, the first terms of a series are exact enough.
_BIOLOGICAL_VARIANCE = 0.02  # of a natural logarithm, as in cell lines; more would hide the bias
_HARMLESS_SHARE = 0.05  # of the features, whose bias may pass one standard error
_HARMLESS_TOTAL = 0.3  # standard errors, by which all the biases together may move a sum of squares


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


def depth_follows(reference: np.ndarray, depths: np.ndarray, priors: np.ndarray, tested: np.ndarray) -> bool:
    """Return whether depth alone would move the features along the orthonormal columns `tested` (n, h).

    `reference` holds the counts of a typical sample, and `priors` what is added to each sample's counts.
    """
    rates = np.quantile(np.maximum(reference, 0.5), _QUANTILES) / max(reference.sum(), 1)
    biases, variances = _log_moments(np.outer(rates, np.maximum(depths, 1)), priors)
    noncentrality = np.sum((biases @ tested) ** 2, axis=1) / (variances.mean(axis=1) + _BIOLOGICAL_VARIANCE)
    in_all = noncentrality.mean() * np.sqrt(len(reference) / (2 * tested.shape[1]))
    return bool(np.mean(noncentrality > 1) > _HARMLESS_SHARE or in_all > _HARMLESS_TOTAL)


@dataclass(frozen=True)
class AtOneDepth:
    """The expected log2 count per million, had each sample been thinned to the least library size (R2).

    A read is kept with the chance p. With a = p y + the prior count, that is ln a - p (1 - p) y / (2 a^2), to
    the second order.
    """

    sizes: tuple[float, ...]
    prior: float

    def __call__(self, block: Array, dtype: DType) -> Array:
        backend = backend_of(block)
        least = min(self.sizes)
        p = backend.asarray([[least / size] for size in self.sizes], block, dtype)
        kept = p * backend.xp.astype(block, dtype)
        a = kept + self.prior
        return (backend.xp.log(a * (1e6 / least)) - (1 - p) * kept / (2 * a * a)) / math.log(2)

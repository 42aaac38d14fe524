"""The number of spikes when features and samples differ in noise."""

import numpy as np

from hdlss_backends import Array, to_host

from ..._conditions import happens
from ..._errors import warn
from ..._host import send
from ..._linalg import spectrum, spikes
from ..._linalg.vectors import divide_or_zero, positions, zero_unless
from ..._matrix import CentredMatrix, spectral_space
from ..._matrix.feature_noise import noise_of_features, total_spread
from ..._samples.levels import require_features_for_levels
from ..._samples.noise import NoiseFit, fit_noise_on, noise_gram
from ..._samples.space import SampleSpace
from ...warnings import UnevenFeaturesWarning

_LEAST_LEVEL = 0.05  # so that a near duplicate does not become a spike
# A feature is a suspect if its variance is this much of a spike. Their own noise must then be half of it.
_SUSPECT, _OWN_SHARE = 0.25, 0.5


def _levelled(data: CentredMatrix, factors: Array) -> NoiseFit:
    gram = noise_gram(data.rescaled_gram(factors), data.cohort.max_rank)
    model = data.model.changed(dtype=gram.matrix.dtype)
    return fit_noise_on(gram, model.weigh(model.design), _LEAST_LEVEL)


def whitened_count(data: CentredMatrix) -> Array:
    require_features_for_levels(data.cohort, "method='whitened'", "Use method='tracy_widom'.")
    first = _levelled(data, total_spread(data).factors)
    noise = noise_of_features(data, spectrum.matrix_root(first.precision()) * first.root[..., None, :])
    values = spectrum.eigenvalues(_levelled(data, noise.factors).gram())[..., : data.cohort.max_rank]
    values = data.xp.astype(values, data.dtype)
    return spikes.tracy_widom_count(zero_unless(values > spectrum.rounding_level(values), values))


def warn_if_features_are_spikes(data: CentredMatrix, space: SampleSpace, counts: Array) -> None:
    """Features that share a spike have far less variance than it. One that is a spike alone has as much."""
    xp = data.xp
    values = space.eigenvalues()
    is_spike = positions(space.max_rank, values) < counts[..., None]
    sizes = send(zero_unless(is_spike, spikes.above_later_mean(values, space.degrees)), data.like)
    if not happens((sizes > 0) & (_SUSPECT * sizes < xp.max(data.variances, axis=-1, keepdims=True))):
        return
    count = int(to_host(counts).max())
    inverse = divide_or_zero(1.0, sizes[..., :count, None])
    vectors = send(spectral_space(data, count).eigenpairs(count).vectors, data.like)
    relative = data.variances[..., None, :] * inverse
    suspects = np.flatnonzero(to_host(xp.any(relative > _SUSPECT, axis=tuple(range(relative.ndim - 1)))))
    loadings = vectors @ data.columns(suspects).mT
    relative = data.backend.take_columns(relative, suspects)
    shares = loadings**2 * inverse / data.degrees
    own = zero_unless(relative > _SUSPECT, xp.clip(shares, None, 1.0) * relative)
    noisy = xp.sum(own, axis=-1) > _OWN_SHARE
    if happens(noisy):
        columns = np.unique(suspects[to_host(xp.argmax(own, axis=-1))[to_host(noisy)]]).tolist()
        warn(
            UnevenFeaturesWarning,
            f"A few noisy features, such as {data.features.describe(columns, 'column')}, make up "
            f"{to_host(noisy).sum(axis=-1).max()} of the counted components. method='whitened' counts only "
            "what features share.",
        )

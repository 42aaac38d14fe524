"""The number of spikes when features and samples differ in noise."""

from hdlss_backends import Array

from .._linalg import spectrum
from .._linalg.vectors import diagonal, divide_or_zero, identity, sqrt_or_zero
from .._matrix import CentredMatrix
from .._matrix.feature_noise import noise_of_features, total_spread
from .._samples.levels import has_features_for_levels
from .._samples.noise import NoiseFit, fit_noise_on, noise_gram

_LEAST_LEVEL = 0.05  # so that a near duplicate does not become a spike
_MOST_FOR_LEVELS = 512  # samples of tall data; among more, a noisy one is no spike


def _levelled(data: CentredMatrix, factors: Array) -> NoiseFit:
    gram = noise_gram(data.rescaled_gram(factors), data.cohort.max_rank)
    model = data.model.changed(dtype=gram.matrix.dtype)
    return fit_noise_on(gram, model.weigh(model.design), _LEAST_LEVEL)


def _of_wide_data(data: CentredMatrix) -> Array:
    first = _levelled(data, total_spread(data).factors)
    noise = noise_of_features(data, spectrum.matrix_root(first.precision()) * first.root[..., None, :])
    return _levelled(data, noise.factors).gram()


def _of_tall_data(data: CentredMatrix) -> Array:
    """A feature's noise is what the others cannot predict of it."""
    covariance = data.covariance()
    scales = divide_or_zero(1.0, sqrt_or_zero(diagonal(covariance)))
    correlations = covariance * scales[..., None] * scales[..., None, :]
    ridged = correlations + data.n_features / data.degrees * identity(data.n_features, covariance)
    factors = data.xp.sqrt(diagonal(data.backend.linalg("inv", ridged)))
    return correlations * factors[..., None] * factors[..., None, :]


def whitened_eigenvalues(data: CentredMatrix) -> Array:
    """Return all the eigenvalues, once the noise of the features and of the samples has been evened out."""
    is_wide = has_features_for_levels(data.cohort) and data.n_samples <= max(
        data.n_features, _MOST_FOR_LEVELS
    )
    values = spectrum.eigenvalues(_of_wide_data(data) if is_wide else _of_tall_data(data))
    return spectrum.without_rounding(data.xp.astype(values[..., : data.cohort.max_rank], data.dtype))

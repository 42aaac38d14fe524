"""The number of spikes when features and samples differ in noise."""

from collections.abc import Callable

from hdlss_backends import Array

from .._host import is_small, on_host_if
from .._linalg import spectrum
from .._linalg.vectors import diagonal, divide_or_zero, identity, sqrt_or_zero
from .._matrix import CentredMatrix
from .._matrix.feature_noise import noise_of_features, total_spread
from .._samples.levels import has_features_for_levels
from .._samples.noise import NoiseFit, fit_noise_on, noise_gram

_LEAST_LEVEL = 0.05  # so that a near duplicate does not become a spike
_MOST_FOR_LEVELS = 512  # samples of tall data; among more, a noisy one is no spike


def _levelled(data: CentredMatrix, factors: Array, result_of: Callable[[NoiseFit], Array]) -> Array:
    """Fit the samples' noise levels, with each feature times its factor."""

    def fit(gram: Array, design: Array) -> Array:
        return result_of(fit_noise_on(noise_gram(gram, data.cohort.max_rank), design, _LEAST_LEVEL))

    gram = data.rescaled_gram(factors)
    model = data.model.changed(dtype=data.backend.widest_float(gram))
    return on_host_if(is_small(gram), fit, gram, model.weigh(model.design))


def _of_wide_data(data: CentredMatrix) -> Array:
    def whitening(fit: NoiseFit) -> Array:
        return spectrum.matrix_root(fit.precision()) * fit.root[..., None, :]

    noise = noise_of_features(data, _levelled(data, total_spread(data).factors, whitening))
    return _levelled(data, noise.factors, NoiseFit.gram)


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

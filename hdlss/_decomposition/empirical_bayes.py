"""Empirical-Bayes directions: the idea of Zhong, Su and Fan (2022), with a noise level for each feature."""

from typing import Unpack

from hdlss_backends import Array

from .._conditions import happens
from .._docstrings import documented
from .._errors import check_integer, warn
from .._linalg.normal_means import posterior_means
from .._linalg.vectors import divide_or_zero, orthonormal_rows, sqrt_or_zero, unit_rows, zero_unless
from .._matrix import CentredMatrix, Needs, leading_space, opened
from .._options import FIT, FitOptions
from .._samples.space import SampleSpace
from .._types import Data
from ..warnings import FewFeaturesWarning
from .counts import COMPONENTS, Count, read_and_count
from .finish import decompose
from .no_signal import warn_if_noise
from .results import PCAResult
from .steps import Axes, leading_eigenpairs, noise_reduced_eigenvalues

_FEWEST_FEATURES = 50  # with fewer, the fitted prior is noisier than the loadings that it should mend
# Shares of a feature's sum of squares. The first is what float32 resolves, so that both types agree. With
# gaps the two sums cover different samples, and their difference is not known better than the second.
_LEAST_RESIDUAL, _LEAST_PAIRWISE_RESIDUAL = 2e-6, 0.01


def _trigamma(x: float) -> float:
    from scipy.special import polygamma

    return float(polygamma(1, x))


def _start(space: SampleSpace, count: int) -> tuple[Array, Array]:
    """Return the noise-reduced eigenvalues, and the unit score vectors of ordinary PCA."""
    sample_values, vectors = leading_eigenpairs(space, count)
    values = noise_reduced_eigenvalues(space, sample_values)
    warn_if_noise(space)
    return values, vectors


def _noise_levels(data: CentredMatrix, loadings: Array) -> Array:
    """Each feature's residual standard deviation (..., 1, d), drawn toward the others'; zero if constant."""
    xp = data.xp
    varying = data.variances > 0
    degrees = data.degrees - loadings.shape[-2]
    squares = data.degrees * data.variances
    least = _LEAST_PAIRWISE_RESIDUAL if data.is_pairwise else _LEAST_RESIDUAL
    residual = xp.maximum(squares - xp.sum(loadings**2, axis=-2), least * squares) / degrees

    def mean(values: Array) -> Array:
        return xp.sum(zero_unless(varying, values), axis=-1, keepdims=True) / data.n_varying

    logs = xp.log(xp.where(residual > 0, residual, 1.0))
    true_spread = mean((logs - mean(logs)) ** 2) - data.backend.constant(_trigamma, degrees / 2)
    prior_degrees = 1 + 2 / xp.clip(true_spread, 1e-6, None)
    prior_variance = xp.exp(mean(logs) + 1 / degrees - 1 / prior_degrees)
    moderated = (prior_degrees * prior_variance + degrees * residual) / (prior_degrees + degrees)
    return sqrt_or_zero(zero_unless(varying, moderated * data.loading_variances))[..., None, :]


@documented(COMPONENTS)
def empirical_bayes_pca(
    X: Data,
    n_components: Count = 2,
    *,
    n_rounds: int = 3,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """Directions that adapt to any sparsity, with no tuning parameter.

    Each loading is the truth plus noise of known size, so their distribution can be learnt from the
    loadings, and each replaced by its posterior mean. Components have unit length and no exact zeros.
    The eigenvalues are the noise-reduced ones.

    Args:
        n_components: At most n - 2; or `"auto"`; or a share of the variance, as for `pca`.
        n_rounds: How often to estimate the directions. Between rounds the scores are refined.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.empirical_bayes_pca(X, 1).components[0, 0].round(2))
        1.0

    References:
        Zhong, Su and Fan (2022), Journal of the Royal Statistical Society B 84, doi:10.1111/rssb.12490.
    """
    n_rounds = check_integer("n_rounds", n_rounds, 1)

    def find_axes(data: CentredMatrix) -> Axes:
        values, vectors = leading_space(data, count).apply(_start, count)
        if happens(data.n_varying < _FEWEST_FEATURES):
            warn(
                FewFeaturesWarning,
                f"Fewer than {_FEWEST_FEATURES} features vary, too few to learn a prior from; prefer pca.",
            )
        loadings = data.combine_samples(vectors)
        noise = _noise_levels(data, loadings)
        inverse_noise = divide_or_zero(1.0, noise)
        for rounds_left in range(n_rounds - 1, -1, -1):
            directions, echo = posterior_means(loadings * inverse_noise, noise)
            if rounds_left:
                # The second term removes what each sample's own noise has added to its score.
                vectors = orthonormal_rows(data.project(directions) - echo * vectors, fallback=vectors)
                loadings = data.combine_samples(vectors)
        return Axes(values, unit_rows(directions))

    with opened(X, options, Needs(FIT, variances=True)) as matrix:
        data, count = read_and_count(matrix, n_components, matrix.degrees - 1)
        return decompose(data, "empirical_bayes_pca", find_axes, PCAResult)

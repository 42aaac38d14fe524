"""Each feature's noise variance, from what the other samples cannot predict of it.

Everything here is in closed form, so that it can be traced and needs no host read.
"""

from typing import NamedTuple

from hdlss_backends import Array, namespace

from .._linalg.spectrum import eigenpairs
from .._linalg.vectors import count_true, diagonal, expanded, identity, median, zero_unless
from .._passes.kernels import squares_of_images
from . import CentredMatrix

_LEAST_EXCESS = 1e-3  # of the logarithms' variance over chance: it bounds the prior's degrees of freedom
# Of the mean variance over the lower quartile. Log expression lies between 1.4 and 13.
_DROWNING = 15
# A feature with this many times the mean variance is huge. In a language model, a few hold three quarters.
_HUGE = 25
_WEAK_PRIOR = 0.1  # degrees of freedom


class Noise(NamedTuple):
    """Moderated variances (prior + squares) / degrees."""

    squares: Array  # (..., d)
    prior: Array  # (..., 1)
    degrees: Array  # (..., 1)

    @property
    def variances(self) -> Array:
        return (self.prior + self.squares) / self.degrees

    @property
    def factors(self) -> Array:
        """What whitens each feature."""
        return self.variances**-0.5


def _log_moments(squares: Array, degrees: int) -> tuple[Array, Array]:
    """Return the mean and the variance (..., 1) of the log variances of the features that vary."""
    xp = namespace(squares)
    varies = squares > 0
    count = count_true(varies, squares.dtype)
    logs = xp.log(xp.where(varies, squares / degrees, 1.0))
    mean = xp.sum(logs, axis=-1, keepdims=True) / count
    return mean, xp.sum(zero_unless(varies, (logs - mean) ** 2), axis=-1, keepdims=True) / count


def looks_standardised(data: CentredMatrix) -> Array:
    """Return whether (..., 1) the features' variances are far more alike than chance would leave them."""
    return _log_moments(data.variances * data.degrees, data.degrees)[1] < 1 / data.degrees


def moderate(squares: Array, degrees: int, is_standardised: Array | None = None) -> Noise:
    """Moderate sums of squares (..., d), by the first terms of the series of Smyth's (2004) estimator.

    Variances that were made equal would make the prior seem certain, although each carries the full error of
    its estimate. So where the data `is_standardised` (..., 1), the prior gets next to no weight.
    """
    xp = namespace(squares)
    mean, variance = _log_moments(squares, degrees)
    strength = 1 + 2 / xp.clip(variance - 2 / (degrees - 1), _LEAST_EXCESS, None)
    prior_variance = xp.exp(mean + 1 / degrees - 1 / strength)
    if is_standardised is not None:
        strength = xp.where(is_standardised, _WEAK_PRIOR, strength)
    return Noise(squares, strength * prior_variance, strength + degrees)


def total_spread(data: CentredMatrix, is_standardised: Array | None = None) -> Noise:
    return moderate(data.variances * data.degrees, data.degrees, is_standardised)


def evening_factors(data: CentredMatrix) -> Array:
    """Return 1 / sqrt(v + the median v) for each feature's variance v, (..., d), or 0 for a constant one.

    That brings large features down to the usual size. The median keeps a feature that hardly varies from
    being blown up.
    """
    variances = data.variances
    varies = variances > 0
    return zero_unless(varies, (variances + median(variances, varies)) ** -0.5)


def are_drowned(variances: Array) -> Array:
    """Return whether (..., 1) a few features make most of a distance, or a quarter next to nothing of it."""
    xp = namespace(variances)
    varies = variances > 0
    count = count_true(varies, variances.dtype)
    total = xp.sum(variances, axis=-1, keepdims=True)
    mean = total / count
    n_tiny = count_true(varies & (_DROWNING * variances < mean), variances.dtype)
    of_the_huge = xp.sum(zero_unless(variances > _HUGE * mean, variances), axis=-1, keepdims=True)
    return (n_tiny > count / 4) | (of_the_huge > total / 2)


def noise_of_features(data: CentredMatrix, root: Array, is_standardised: Array | None = None) -> Noise:
    """From x' P x for each feature x, where P is `root`' `root`."""
    rows = data.model.adjoint(data.xp.astype(root, data.dtype))
    squares = data.for_each_centred(squares_of_images, {"rows": rows})["squares"][..., 0, :]
    return moderate(zero_unless(data.variances > 0, squares), data.degrees, is_standardised)


def residual_eigenpairs(data: CentredMatrix, gram: Array) -> tuple[Array, Array]:
    """All those off the design, in the widest type.

    Lifting them keeps zero eigenvalues apart from its own.
    """
    xp = data.xp
    model = data.model.changed(dtype=data.backend.widest_float(gram))
    gram = xp.astype(gram, model.dtype)
    lift = xp.mean(diagonal(gram), axis=-1, keepdims=True)
    values, vectors = eigenpairs(
        gram + lift[..., None] * model.remove(expanded(identity(data.n_samples, gram), gram)), data.degrees
    )
    return xp.clip(values - lift, 0.0, None), vectors

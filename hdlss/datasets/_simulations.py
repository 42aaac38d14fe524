"""Spiked models, among them the four settings in Section 4 of Yata and Aoshima."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import check_integer, check_number
from .._random import generator
from .._results import Described
from .._types import Seed


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Described):
    """Simulated data, and the truth behind it.

    Attributes:
        X: Samples in rows.
        components: The leading eigenvectors (m, d) of the population's covariance.
        eigenvalues: Their eigenvalues.
        y: Each sample's class in a mixture, and otherwise None.
    """

    X: np.ndarray
    components: np.ndarray
    eigenvalues: np.ndarray
    y: np.ndarray | None = None


def _shape(n_samples: int | None, n_features: int) -> tuple[int, int]:
    n_features = check_integer("n_features", n_features, 8)
    n_samples = math.ceil(math.sqrt(n_features)) if n_samples is None else n_samples
    return check_integer("n_samples", n_samples, 1), n_features


def _power(n_features: int, exponent: float) -> int:
    # The margin keeps an exact power, such as 4096^(2/3), from rounding up.
    return math.ceil(n_features**exponent - 1e-9)


def make_spiked(
    n_samples: int, components: Any, spikes: Any, *, noise_variance: float = 1.0, rng: Seed = None
) -> Simulation:
    """Normal factors along given directions, in white noise: model (3.1) of Ma.

    Args:
        n_samples: The number of rows.
        components: Directions (m, d), or one. They are orthonormalised in order.
        spikes: The factors' variances. Each eigenvalue is a spike plus the noise variance.
        noise_variance: The same for all features.
        rng: A seed or NumPy generator.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> draw = hdlss.datasets.make_spiked(20, np.ones(500), spikes=50, rng=0)
        >>> print(draw.X.shape, draw.eigenvalues)
        (20, 500) [51.]

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    components = np.atleast_2d(np.asarray(components, float))
    spikes = np.atleast_1d(np.asarray(spikes, float))
    if components.ndim != 2 or spikes.shape != components.shape[:1] or not (spikes >= 0).all():
        raise ValueError(
            f"Give one non-negative spike for each row of components, whose shape is {components.shape}."
        )
    if not np.isfinite(components).all() or np.linalg.matrix_rank(components) < len(components):
        raise ValueError("The rows of components must be finite and linearly independent.")
    components = np.linalg.solve(np.linalg.cholesky(components @ components.T), components)
    rng = generator(rng)
    n_samples = check_integer("n_samples", n_samples, 1)
    X = rng.standard_normal((n_samples, components.shape[1]))
    X *= math.sqrt(check_number("noise_variance", noise_variance, 0, ends="[)"))
    X += rng.standard_normal((n_samples, len(spikes))) * np.sqrt(spikes) @ components
    return Simulation(X, components, spikes + noise_variance)


def make_single_feature_spikes(
    n_samples: int | None = None, n_features: int = 4096, *, rng: Seed = None
) -> Simulation:
    """Setting S-i: two features have variances d^(2/3) and d^(1/2), and the others 1.

    By default n is the root of d, rounded up, as in the paper.

    Args:
        n_samples: The number of rows. The default is the root of d, rounded up.
        n_features: The number of columns, d.
        rng: A seed or NumPy generator.

    Examples:
        >>> import hdlss
        >>> draw = hdlss.datasets.make_single_feature_spikes(20, 1000, rng=0)
        >>> print(draw.X.shape, draw.eigenvalues.round())
        (20, 1000) [100.  32.]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    n_samples, n_features = _shape(n_samples, n_features)
    return make_spiked(
        n_samples, np.eye(2, n_features), [n_features ** (2 / 3) - 1, n_features**0.5 - 1], rng=rng
    )


def make_block_spikes(
    n_samples: int | None = None, n_features: int = 4096, *, rng: Seed = None
) -> Simulation:
    """Setting S-ii: two blocks of d^(2/3) and d^(1/2) features, with variance 2 and correlation 1/2.

    Args:
        n_samples: The number of rows. The default is the root of d, rounded up.
        n_features: The number of columns, d.
        rng: A seed or NumPy generator.

    Examples:
        >>> import hdlss
        >>> draw = hdlss.datasets.make_block_spikes(20, 1000, rng=0)
        >>> print(draw.X.shape, draw.eigenvalues.round())
        (20, 1000) [101.  33.]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    n_samples, n_features = _shape(n_samples, n_features)
    first = _power(n_features, 2 / 3)
    second = _power(n_features, 1 / 2)
    blocks = np.zeros((2, n_features))
    blocks[0, :first] = blocks[1, first : first + second] = 1
    return make_spiked(n_samples, blocks, [first, second], rng=rng)


@functools.lru_cache(maxsize=1)
def _mixture(n_features: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]:
    """A class mean, the two classes' spectra in a circulant embedding, and the first eigenpair."""
    mean = (np.arange(n_features) < _power(n_features, 2 / 3)).astype(float)
    lags = np.minimum(np.arange(2 * n_features), 2 * n_features - np.arange(2 * n_features))
    spectra = [np.fft.rfft(base ** np.cbrt(lags)).real for base in (0.3, 0.4)]

    def covariance_times(vector: np.ndarray) -> np.ndarray:
        noise = np.fft.irfft(np.fft.rfft(vector, 2 * n_features) * (spectra[0] + spectra[1]) / 2)
        return noise[:n_features] + mean * (mean @ vector)

    direction = mean
    for _ in range(100):
        direction = covariance_times(direction)
        direction /= np.linalg.norm(direction)
    return mean, spectra, direction, direction @ covariance_times(direction)


def make_two_class_mixture(n_samples: int = 60, n_features: int = 1000, *, rng: Seed = None) -> Simulation:
    """Setting S-iii: two equally likely classes in correlated noise, with means +-1 on d^(2/3) features.

    Args:
        n_samples: The number of rows.
        n_features: The number of columns, d.
        rng: A seed or NumPy generator.

    Examples:
        >>> import hdlss
        >>> draw = hdlss.datasets.make_two_class_mixture(20, 1000, rng=0)
        >>> print(draw.X.shape, draw.eigenvalues.round())
        (20, 1000) [108.]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    n_samples, n_features = _shape(n_samples, n_features)
    mean, spectra, direction, eigenvalue = _mixture(n_features)
    rng = generator(rng)
    y = rng.integers(2, size=n_samples)
    white = np.fft.rfft(rng.standard_normal((n_samples, 2 * n_features)))
    X = np.fft.irfft(white * np.sqrt(spectra)[y])[:, :n_features] + np.outer(1 - 2 * y, mean)
    return Simulation(X, direction[None].copy(), np.array([eigenvalue]), y)


def make_dense_spike(
    n_samples: int | None = None, n_features: int = 4096, *, gaussian: bool = False, rng: Seed = None
) -> Simulation:
    """Setting S-iv: all features have variance 1 and correlation 1/2, so the direction has no zeros.

    The factors are standardised chi-squared(5), or normal if `gaussian`. The paper leaves the other
    eigenvectors open; here they are those of the reflection that maps the first feature to the direction.

    Args:
        n_samples: The number of rows. The default is the root of d, rounded up.
        n_features: The number of columns, d.
        gaussian: Whether the factors are normal.
        rng: A seed or NumPy generator.

    Examples:
        >>> import hdlss
        >>> draw = hdlss.datasets.make_dense_spike(20, 1000, rng=0)
        >>> print(draw.X.shape, draw.eigenvalues.round())
        (20, 1000) [500.]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    shape = _shape(n_samples, n_features)
    rng = generator(rng)
    factors = rng.standard_normal(shape) if gaussian else (rng.chisquare(5, shape) - 5) / math.sqrt(10)
    eigenvalue = (n_features + 1) / 2
    factors *= np.sqrt(np.r_[eigenvalue, np.full(n_features - 1, 0.5)])
    direction = np.full(n_features, n_features**-0.5)
    mirror = np.eye(1, n_features)[0] - direction
    X = factors - np.outer(factors @ mirror, 2 * mirror / (mirror @ mirror))
    return Simulation(X, direction[None], np.array([eigenvalue]))

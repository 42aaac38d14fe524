"""Variances that borrow strength from all the features (Smyth 2004), on the host."""

from typing import NamedTuple

import numpy as np

_FLOOR = 1e-5  # of the median variance, so that a zero has a logarithm


class Moderated(NamedTuple):
    spread: np.ndarray  # the root of each feature's posterior variance
    degrees: np.ndarray  # of that estimate
    pooling: np.ndarray  # the posterior variance is pooling * (the residual squares) + prior^2
    prior: np.ndarray


class Prior(NamedTuple):
    """The scaled inverse chi-squared law from which the features' variances seem to come."""

    spread: np.ndarray  # the root of s0, for each feature
    degrees: float  # d0: infinite if the variances differ by no more than chance, and 0 if there is only one


def log_variances(variances: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
    """Unbiased for the logarithm of the true variance."""
    from scipy.special import digamma

    floored = np.maximum(variances, _FLOOR * (np.median(variances) or 1))
    return np.log(floored) - digamma(degrees / 2) + np.log(degrees / 2)


def _trend_basis(levels: np.ndarray, used: np.ndarray) -> np.ndarray:
    """A natural cubic spline with knots at quantiles, and fewer of them for few features."""
    count = min(1 + sum(used.sum() >= least for least in (3, 6, 30)), len(np.unique(levels[used])))
    if count < 2:
        return np.ones((len(levels), 1))
    place = (levels - levels[used].min()) / np.ptp(levels[used])
    knots = np.unique(np.quantile(place[used], np.linspace(0, 1, count)))[:-1]
    cubes = (np.maximum(place[:, None] - knots, 0) ** 3 - np.maximum(place[:, None] - 1, 0) ** 3) / (
        1 - knots
    )
    return np.c_[np.ones(len(levels)), place, cubes[:, :-1] - cubes[:, -1:]]


def inverse_trigamma(value: float) -> float:
    """By Newton's method on 1 / trigamma, which is nearly linear."""
    from scipy.special import polygamma

    root = 0.5 + 1 / value
    for _ in range(50):
        found = polygamma(1, root)
        step = found * (1 - found / value) / polygamma(2, root)
        root += step
        if abs(step) < 1e-13 * root:
            break
    return float(root)


def fit_prior(
    spread: np.ndarray, degrees: np.ndarray, levels: np.ndarray | None, cautious: bool = False
) -> Prior:
    """Fit the prior to d residual spreads, by the mean and the variance of their logarithms.

    Features with no degrees of freedom, or a spread of 0, take no part. With `levels`, the prior follows a
    smooth trend in them. A `cautious` prior is never more certain than so many features can show.
    """
    from scipy.special import digamma, polygamma

    used = (degrees > 0) & (spread > 0)
    if used.sum() < 2:
        return Prior(spread, 0.0)
    unit = np.median(spread[used])
    variances = (spread[used] / unit) ** 2
    logs = log_variances(variances, degrees[used])

    basis = np.ones((len(spread), 1)) if levels is None else _trend_basis(levels, used)
    slopes, _, n_terms, _ = np.linalg.lstsq(basis[used], logs)
    trend = basis @ slopes
    n_free = max(1, len(logs) - n_terms)

    # The logarithms scatter by chance, and beyond that because the true variances differ.
    distinct, counts = np.unique(degrees[used], return_counts=True)
    by_chance = np.average(polygamma(1, distinct / 2), weights=counts)
    excess = np.sum((logs - trend[used]) ** 2) / n_free - by_chance
    if cautious:
        excess = max(excess, by_chance * np.sqrt(2 / n_free))  # its standard error

    if excess > 0:
        strength = 2 * inverse_trigamma(excess)
        return Prior(unit * np.exp((trend + digamma(strength / 2) - np.log(strength / 2)) / 2), strength)
    if levels is not None:
        return Prior(unit * np.exp(trend / 2), np.inf)
    mean = np.mean(np.maximum(variances, _FLOOR * np.median(variances)))
    return Prior(np.full_like(spread, unit * np.sqrt(mean)), np.inf)


def moderate(
    spread: np.ndarray, degrees: np.ndarray, levels: np.ndarray | None, cautious: bool = False
) -> Moderated:
    """Shrink d residual spreads toward the prior that `fit_prior` finds for the same arguments."""
    used = (degrees > 0) & (spread > 0)
    prior = fit_prior(spread, degrees, levels, cautious)
    if prior.degrees == 0:
        return Moderated(spread, degrees, used / np.where(used, degrees, 1), np.zeros_like(spread))

    pooling = 1 / (degrees + prior.degrees)
    own_share = degrees * pooling
    of_prior = np.sqrt(1 - own_share) * prior.spread
    posterior = np.hypot(np.sqrt(own_share) * spread, of_prior)
    # No variance is known better than by all the residuals together.
    posterior_degrees = np.minimum(degrees + prior.degrees, degrees[used].sum())
    return Moderated(posterior, posterior_degrees, pooling, of_prior)


def as_chi_squared(shares: np.ndarray) -> tuple[float, float]:
    """Match V, a sum of squared normals with these shares, to c times a mean of f squared normals.

    Return f and c, chosen so that the logarithm has the right mean and variance, which is all that
    `fit_prior` looks at.
    """
    from scipy.special import digamma

    # For an exponential E, the chance that E / V exceeds u is known, and so is the density of ln(E / V).
    logs = np.arange(-40, 100, 0.25)
    scaled = 2 * np.exp(logs)[:, None] * shares
    survival = np.exp(-np.sum(np.log1p(scaled), axis=1) / 2)
    density = survival * np.sum(scaled / (1 + scaled), axis=1)
    mean = np.average(logs, weights=density)
    variance = np.average((logs - mean) ** 2, weights=density)

    # ln E has the mean -gamma and the variance pi^2 / 6.
    degrees = 2 * inverse_trigamma(variance - np.pi**2 / 6)
    return degrees, degrees / 2 * np.exp(-np.euler_gamma - mean - digamma(degrees / 2))


def moderate_stack(stacked: np.ndarray, trend: bool, cautious: bool) -> np.ndarray:
    """From rows (..., 4, d) of spread, degrees, level and padding, to the rows of `Moderated`."""
    problems = stacked.reshape(-1, *stacked.shape[-2:])
    found = [
        moderate(spread, degrees, levels if trend else None, cautious)
        for spread, degrees, levels, _ in problems
    ]
    return np.reshape(found, stacked.shape)

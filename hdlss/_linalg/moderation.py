"""Variances that borrow strength from all the features (Smyth 2004), on the host."""

from typing import NamedTuple

import numpy as np

_FLOOR = 1e-5  # of the median variance, so that a zero has a logarithm


class Moderated(NamedTuple):
    spread: np.ndarray  # the root of each feature's posterior variance
    degrees: np.ndarray  # of that estimate
    pooling: np.ndarray  # the posterior variance is pooling * (the residual squares) + prior^2
    prior: np.ndarray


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


def _inverse_trigamma(value: float) -> float:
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


def moderate(spread: np.ndarray, degrees: np.ndarray, levels: np.ndarray | None) -> Moderated:
    """Of d residual spreads. Those with no degrees of freedom, or of 0, take no part and get the prior.

    With `levels`, the prior follows a smooth trend in them.
    """
    from scipy.special import digamma, polygamma

    used = (degrees > 0) & (spread > 0)
    if used.sum() < 2:
        return Moderated(spread, degrees, used / np.where(used, degrees, 1), np.zeros_like(spread))
    unit = np.median(spread[used])
    variances, own = (spread / unit) ** 2, degrees[used]
    logs = log_variances(variances[used], own)
    basis = np.ones((len(spread), 1)) if levels is None else _trend_basis(levels, used)
    slopes, _, rank, _ = np.linalg.lstsq(basis[used], logs)
    fitted, (distinct, counts) = basis @ slopes, np.unique(own, return_counts=True)
    chance = np.average(polygamma(1, distinct / 2), weights=counts)
    excess = np.sum((logs - fitted[used]) ** 2) / max(1, len(logs) - rank) - chance
    if excess > 0:
        strength = 2 * _inverse_trigamma(excess)
        pooling = 1 / (degrees + strength)
        prior = strength * pooling * np.exp(fitted + digamma(strength / 2) - np.log(strength / 2))
    else:  # the variances differ by no more than chance
        strength, pooling = np.inf, np.zeros_like(spread)
        typical = np.mean(np.maximum(variances[used], _FLOOR * np.median(variances[used])))
        prior = np.full_like(spread, typical) if levels is None else np.exp(fitted)
    posterior = pooling * degrees * variances + prior
    return Moderated(
        unit * np.sqrt(posterior), np.minimum(degrees + strength, own.sum()), pooling, unit * np.sqrt(prior)
    )


def moderate_stack(stacked: np.ndarray, trend: bool) -> np.ndarray:
    """From rows (..., 4, d) of spread, degrees, level and padding, to the rows of `Moderated`."""
    problems = stacked.reshape(-1, *stacked.shape[-2:])
    found = [moderate(spread, degrees, levels if trend else None) for spread, degrees, levels, _ in problems]
    return np.reshape(found, stacked.shape)

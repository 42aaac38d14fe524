"""Variances that borrow strength from all the features (Smyth 2004)."""

import functools
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, namespace, to_host

from .._host import fetch, in_numpy
from .vectors import divide_or_zero, median, orthonormal_rows, zero_unless

_FLOOR = 1e-5  # of the median variance, so that a zero has a logarithm
_FEW_FEATURES = 2**14  # The host moderates so many in the time of the launches that a device would need.


class Moderated(NamedTuple):
    spread: Array  # the root of each feature's posterior variance
    degrees: Array  # of that estimate
    pooling: Array  # the posterior variance is pooling * (the residual squares) + prior^2
    prior: Array


class Prior(NamedTuple):
    """The scaled inverse chi-squared law from which the features' variances seem to come."""

    spread: Array  # the root of s0, for each feature
    degrees: float  # d0: infinite if the variances differ by no more than chance, and 0 if there is only one


def log_variances(variances: Array, degrees: Array | float) -> Array:
    """Unbiased for the logarithm of the true variance."""
    from scipy.special import digamma

    xp = namespace(variances)
    floored = xp.clip(variances, _FLOOR * (float(median(variances)[0]) or 1), None)
    half = to_host(degrees) / 2
    return xp.log(floored) + backend_of(variances).asarray(
        np.log(half) - digamma(half), floored, floored.dtype
    )


def _trend_basis(levels: Array, used: Array) -> Array:
    """Return the rows of a natural cubic spline with knots at quantiles. Few features get fewer."""
    backend = backend_of(levels)
    xp = backend.xp
    ones = xp.ones_like(levels)[None, :]
    ordered = xp.sort(levels[used], stable=False)
    size = ordered.shape[0]
    n_distinct = 1 + int(xp.count_nonzero(ordered[1:] != ordered[:-1]))
    count = min(1 + sum(size >= least for least in (3, 6, 30)), n_distinct)
    if count < 2:
        return ones
    places = np.linspace(0, size - 1, count)
    around = np.unique([np.floor(places), np.ceil(places)]).astype(int)
    quantiles = np.interp(places, around, to_host(backend.take_columns(ordered, around)))
    knots = np.unique((quantiles - quantiles[0]) / np.ptp(quantiles))[:-1, None]
    place = (levels[None, :] - float(quantiles[0])) / float(np.ptp(quantiles))
    knots = backend.asarray(knots, place, place.dtype)
    cubes = (xp.clip(place - knots, 0.0, None) ** 3 - xp.clip(place - 1, 0.0, None) ** 3) / (1 - knots)
    return xp.concat([ones, place, cubes[:-1, :] - cubes[-1:, :]], axis=0)


def _trend(basis: Array, used: Array, logs: Array) -> tuple[Array, int]:
    """Fit the rows of a basis to the `logs` of the features that are `used`.

    Return the fit of all, and its rank.
    """
    backend = backend_of(basis)
    known = basis[:, used]
    orthonormal = orthonormal_rows(known)
    triangle, targets = fetch(orthonormal @ known.mT, orthonormal @ logs)
    slopes, _, rank, _ = np.linalg.lstsq(triangle, targets)
    return backend.asarray(slopes, basis, basis.dtype) @ basis, int(rank)


def inverse_trigamma(value: Any) -> Any:
    """By Newton's method on 1 / trigamma, which is nearly linear. It takes a number or a host array."""
    from scipy.special import polygamma

    root = 0.5 + 1 / value
    for _ in range(50):
        found = polygamma(1, root)
        step = found * (1 - found / value) / polygamma(2, root)
        root += step
        if np.all(abs(step) < 1e-13 * root):
            break
    return root if np.ndim(root) else float(root)


def fit_prior(spread: Array, degrees: Array, levels: Array | None, cautious: bool = False) -> Prior:
    """Fit the prior to d residual spreads, by the mean and the variance of their logarithms.

    Features with no degrees of freedom, or a spread of 0, take no part. With `levels`, the prior follows a
    smooth trend in them. A `cautious` prior is never more certain than so many features can show.
    """
    from scipy.special import digamma, polygamma

    xp = namespace(spread)
    used = (degrees > 0) & (spread > 0)
    count = int(xp.count_nonzero(used))
    if count < 2:
        return Prior(spread, 0.0)
    unit = float(median(spread[used])[0])
    variances = (spread[used] / unit) ** 2
    own_degrees = degrees[used]
    if not xp.any(own_degrees != own_degrees[:1]):  # One number then stands for all on the host.
        own_degrees = own_degrees[:1]
    logs = log_variances(variances, own_degrees)
    basis = xp.ones_like(spread)[None, :] if levels is None else _trend_basis(levels, used)
    trend, n_terms = _trend(basis, used, logs)
    n_free = max(1, count - n_terms)

    # The logarithms scatter by chance, and beyond that because the true variances differ.
    distinct, counts = np.unique(to_host(own_degrees), return_counts=True)
    by_chance = np.average(polygamma(1, distinct / 2), weights=counts)
    excess = float(xp.sum((logs - trend[used]) ** 2)) / n_free - by_chance
    if cautious:
        excess = max(excess, by_chance * np.sqrt(2 / n_free))  # its standard error
    if excess > 0:
        strength = 2 * inverse_trigamma(excess)
        return Prior(
            unit * xp.exp((trend + float(digamma(strength / 2) - np.log(strength / 2))) / 2), strength
        )
    if levels is not None:
        return Prior(unit * xp.exp(trend / 2), np.inf)
    mean = xp.mean(xp.maximum(variances, _FLOOR * median(variances)))
    return Prior(xp.full_like(spread, unit * float(mean) ** 0.5), np.inf)


def moderate(spread: Array, degrees: Array, levels: Array | None, cautious: bool = False) -> Moderated:
    """Shrink d residual spreads toward the prior that `fit_prior` finds for the same arguments.

    All are in float64, on any device.
    """
    xp = namespace(spread)
    used = (degrees > 0) & (spread > 0)
    prior = fit_prior(spread, degrees, levels, cautious)
    if prior.degrees == 0:
        return Moderated(
            spread, degrees, divide_or_zero(1.0, zero_unless(used, degrees)), xp.zeros_like(spread)
        )

    # (N5) (d0 s0^2 + m s^2) / (d0 + m), by its root, which cannot overflow.
    pooling = 1 / (degrees + prior.degrees)
    own_share = degrees * pooling
    of_prior = xp.sqrt(1 - own_share) * prior.spread
    posterior = xp.hypot(xp.sqrt(own_share) * spread, of_prior)
    # No variance is known better than by all the residuals together.
    posterior_degrees = xp.minimum(degrees + prior.degrees, xp.sum(zero_unless(used, degrees)))
    return Moderated(posterior, posterior_degrees, pooling, of_prior)


def as_chi_squared(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Match V, a sum of squared normals with these shares (..., k), to c times a mean of f squared normals.

    Return f and c, chosen so that the logarithm has the right mean and variance, which is all that
    `fit_prior` looks at.
    """
    from scipy.special import digamma

    # For an exponential E, the chance that E / V exceeds u is known, and so is the density of ln(E / V).
    # It is so smooth that a coarse grid gives nine digits, and it falls off as slowly as u^(-1/2).
    logs = np.arange(-30, 70, 0.4)
    scaled = 2 * np.exp(logs)[:, None] * shares[..., None, :]
    survival = np.exp(-np.sum(np.log1p(scaled), axis=-1) / 2)
    density = survival * np.sum(scaled / (1 + scaled), axis=-1)
    density /= density.sum(axis=-1, keepdims=True)
    mean = density @ logs
    variance = np.sum(density * (logs - mean[..., None]) ** 2, axis=-1)

    # ln E has the mean -gamma and the variance pi^2 / 6.
    degrees = 2 * inverse_trigamma(variance - np.pi**2 / 6)
    return degrees, degrees / 2 * np.exp(-np.euler_gamma - mean - digamma(degrees / 2))


def _moderate_each(stacked: Array, trend: bool, cautious: bool) -> Array:
    xp = namespace(stacked)
    problems = xp.reshape(stacked, (-1, *stacked.shape[-2:]))
    found = []
    for index in range(problems.shape[0]):
        spread, degrees, levels = (problems[index, row, :] for row in range(3))
        found.append(xp.stack(moderate(spread, degrees, levels if trend else None, cautious)))
    return xp.reshape(xp.stack(found), stacked.shape)


def moderate_stack(spread: Array, degrees: Array, levels: Array, trend: bool, cautious: bool) -> Moderated:
    """As `moderate`, for arrays (..., 1, d) of any type, also under a trace. It has no gradient."""
    backend = backend_of(spread)
    xp = backend.xp
    stacked = backend.stop_gradient(xp.concat([spread, degrees, levels, degrees], axis=-2))
    shrink = functools.partial(_moderate_each, trend=trend, cautious=cautious)
    widest = backend.widest_float(spread)
    is_able = backend.indexes_by_masks and widest != xp.float32
    if is_able and backend.on_accelerator(spread) and spread.shape[-1] > _FEW_FEATURES:
        found = xp.astype(shrink(xp.astype(stacked, widest)), spread.dtype)
    else:
        found = in_numpy(shrink, stacked)
    return Moderated(*(found[..., row : row + 1, :] for row in range(4)))

"""Bias-adjusted scores for new samples: Lee, Zou and Wright, and Dey and Lee (2019)."""

from typing import Any, NamedTuple, Unpack

from hdlss_backends import Array

from .._docstrings import documented
from .._errors import check_choice, check_integer, happens, may_happen, name_components, warn
from .._linalg import spikes
from .._linalg.leave_one_out import left_out_squares
from .._linalg.vectors import (
    count_true,
    divide_or_zero,
    epsilon,
    positions,
    sqrt_or_zero,
    tail_sums,
    zero_unless,
)
from .._matrix import CentredMatrix, centred
from .._options import FIT, FitOptions
from ..warnings import NoSignalWarning
from .finish import decompose
from .result import BiasAdjustedResult
from .steps import COMPONENTS, Axes, Count, choose_count, principal_axes


class Estimates(NamedTuple):
    shrinkage: Array
    squared_correlation: Array


def _spiked(population: Array, aspect: Array) -> Estimates:
    """Theorems 2 and 1, from the population eigenvalues in units of the noise."""
    excess = population - 1
    return Estimates(excess / (excess + aspect), 1 - divide_or_zero(aspect, excess**2))


def _general(data: CentredMatrix, count: int, n_spikes: Array) -> Estimates:
    """Dey and Lee's estimators, which take the noise from the eigenvalues after the first `n_spikes`."""
    xp, values = data.xp, data.eigenvalues()
    leading = values[..., :count]
    is_noise = positions(data.max_rank, values, values.dtype) >= n_spikes
    gaps = xp.clip(leading[..., None] - values[..., None, :], epsilon(values), None)
    ratios = zero_unless(is_noise[..., None, :], values[..., None, :] / gaps)
    weight = data.n_varying / data.degrees / xp.clip(data.n_varying - n_spikes, 1.0, None)
    shrinkage = 1 / (1 + weight * xp.sum(ratios, axis=-1))
    squared_cosine = 1 / (1 + weight * shrinkage * leading * xp.sum(ratios / gaps, axis=-1))
    return Estimates(shrinkage, squared_cosine / shrinkage)


def _jackknife(data: CentredMatrix, count: int) -> tuple[Array, Array, Array]:
    """The leave-one-out factors: as defined, with tied components pooled, and pooled for the eigenvalues.

    When one sample can swap two eigenvalues, leaving it out turns the first vector away from that
    sample and the second toward it. Only their joint factor then says how new samples shrink.
    A left-out residual also holds the error of the covariates' effects, which no eigenvalue does.
    """
    xp = data.xp
    values, vectors = data.eigenvalues(), data.eigenpairs(data.max_rank).vectors
    index = positions(data.max_rank, values)
    later_mean = (tail_sums(values) - values) / xp.clip(
        data.degrees - 1 - xp.astype(index, values.dtype), 1.0, None
    )
    freedom = data.model.freedom
    unlevered = (freedom * data.n_samples / (data.n_samples - 1)) ** 2
    plain, pooled, of_eigenvalue = [], [], []
    for component in range(count):
        own = values[..., component : component + 1]
        alone, distance = index == component, xp.abs(values - own)
        tied = distance <= 8 * epsilon(values) * own
        # Of equal eigenvalues, the last takes the whole of every left-out score.
        is_last = count_true(tied & (index > component), values.dtype) == 0
        shares = left_out_squares(values, vectors, freedom, component, tied) / own
        plain.append(zero_unless(is_last, xp.sqrt(xp.sum(shares, axis=-1, keepdims=True))))
        mixing = tied | (distance * data.degrees < 2 * (own - later_mean[..., component : component + 1]))
        mixing = mixing & (values > own / 2)
        if may_happen(mixing & ~alone):
            joint = xp.sum(zero_unless(mixing, values), axis=-1, keepdims=True)
            shares = left_out_squares(values, vectors, freedom, component, mixing) / joint
        pooled.append(xp.sqrt(xp.sum(shares, axis=-1, keepdims=True)))
        of_eigenvalue.append(xp.sqrt(xp.sum(shares * unlevered, axis=-1, keepdims=True)))
    return xp.concat(plain, axis=-1), xp.concat(pooled, axis=-1), xp.concat(of_eigenvalue, axis=-1)


def fit_bias_adjusted(
    data: CentredMatrix, n_components: Count, method: str, n_spikes: int | None
) -> BiasAdjustedResult:
    data.needs_spectrum = True
    count = choose_count(data, n_components, data.degrees - 1)
    if n_spikes is not None and check_integer("n_spikes", n_spikes, count) >= data.degrees:
        raise ValueError(f"n_spikes must be at most {data.degrees - 1}, to leave an eigenvalue of noise.")

    def find_axes(some: CentredMatrix) -> Axes:
        # Calibration needs only the directions of its refits.
        return _adjusted_axes(data, count, method, n_spikes) if some is data else principal_axes(some, count)

    return decompose(data, "bias_adjusted_pca", find_axes, BiasAdjustedResult)


def _adjusted_axes(data: CentredMatrix, count: int, method: str, n_spikes: int | None) -> Axes:
    xp, degrees = data.xp, data.degrees
    axes = principal_axes(data, count)
    aspect = data.n_varying / degrees
    rescaled = spikes.rescale_to_unit_noise(data.eigenvalues(), degrees, data.n_varying)
    detected, population = spikes.population_spikes(rescaled[..., :count], aspect)
    if happens(~detected):
        warn(
            NoSignalWarning,
            f"Below the detection edge, and so left uncorrected: {name_components(~detected)}. "
            "Such a component cannot be told from noise; use fewer components.",
        )
    if method == "spiked":
        estimates = _spiked(population, aspect)
    elif n_spikes is None:
        counted = xp.astype(spikes.tracy_widom_count(data.eigenvalues())[..., None], data.dtype)
        estimates = _general(data, count, xp.maximum(counted, count_true(detected, data.dtype)))
    else:
        estimates = _general(data, count, data.asarray([n_spikes]))
    raw, usable, of_eigenvalue = (
        _jackknife(data, count) if method == "jackknife" else (estimates.shrinkage,) * 3
    )
    shrinkage, of_eigenvalue = (
        xp.where(detected, xp.clip(f, epsilon(f), 1.0), 1.0)
        for f in (usable * axes.attenuation, of_eigenvalue)
    )
    correlation = sqrt_or_zero(zero_unless(detected, xp.clip(estimates.squared_correlation, None, 1.0)))
    fields = {
        "shrinkage": shrinkage,
        "raw_shrinkage": raw,
        "direction_cosine": correlation * xp.sqrt(of_eigenvalue) * axes.attenuation,
        "score_correlation": correlation,
        "detected": detected,
    }
    return axes._replace(values=axes.values * of_eigenvalue, fields=fields)


@documented(COMPONENTS)
def bias_adjusted_pca(
    X: Any,
    n_components: Count = 2,
    *,
    method: str = "jackknife",
    n_spikes: int | None = None,
    **options: Unpack[FitOptions],
) -> BiasAdjustedResult:
    """PCA whose `transform` undoes the shrinkage of new samples toward zero (Lee, Zou and Wright).

    Components and scores are those of `pca`, and each eigenvalue is that of `pca` times its factor.
    A component below the detection edge is left as it is, with a warning.

    Args:
        n_components: At most n - 2, or `"auto"`.
        method: `"jackknife"` is the paper's leave-one-out factor, computed exactly with no refit.
            `"spiked"` is the paper's formula for white noise. `"general"` is Dey and Lee's, for any noise.
        n_spikes: How many eigenvalues Dey and Lee's estimators treat as signal; they also give the
            jackknife its cosines and correlations. The default is the count of `count_spikes`, or the
            number of detected components if that is larger.
    """
    check_choice("method", method, ("jackknife", "spiked", "general"))
    with centred(X, options, FIT, variances=True) as data:
        return fit_bias_adjusted(data, n_components, method, n_spikes)

"""How far PCA shrinks new samples, from the sample spectrum: Lee, Zou and Wright, and Dey and Lee (2019)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, namespace

from .._host import is_small, on_device_of, on_host_if
from . import spikes
from .leave_one_out import left_out_squares
from .vectors import (
    count_true,
    divide_or_zero,
    epsilon,
    last_true_count,
    positions,
    sqrt_or_zero,
    zero_unless,
)

# Each estimate looks this many components ahead, whatever number is asked for.
NEIGHBOURS = 2
# Components that lie within this many standard errors of each other share their factors.
_POOLING_REACH = 4.0
_ALWAYS_REPORTED = 10  # The raw factor of a later component that is noise means nothing, and costs n^2.

LeftOutSums = Callable[[Array, Array, Array], tuple[Array, Array]]


class Shrinkage(NamedTuple):
    """Each is (..., m)."""

    raw: Array
    factors: Array
    eigenvalues: Array
    correlation: Array
    cosine: Array
    detected: Array
    mixed: Array


def _spiked(population: Array, aspect: Array) -> tuple[Array, Array]:
    """Theorems 2 and 1: the factors and squared correlations, from eigenvalues in units of the noise."""
    excess = population - 1
    return excess / (excess + aspect), 1 - divide_or_zero(aspect, excess**2)


def _general(values: Array, degrees: int, n_features: Array, n_spikes: Array) -> tuple[Array, Array]:
    """Dey and Lee's estimators, which take the noise from the eigenvalues after `n_spikes` (..., m)."""
    xp = namespace(values)
    leading = values[..., : n_spikes.shape[-1]]
    is_noise = positions(values.shape[-1], values, values.dtype) >= n_spikes[..., None]
    gaps = xp.clip(leading[..., None] - values[..., None, :], epsilon(values), None)
    ratios = zero_unless(is_noise, values[..., None, :] / gaps)
    weight = n_features / degrees / xp.clip(n_features - n_spikes, 1.0, None)
    shrinkage = 1 / (1 + weight * xp.sum(ratios, axis=-1))
    squared_cosine = 1 / (1 + weight * shrinkage * leading * xp.sum(ratios / gaps, axis=-1))
    return shrinkage, squared_cosine / shrinkage


def _left_out_sums(
    vectors: Array, freedom: Array, values: Array, own: Array, pooled: Array
) -> tuple[Array, Array]:
    """Return the sums (..., c) of `left_out_squares`: as they are, and without the covariates' leverage."""
    xp = namespace(values)
    n_samples = vectors.shape[-1]
    squares = left_out_squares(values, vectors, freedom, own, pooled)
    unlevered = (freedom[..., None, :] * n_samples / (n_samples - 1)) ** 2
    return xp.sum(squares, axis=-1), xp.sum(squares * unlevered, axis=-1)


def _jackknife(
    values: Array, left_out_sums: LeftOutSums, degrees: int, count: int
) -> tuple[Array, Array, Array]:
    """The squared leave-one-out factors: as defined, with ties pooled, and pooled for the eigenvalues.

    When one sample can swap two eigenvalues, leaving it out turns the first vector away from that
    sample and the second toward it. Only their joint factor then says how new samples shrink.
    A left-out residual also holds the error of the covariates' effects, which no eigenvalue does.
    """
    backend = backend_of(values)
    xp = backend.xp
    # From here on, the next to last axis runs over the components.
    index = positions(values.shape[-1], values)
    component = index[:count, None]
    # A neighbour past the rank gets no weight, but must stay finite.
    own = xp.maximum(values[..., :count], epsilon(values) * values[..., :1])[..., None]
    shown = xp.where(index == component, own, values[..., None, :])
    distance = xp.abs(shown - own)
    tied = distance <= 8 * epsilon(values) * own
    excess = spikes.above_later_mean(values, degrees)[..., :count, None]
    joined = tied | ((distance * degrees < 2 * excess) & (shown > own / 2))

    # Only a component that can swap with another is worked out a second time.
    again = tuple(range(count))
    if backend.on_cpu(values):
        swaps = backend.to_host(xp.any(joined & ~tied, axis=-1))
        again = tuple(np.flatnonzero(swaps.reshape(-1, count).any(axis=0)).tolist())
    pairs = zip((shown, own, tied), (shown, own, joined), strict=True)
    both = [
        xp.concat([first, backend.take_columns(second.mT, again).mT], axis=-2) if again else first
        for first, second in pairs
    ]
    sums, unlevered = left_out_sums(*both)
    places = tuple(count + again.index(place) if place in again else place for place in range(count))
    joint = xp.sum(zero_unless(joined, shown), axis=-1)

    # Of equal eigenvalues, the last takes the whole of every left-out score.
    is_last = ~xp.any(tied & (index > component), axis=-1)
    plain = zero_unless(is_last, sums[..., :count] / own[..., 0])
    return plain, backend.take_columns(sums, places) / joint, backend.take_columns(unlevered, places) / joint


def _jackknife_where_it_counts(
    values: Array, left_out_sums: LeftOutSums, degrees: int, count: int, detected: Array
) -> list[Array]:
    """As `_jackknife`, with ones for the components that are noise, beyond the first few of `count`."""
    backend = backend_of(values)
    xp = backend.xp
    width = detected.shape[-1]
    counts = detected | (positions(width, values) < min(count, _ALWAYS_REPORTED))
    needed = int(xp.max(last_true_count(counts))) if backend.on_cpu(values) else width
    ones = xp.ones_like(values[..., needed:width])
    parts = _jackknife(values, left_out_sums, degrees, needed)
    return [xp.where(counts, xp.concat([part, ones], axis=-1), 1.0) for part in parts]


def _in_order(estimates: Array, sound: Array) -> Array:
    """Descending, as eigenvalues are. An estimate that is not `sound` moves no other."""
    xp = namespace(estimates)
    index = positions(estimates.shape[-1], estimates)
    so_far = index <= index[:, None]

    def least_so_far(values: Array) -> Array:
        return xp.min(xp.where(so_far, values[..., None, :], xp.inf), axis=-1)

    ordered = least_so_far(xp.where(sound, estimates, xp.inf))
    later = xp.max(xp.where(~so_far & sound[..., None, :], ordered[..., None, :], 0.0), axis=-1)
    return least_so_far(xp.where(sound, ordered, xp.maximum(estimates, later)))


def estimate_shrinkage(
    values: Array,
    vectors: Array,
    freedom: Array,
    n_features: Array,
    degrees: int,
    count: int,
    method: str,
    n_spikes: int | None,
) -> Shrinkage:
    """From all the eigenvalues. The jackknife needs all the vectors, and the others `NEIGHBOURS` extra."""
    heaviest = namespace(values).sort(vectors[..., : count + NEIGHBOURS, :] ** 2, axis=-1)[..., -2:]
    left_out_sums = functools.partial(
        on_device_of, vectors, functools.partial(_left_out_sums, vectors, freedom)
    )
    settings = left_out_sums, degrees, count, method, n_spikes
    return on_host_if(is_small(values), _from_the_spectrum, values, heaviest, n_features, *settings)


def _from_the_spectrum(
    values: Array,
    heaviest: Array,
    n_features: Array,
    left_out_sums: LeftOutSums,
    degrees: int,
    count: int,
    method: str,
    n_spikes: int | None,
) -> Shrinkage:
    """`heaviest` (..., m, 2) holds the two largest squares of each leading score vector."""
    xp = namespace(values)
    width = min(count + NEIGHBOURS, values.shape[-1])
    leading = values[..., :width]
    aspect = n_features / degrees
    index = positions(width, values, values.dtype)
    rescaled = spikes.rescale_to_unit_noise(
        values, degrees, n_features, n_spikes if method == "spiked" else None
    )
    detected, population = spikes.population_spikes(rescaled[..., :width], aspect)
    if method == "spiked":
        raw, squared_correlation = _spiked(population, aspect)
    else:
        counted = xp.astype(spikes.tracy_widom_count(values)[..., None], values.dtype)
        signal = xp.maximum(counted, xp.minimum(index + 1, count_true(detected, values.dtype)))
        raw, squared_correlation = _general(
            values, degrees, n_features, signal if n_spikes is None else xp.full_like(signal, n_spikes)
        )

    # A component that one or two samples make up says nothing of its neighbours.
    sound = (heaviest[..., 1] < 0.5) & (xp.sum(heaviest, axis=-1) < 0.7)
    distances = spikes.separations(values, degrees, width)
    apart = xp.abs(index - index[:, None])
    is_spike = sound & detected
    related = (apart > 0) & (apart <= NEIGHBOURS) & is_spike[..., None] & is_spike[..., None, :]
    mixed = xp.any(related & (distances < spikes.MIXING), axis=-1)

    factors = of_eigenvalue = raw
    if method == "jackknife":
        raw, *squares = _jackknife_where_it_counts(values, left_out_sums, degrees, count, detected)
        closeness = xp.clip(1 - (distances / _POOLING_REACH) ** 2, 0.0, None)
        weights = xp.where(apart == 0, 1.0, zero_unless(related, closeness)) * leading[..., None, :]
        factors, of_eigenvalue = (
            sqrt_or_zero(
                divide_or_zero(xp.sum(weights * part[..., None, :], axis=-1), xp.sum(weights, axis=-1))
            )
            for part in squares
        )
        raw = sqrt_or_zero(raw)
    factors, of_eigenvalue = (
        xp.where(detected, xp.clip(f, epsilon(f), 1.0), 1.0) for f in (factors, of_eigenvalue)
    )
    noise = values[..., :1] / rescaled[..., :1]  # Section 2.4, step 2
    eigenvalues = _in_order(xp.maximum(zero_unless(detected, leading * of_eigenvalue), noise), sound)
    correlation = sqrt_or_zero(zero_unless(detected, xp.clip(squared_correlation, None, 1.0)))
    parts = (raw, factors, eigenvalues, correlation, correlation * xp.sqrt(of_eigenvalue), detected, mixed)
    return Shrinkage(*(part[..., :count] for part in parts))

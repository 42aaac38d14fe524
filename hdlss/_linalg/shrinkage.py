"""How far PCA shrinks new samples, from the sample spectrum: Lee, Zou and Wright, and Dey and Lee (2019)."""

from typing import NamedTuple

from hdlss_backends import Array, namespace

from .._conditions import may_happen
from . import spikes
from .leave_one_out import left_out_squares
from .vectors import count_true, divide_or_zero, epsilon, positions, sqrt_or_zero, zero_unless

# Each estimate looks this many components ahead, whatever number is asked for.
NEIGHBOURS = 2
# Components that lie within this many standard errors of each other share their factors.
_POOLING_REACH = 4.0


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


def _jackknife(
    values: Array, vectors: Array, freedom: Array, degrees: int, count: int
) -> tuple[Array, Array, Array]:
    """The squared leave-one-out factors: as defined, with ties pooled, and pooled for the eigenvalues.

    When one sample can swap two eigenvalues, leaving it out turns the first vector away from that
    sample and the second toward it. Only their joint factor then says how new samples shrink.
    A left-out residual also holds the error of the covariates' effects, which no eigenvalue does.
    """
    xp = namespace(values)
    index = positions(values.shape[-1], values)
    n_samples = vectors.shape[-1]
    excess = spikes.above_later_mean(values, degrees)
    unlevered = (freedom * n_samples / (n_samples - 1)) ** 2
    # A neighbour past the rank gets no weight, but must stay finite.
    floor = epsilon(values) * values[..., :1]
    plain = []
    pooled = []
    of_eigenvalue = []
    for component in range(count):
        alone = index == component
        shown = xp.where(alone, xp.maximum(values, floor), values)
        own = shown[..., component : component + 1]
        distance = xp.abs(shown - own)
        tied = distance <= 8 * epsilon(values) * own
        # Of equal eigenvalues, the last takes the whole of every left-out score.
        is_last = count_true(tied & (index > component), values.dtype) == 0
        shares = left_out_squares(shown, vectors, freedom, component, tied) / own
        plain.append(zero_unless(is_last, xp.sum(shares, axis=-1, keepdims=True)))
        swapping = (distance * degrees < 2 * excess[..., component : component + 1]) & (values > own / 2)
        if may_happen((tied | swapping) & ~alone):
            joint = xp.sum(zero_unless(tied | swapping, shown), axis=-1, keepdims=True)
            shares = left_out_squares(shown, vectors, freedom, component, tied | swapping) / joint
        pooled.append(xp.sum(shares, axis=-1, keepdims=True))
        of_eigenvalue.append(xp.sum(shares * unlevered, axis=-1, keepdims=True))
    return xp.concat(plain, axis=-1), xp.concat(pooled, axis=-1), xp.concat(of_eigenvalue, axis=-1)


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
    heaviest = xp.sort(vectors[..., :width, :] ** 2, axis=-1)[..., -2:]
    sound = (heaviest[..., 1] < 0.5) & (xp.sum(heaviest, axis=-1) < 0.7)
    distances = spikes.separations(values, degrees, width)
    apart = xp.abs(index - index[:, None])
    is_spike = sound & detected
    related = (apart > 0) & (apart <= NEIGHBOURS) & is_spike[..., None] & is_spike[..., None, :]
    mixed = xp.any(related & (distances < spikes.MIXING), axis=-1)

    factors = of_eigenvalue = raw
    if method == "jackknife":
        raw, *squares = _jackknife(values, vectors, freedom, degrees, width)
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

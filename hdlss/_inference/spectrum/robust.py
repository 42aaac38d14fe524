"""An interval for an eigenvalue and its share that allows unequal noise, any scores, ties and weak spikes.

The k-th eigenvalue l of the Gram matrix solves 1 / lambda = z' (l - N)^-1 z, where N holds all the other
directions. That is a sum of chi-squared terms, whose weights the other eigenvalues estimate (Bai and Ding
2012). The manual derives the rest under "Methods", as (I1) to (I6).
"""

from typing import NamedTuple

from hdlss_backends import Array, namespace

from ..._linalg import spectrum
from ..._linalg.pivots import f_quantile
from ..._linalg.vectors import diagonal, divide_or_zero, expanded, identity, median, sqrt_or_zero, trace
from ..._samples.model import SampleModel
from ..._samples.space import SampleSpace

# These were set by simulation, and then tried on new random designs.
_STEPS = 15
_KURTOSIS = 3.0  # times the sample's excess, which understates that of a heavy tail
_EDGE = 2.0  # deviations of the later eigenvalues: a lower end within them does not stand out
_EDGE_TAIL = 0.025  # The edge is judged at 95 % or more, whatever the level.
_SETTLED = 1e-4  # of the mean energy: a smaller change in each ends the iteration
_TIED = 1e-6  # of the total variance: closer eigenvalues count as this far apart


class Cleaned(NamedTuple):
    """A spectrum without the samples' own noise, on the scale of the Gram matrix."""

    values: Array  # l, (..., m)
    plain: Array  # (..., m): the eigenvalues with that noise
    scores: Array  # u, (..., n): the component's, at unit length
    energies: Array  # D, (..., n): each sample's noise variance, summed over the features
    fourth_powers: Array  # B, (..., 1): the sum of those of R's entries


class Ends(NamedTuple):
    """Each is (..., 1), in the working unit."""

    eigenvalue: Array
    low: Array
    high: Array
    low_share: Array
    high_share: Array


def without_own_noise(space: SampleSpace, component: int) -> Cleaned:
    """Model the Gram matrix K as its leading components plus R D R, and estimate the two in turn (I1)."""
    xp = space.xp
    model = space.model.changed(dtype=space.backend.widest_float(space.unit))
    gram = xp.astype(space.gram(), model.dtype)
    n = space.n_samples
    unit_matrix = expanded(identity(n, gram), gram)
    remove = model.remove(unit_matrix)
    # This puts the design's directions below every other eigenvalue.
    lowered = gram - 4 * trace(gram)[..., None] * (unit_matrix - remove)
    # The diagonal of R D R is (R o R) times that of D. Paired samples show only the mean of their two.
    unmixing = None if model.is_plain else spectrum.pseudo_inverse(remove**2, margin=30)

    def energies_for(own: Array) -> Array:
        if unmixing is None:
            return xp.clip(
                (own - xp.sum(own, axis=-1, keepdims=True) / (n * (n - 1))) * n / (n - 2), 0.0, None
            )
        return xp.clip((own[..., None, :] @ unmixing)[..., 0, :], 0.0, None)

    def cleaned(energies: Array) -> Array:
        return lowered - model.remove(remove * energies[..., None, :])

    def has_settled(energies: Array, before: Array) -> Array:
        change = xp.max(xp.abs(energies - before), axis=-1, keepdims=True)
        return change <= _SETTLED * xp.mean(energies, axis=-1, keepdims=True)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, vectors = spectrum.eigenpairs(cleaned(state[0]), component + 1)
        explained = xp.sum(xp.clip(values, 0.0, None)[..., None] * vectors**2, axis=-2)
        return xp.where(has_settled(*state), state[0], energies_for(diagonal(gram) - explained)), state[0]

    first = energies_for(diagonal(gram))
    energies, _ = space.backend.iterate(step, (first, first + 1), _STEPS, lambda s: xp.all(has_settled(*s)))
    values, vectors = spectrum.eigenpairs(cleaned(energies), space.degrees)
    plain = spectrum.eigenvalues(lowered)[..., : space.degrees]
    fourth_powers = xp.sum((remove**2) ** 2, axis=(-2, -1))[..., None]
    return Cleaned(values, plain, vectors[..., component, :], energies, fourth_powers)


def of_tall_data(space: SampleSpace, component: int, lengths: Array) -> Cleaned:
    """Among many samples none has much weight, so their noise stays in. `lengths` (..., n) are squared."""
    xp = space.xp
    values = space.degrees * space.eigenvalues()
    zeros = xp.zeros_like(lengths[..., : space.degrees - space.max_rank])
    values = xp.concat([values, zeros], axis=-1)
    vectors = space.eigenpairs(component + 1).vectors
    energies = lengths - xp.sum(values[..., : component + 1, None] * vectors**2, axis=-2)
    fourth_powers = xp.sum(space.model.freedom**4, axis=-1, keepdims=True)
    return Cleaned(values, values, vectors[..., component, :], xp.clip(energies, 0.0, None), fourth_powers)


def _unevenness(model: SampleModel) -> Array | float:
    """Return |w R w|^2 / m - 1, which is 0 for equal weights."""
    if model.root is None:
        return 0.0
    xp = namespace(model.root)
    weights = model.root**2
    leverage = 1 - model.freedom[..., None, :]
    of_design = (model.estimator * weights) @ model.design.mT
    squares = xp.sum(weights**2 * (1 - 2 * leverage), axis=-1) + trace(of_design @ of_design)
    return squares / model.degrees - 1


def _extra_variance(found: Cleaned, model: SampleModel, f: int) -> Array:
    """Return what heavy tails add to 1 / degrees (I2).

    Uneven weights look like them, so the larger counts.
    """
    xp = namespace(found.scores)
    m = model.degrees
    moment = m * (m + 2)
    A = xp.sum(xp.astype(model.freedom, found.scores.dtype) ** 2, axis=-1, keepdims=True)
    seen = xp.clip(found.fourth_powers - 3 * A**2 / moment, 1e-9, None)
    G = (moment * xp.sum(found.scores**4, axis=-1, keepdims=True) - 3 * A) / seen * m / (m + 2)
    of_tails = _KURTOSIS * G * A / (2 * m**2)
    return xp.clip(xp.maximum(of_tails, xp.zeros_like(of_tails) + _unevenness(model) / f), 0.0, None)


def robust_ends(found: Cleaned, model: SampleModel, k: int, level: float) -> Ends:
    """Return the interval of eigenvalue k, counting from 0, and that of its share."""
    xp = namespace(found.values)
    values, plain = found.values, found.plain
    f = model.degrees - k
    tail = (1 - level) / 2
    total = xp.sum(plain, axis=-1, keepdims=True) / model.degrees
    extra = _extra_variance(found, model, f)

    def mean(rows: Array) -> Array:
        return xp.mean(rows, axis=-1, keepdims=True)

    def apart(larger: Array, smaller: Array) -> Array:
        return xp.maximum(larger - smaller, _TIED * total)

    own = values[..., k : k + 1]
    later = values[..., k + 1 :]
    eigenvalue = mean(apart(own, later)) / f

    # (I3) A tied neighbour repels twice as hard as noise does, as in Stein's estimator.
    w = 1 / apart(own, later)
    w = w + xp.clip(w - median(w), 0.0, None)
    low_centre = 1 / (f * mean(w))
    low_variance = mean(w**2) / mean(w) ** 2 / f + extra  # 1 / a

    # (I4) One outlying sample may be noisy, or the only member of a rare class. The upper end allows for
    # both.
    high_centre = xp.maximum(eigenvalue, (plain[..., k : k + 1] - mean(plain[..., k + 1 :])) / f)
    if k:
        pushed = 1 / high_centre - 2 * k * mean(1 / apart(values[..., :k], own))
        of_earlier = f / mean(apart(values[..., k - 1 : k], later))
        high_centre = xp.maximum(high_centre, 1 / xp.maximum(pushed, of_earlier))
    high_variance = 1 / f + extra  # 1 / b

    low = low_centre / f_quantile(1 - tail, f, low_variance)
    high = high_centre / f_quantile(tail, f, high_variance)

    # (I5) Below the edge of detection, the data bounds the eigenvalue only by tr(S^2) / tr(S).
    strict = 1 - min(tail, _EDGE_TAIL)
    edge = _EDGE * sqrt_or_zero(xp.var(later, axis=-1, correction=1, keepdims=True)) / f
    stands_out = low_centre / f_quantile(strict, f, low_variance) > edge
    squares = xp.var(values[..., k:], axis=-1, keepdims=True) / f
    floor = xp.minimum(low, squares / f_quantile(strict, f, xp.full_like(low, 1 / f)) ** 2 / total)

    # (I6) The rest of the variance is a mean of unequal energies, and so has an error of its own.
    spread = xp.var(found.energies, axis=-1, correction=1, keepdims=True)
    rest_variance = divide_or_zero(spread, 2 * (model.degrees + 1) * mean(found.energies) ** 2)  # 1 / h

    def share(centre: Array, variance: Array, probability: float) -> Array:
        bound = f_quantile(probability, f, variance, rest_variance)
        return centre / (centre + bound * xp.clip(total - centre, 0.0, None))

    low_share = share(low_centre, low_variance, 1 - tail)
    return Ends(
        eigenvalue=xp.minimum(eigenvalue, total),
        low=xp.where(stands_out, low, floor),
        high=high,
        low_share=xp.where(stands_out, low_share, xp.minimum(low_share, floor / total)),
        high_share=share(high_centre, high_variance, tail),
    )

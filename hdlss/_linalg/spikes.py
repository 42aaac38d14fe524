"""How many eigenvalues stand out of the noise. Eigenvalues are descending, with exact zeros past the rank."""

import math

from hdlss_backends import Array, backend_of, namespace

from .vectors import (
    count_true,
    divide_or_zero,
    epsilon,
    expanded,
    first_true_index,
    last_true_count,
    positions,
    sqrt_or_zero,
    tail_sums,
    zero_unless,
)

_ONE_PERCENT_POINT = 2.0234  # of the Tracy-Widom law
_DOMINANT = 10.0  # far enough out in that law that the error of a fitted noise cannot reach it
# Correlated noise acts as fewer features. Past these limits, it is taken for several spikes instead.
MOST_REDUNDANCY, _FEWEST_EFFECTIVE = 50, 20.0
_RESCALING_STEPS = 200  # a bound only: the iteration stops when it has settled
# Within this many standard errors, sampling turns two components into each other by 20 degrees or more.
MIXING = 2.0


def _centre_and_spread(n_values: Array | float, n_features: Array) -> tuple[Array, Array]:
    """Of the largest eigenvalue of a white Wishart matrix."""
    feature_root = sqrt_or_zero(n_features - 0.5)
    value_root = sqrt_or_zero(expanded(n_values, n_features) - 0.5)
    root_sum = feature_root + value_root
    spread = root_sum * (divide_or_zero(1.0, feature_root) + divide_or_zero(1.0, value_root)) ** (1 / 3)
    return root_sum**2, spread


def _tracy_widom_statistic(relative: Array, n_values: Array | float, n_features: Array) -> Array:
    """Standardise an eigenvalue, given over the mean of `n_values`, as the largest one of white noise."""
    centre, spread = _centre_and_spread(n_values, n_features)
    return divide_or_zero(relative * n_features - centre, spread)


def noise_edge(n_values: int, n_features: Array) -> Array:
    """What the largest of these eigenvalues of noise passes in 1 % of samples, over their mean."""
    centre, spread = _centre_and_spread(n_values, n_features)
    return (centre + _ONE_PERCENT_POINT * spread) / n_features


def within_white_noise(share: Array, degrees: int, n_features: Array) -> Array:
    """Whether white noise could give the largest eigenvalue this share of the total variance."""
    # With few samples or features the limit law would accept any share, even all of it.
    return (_tracy_widom_statistic(share * degrees, degrees, n_features) <= _ONE_PERCENT_POINT) & (
        share < 0.5
    )


def most_noise_share(n_features: int, degrees: int, slack: float) -> float:
    """No larger share of the total variance passes `within_any_noise`."""
    fewest = max(n_features / MOST_REDUNDANCY, min(n_features / 2, _FEWEST_EFFECTIVE), 1.0)
    first = math.sqrt(fewest - 0.5)
    second = math.sqrt(degrees - 0.5)
    spread = (first + second) * (1 / first + 1 / second) ** (1 / 3)
    return min(0.5, ((first + second) ** 2 + (_ONE_PERCENT_POINT + slack) * spread) / fewest / degrees)


def within_any_noise(
    largest: Array, total: Array, squares: Array, n_features: Array, degrees: int, slack: float
) -> Array:
    """The same for unequal or correlated noise, from the sums of the eigenvalues and of their squares.

    Such noise looks like white noise in fewer features. If they would have to be very few, the spread of the
    eigenvalues is taken for several spikes.
    """
    xp = namespace(largest)

    def fit(count: int, total: Array, squares: Array) -> tuple[Array, Array]:
        spread = xp.maximum(count * squares - total**2, epsilon(total) * total**2)
        effective = divide_or_zero((count + 2) * total**2, spread)
        return effective, _tracy_widom_statistic(divide_or_zero(largest * count, total), degrees, effective)

    effective, statistic = fit(degrees, total, squares)
    # A dominant spike hides in a fit that includes it.
    _, against_later = fit(degrees - 1, total - largest, squares - largest**2)
    fewest = xp.maximum(n_features / MOST_REDUNDANCY, xp.clip(n_features / 2, None, _FEWEST_EFFECTIVE))
    plausible = (effective >= fewest) & (largest < total / 2)
    return plausible & (statistic <= _ONE_PERCENT_POINT + slack) & (against_later <= _DOMINANT + slack)


def _following(values: Array) -> Array:
    return namespace(values).concat([values[..., 1:], 0 * values[..., :1]], axis=-1)


def tracy_widom_count(values: Array) -> Array:
    """Test the eigenvalues in turn, at 1 %, as Patterson, Price and Reich (2006) do.

    Their test fits the noise to a set that includes the eigenvalue, so a dominant spike hides itself.
    Testing therefore starts after the last wide gap that the later eigenvalues alone cannot explain.
    """
    xp = namespace(values)
    index = positions(values.shape[-1], values)
    # A feature that stands twice leaves an eigenvalue that is rounding, and that must not count by chance.
    nonzero = values > epsilon(values) ** 0.5 * values[..., values.shape[-1] // 2, None]
    values = zero_unless(nonzero, values)
    rank = count_true(nonzero, values.dtype)
    remaining = rank - xp.astype(index, values.dtype)
    # Measured from the smallest eigenvalue, so that the spread of a tight bulk does not cancel.
    excess = zero_unless(nonzero, values - xp.min(xp.where(nonzero, values, xp.inf), axis=-1, keepdims=True))
    spread = remaining * tail_sums(excess**2) - tail_sums(excess) ** 2
    mean = divide_or_zero(tail_sums(values), remaining)
    effective_features = divide_or_zero((remaining + 2) * (remaining * mean) ** 2, spread)
    statistic = _tracy_widom_statistic(divide_or_zero(values, mean), remaining, effective_features)
    significant = (statistic > _ONE_PERCENT_POINT) & (excess > 100 * epsilon(values) * values[..., :1])

    against_later = _tracy_widom_statistic(
        divide_or_zero(values, _following(mean)), remaining, _following(effective_features)
    )
    dominant = (values > 2 * _following(values)) & (against_later > _DOMINANT) & (2 * (remaining - 1) > rank)
    return first_true_index(~significant & (index >= last_true_count(dominant)[..., None]))


def ratio_count(values: Array, least: float) -> Array:
    """The place of the largest ratio of neighbours, if it reaches `least` (Wang and Xu).

    Only the first half is searched, since near-duplicates open wide gaps among the smallest eigenvalues.
    """
    xp = namespace(values)
    early = 2 * (positions(values.shape[-1], values, values.dtype) + 1) <= count_true(
        values > 0, values.dtype
    )
    ratios = zero_unless(early, divide_or_zero(values, _following(values)))
    return (xp.argmax(ratios, axis=-1) + 1) * xp.astype(
        xp.max(ratios, axis=-1) >= least, positions(1, values).dtype
    )


def cross_data_count(singular_values: Array, n_samples: int, smaller_half: int) -> Array:
    """The rule of Aoshima and Yata (2018), on all the cross-data singular values."""
    xp = namespace(singular_values)
    length = singular_values.shape[-1]
    sums = tail_sums(singular_values**2)
    margin = 1 + (1 + positions(length, sums, sums.dtype)) * math.sqrt(math.log(n_samples) / n_samples)
    return xp.clip(first_true_index((_following(sums) * margin > sums) | (sums == 0)), None, smaller_half - 2)


def above_later_mean(values: Array, degrees: int) -> Array:
    """All the noise-reduced eigenvalues."""
    later = namespace(values).clip(degrees - 1 - positions(values.shape[-1], values, values.dtype), 1.0, None)
    return values - (tail_sums(values) - values) / later


def separations(values: Array, degrees: int, count: int) -> Array:
    """The distances (..., count, count) between the leading spikes, in standard errors of a logarithm."""
    xp = namespace(values)
    logs = xp.log(
        xp.maximum(above_later_mean(values, degrees)[..., :count], epsilon(values) * values[..., :1])
    )
    return xp.abs(logs[..., None] - logs[..., None, :]) * math.sqrt(degrees / 2)  # (C2)


def population_spikes(rescaled: Array, aspect: Array) -> tuple[Array, Array]:
    """Invert Lee, Zou and Wright's (2): which eigenvalues pass the edge, and their spikes, or else one."""
    xp = namespace(rescaled)
    detected = rescaled > (1 + xp.sqrt(aspect)) ** 2
    middle = rescaled + 1 - aspect
    return detected, xp.where(detected, (middle + sqrt_or_zero(middle**2 - 4 * rescaled)) / 2, 1.0)


def rescale_to_unit_noise(values: Array, degrees: int, n_features: Array, most: int | None = None) -> Array:
    """The eigenvalues in units of the noise variance, by Section 2.4 of Lee, Zou and Wright.

    They are scaled to the total T that the population has, with unit noise in d features and the spikes that
    `population_spikes` finds at that scale: T = d + sum(spike - 1). All but the first `most` count as noise.
    """
    backend = backend_of(values)
    xp = backend.xp
    aspect = n_features / degrees
    shares = values / xp.sum(values, axis=-1, keepdims=True)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The paper's fixed point, solved for the total: its own iteration crawls when one spike dominates.
        total, _ = state
        detected, spikes = population_spikes(total * shares, aspect)
        detected = detected & (positions(values.shape[-1], values) < (most or values.shape[-1]))
        inflation = xp.sum(zero_unless(detected, total * shares - spikes + 1), axis=-1, keepdims=True)
        noise_share = xp.clip(
            xp.sum(zero_unless(~detected, shares), axis=-1, keepdims=True), epsilon(values), None
        )
        return xp.maximum((n_features - inflation) / noise_share, total), total

    def settled(state: tuple[Array, Array]) -> Array:
        return xp.all(xp.abs(state[0] - state[1]) <= 8 * epsilon(values) * state[0])

    start = n_features * xp.ones_like(shares[..., :1])
    total, _ = backend.iterate(step, (start, 0 * start), _RESCALING_STEPS, settled)
    return total * shares

"""How many eigenvalues stand out of the noise. Eigenvalues are descending, with exact zeros past the rank."""

import math

from hdlss_backends import Array, backend_of, namespace

from .vectors import (
    count_true,
    divide_or_zero,
    epsilon,
    first_true_index,
    last_true_count,
    positions,
    sqrt_or_zero,
    tail_sums,
    zero_unless,
)

_ONE_PERCENT_POINT = 2.0234
_DOMINANT = 10.0
_RESCALING_STEPS = 200


def _tracy_widom_statistic(relative: Array, n_values: Array | float, n_features: Array) -> Array:
    """Standardise an eigenvalue, given over the mean of `n_values`, as the largest one of white noise."""
    feature_root = sqrt_or_zero(n_features - 0.5)
    value_root = sqrt_or_zero(n_values + 0 * n_features - 0.5)
    root_sum = feature_root + value_root
    spread = root_sum * (divide_or_zero(1.0, feature_root) + divide_or_zero(1.0, value_root)) ** (1 / 3)
    return divide_or_zero(relative * n_features - root_sum**2, spread)


def within_white_noise(share: Array, degrees: int, n_features: Array) -> Array:
    """Whether white noise could give the largest eigenvalue this share of the total variance."""
    # With few samples or features the limit law would accept any share, even all of it.
    return (_tracy_widom_statistic(share * degrees, degrees, n_features) <= _ONE_PERCENT_POINT) & (
        share < 0.5
    )


def _following(values: Array) -> Array:
    return namespace(values).concat([values[..., 1:], 0 * values[..., :1]], axis=-1)


def tracy_widom_count(values: Array) -> Array:
    """Test the eigenvalues in turn, at 1 %, as Patterson, Price and Reich (2006) do.

    Their test fits the noise to a set that includes the eigenvalue, so a dominant spike hides itself.
    Testing therefore starts after the last wide gap that the later eigenvalues alone cannot explain.
    """
    xp, index = namespace(values), positions(values.shape[-1], values)
    nonzero = values > 0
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


def ratio_count(values: Array, n_samples: int) -> Array:
    """The place of the largest ratio of neighbours, if it reaches the root of n (Wang and Xu, Remark 3)."""
    xp = namespace(values)
    ratios = divide_or_zero(values, _following(values))
    return (xp.argmax(ratios, axis=-1) + 1) * xp.astype(
        xp.max(ratios, axis=-1) >= math.sqrt(n_samples), positions(1, values).dtype
    )


def cross_data_count(singular_values: Array, n_samples: int, smaller_half: int) -> Array:
    """The rule of Aoshima and Yata (2018), on all the cross-data singular values."""
    xp, length = namespace(singular_values), singular_values.shape[-1]
    sums = tail_sums(singular_values**2)
    margin = 1 + (1 + positions(length, sums, sums.dtype)) * math.sqrt(math.log(n_samples) / n_samples)
    return xp.clip(first_true_index((_following(sums) * margin > sums) | (sums == 0)), None, smaller_half - 2)


def population_spikes(rescaled: Array, aspect: Array) -> tuple[Array, Array]:
    """Invert Lee, Zou and Wright's (2): which eigenvalues pass the edge, and their spikes, or else one."""
    xp = namespace(rescaled)
    detected = rescaled > (1 + xp.sqrt(aspect)) ** 2
    middle = rescaled + 1 - aspect
    return detected, xp.where(detected, (middle + sqrt_or_zero(middle**2 - 4 * rescaled)) / 2, 1.0)


def rescale_to_unit_noise(values: Array, degrees: int, n_features: Array) -> Array:
    """The eigenvalues in units of the noise variance, by Section 2.4 of Lee, Zou and Wright."""
    backend = backend_of(values)
    xp, aspect = backend.xp, n_features / degrees
    shares = values / xp.sum(values, axis=-1, keepdims=True)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The paper's fixed point, solved for the total: its own iteration crawls when one spike dominates.
        total, _ = state
        detected, spikes = population_spikes(total * shares, aspect)
        inflation = xp.sum(zero_unless(detected, total * shares - spikes + 1), axis=-1, keepdims=True)
        noise_share = xp.clip(
            xp.sum(zero_unless(~detected, shares), axis=-1, keepdims=True), epsilon(values), None
        )
        return xp.maximum((n_features - inflation) / noise_share, total), total

    def settled(state: tuple[Array, Array]) -> Array:
        return xp.all(xp.abs(state[0] - state[1]) <= 8 * epsilon(values) * state[0])

    start = n_features + 0 * shares[..., :1]
    total, _ = backend.iterate(step, (start, 0 * start), _RESCALING_STEPS, settled)
    return total * shares

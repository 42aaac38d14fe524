"""What becomes of each eigenvector when one sample is left out, from the secular equation and no refit."""

import math

import numpy as np

from hdlss_backends import Array, backend_of, spans, threads

from .vectors import epsilon, expanded, zero_unless

_ENTRIES_IN_CACHE = 2**18  # each sample's root is found apart, so a CPU takes a few samples at a time


def _offset_of_root(weights: Array, poles: Array, sign: Array, target: Array, farthest: Array) -> Array:
    """The x in (0, `farthest`] at which the sum of weights / (poles + sign x) is `target`. One pole is at 0.

    Each step keeps that pole's term exact and takes the others as linear, which mostly needs four steps.
    Every third one halves the bracket instead, which bounds the worst case.
    """
    backend = backend_of(weights)
    eps = epsilon(weights)
    xp = backend.xp
    own = backend.xp.sum(zero_unless(poles == 0, weights), axis=-1, keepdims=True)
    others = zero_unless(poles != 0, weights)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, point, turn, settled = state
        inverse = 1 / (poles + sign * point)
        ratios = others * inverse
        rest = sign * (target - xp.sum(ratios, axis=-1, keepdims=True))
        slope = xp.vecdot(ratios, inverse)[..., None]
        too_near = own > point * rest
        low = xp.where(too_near, point, low)
        high = xp.where(too_near, high, point)
        # The positive root of x (rest + slope (x - point)) = own, in the form that cancels nothing.
        linear = rest - slope * point
        root = xp.sqrt(linear * linear + 4 * slope * own)
        guess = xp.where(linear > 0, 2 * own / (linear + root), (root - linear) / (2 * slope))
        close = xp.abs(guess - point) <= eps**0.5 * point / 8  # the error of the guess is then its square
        usable = close | ((turn % 3 != 2) & (low < guess) & (guess < high))
        moved = xp.where(usable, guess, xp.sqrt(low) * xp.sqrt(high))
        return (
            low,
            high,
            xp.where(settled, point, moved),
            turn + 1,
            settled | close | (high <= low * (1 + 4 * eps)),
        )

    start = xp.full_like(farthest, eps**2.5), farthest, farthest / 2, xp.zeros_like(farthest), farthest < 0
    return backend.iterate(step, start, 3 * (7 - round(math.log2(eps))), lambda state: xp.all(state[4]))[2]


def left_out_squares(values: Array, vectors: Array, freedom: Array, component: int, pooled: Array) -> Array:
    """Each sample's part (..., n) in the variance of the scores from the fits that leave it out.

    `values` (..., r) and `vectors` (..., r, n) are all the sample eigenpairs. The eigenvalues marked in
    `pooled` (..., r) are treated as equal to the component's, and the result is then their joint variance.
    `freedom` (..., n) is one less each sample's leverage.
    """
    if not isinstance(vectors, np.ndarray) or vectors.size <= _ENTRIES_IN_CACHE:
        return _squares(values, vectors, freedom, component, pooled)
    some = spans(vectors.shape[-1], max(1, _ENTRIES_IN_CACHE // vectors[..., 0].size))
    parts = threads.each(
        lambda s: _squares(values, vectors[..., s], freedom[..., s], component, pooled), some
    )
    return np.concatenate(list(parts), axis=-1)


def _squares(values: Array, vectors: Array, freedom: Array, component: int, pooled: Array) -> Array:
    backend = backend_of(values)
    xp = backend.xp
    fixed = backend.stop_gradient
    eps = epsilon(values)
    own = values[..., component : component + 1]
    # A floor on the weights makes a zero score an ordinary case, whose root lies next to its pole.
    weights = xp.clip(vectors.mT**2, eps**2, None) * (values / own)[..., None, :]
    poles = zero_unless(~pooled, (values - own) / own)
    gap = -xp.max(xp.where(poles < 0, poles, -1.0), axis=-1, keepdims=True)[..., None]
    poles = poles[..., None, :]
    target = xp.clip(freedom, eps, None)[..., None]

    def excess(weights: Array, distances: Array) -> Array:
        return xp.sum(weights / distances, axis=-1, keepdims=True) - target

    # The root is measured from the nearer pole, so that its distance from it keeps all its digits.
    near_own = excess(weights, poles + gap / 2) < 0
    sign = 2 * xp.astype(near_own, values.dtype) - 1
    from_origin = poles + zero_unless(~near_own, expanded(gap, sign))
    fixed_weights = fixed(weights)
    fixed_from_origin = fixed(from_origin)

    offset = _offset_of_root(
        fixed_weights, fixed_from_origin, sign, fixed(target), fixed(expanded(gap, sign)) / 2
    )

    def squared_ratios(weights: Array, distances: Array) -> Array:
        return xp.sum(weights / distances / distances, axis=-1, keepdims=True)

    if backend.tracks_gradient(weights):
        # A Newton step of length zero, which gives the root its derivative.
        residual = excess(weights, from_origin + sign * offset)
        slope = squared_ratios(fixed_weights, fixed_from_origin + sign * offset)
        offset = offset + sign * (residual - fixed(residual)) / slope
    return own * zero_unless(
        freedom > math.sqrt(eps), 1 / squared_ratios(weights, from_origin + sign * offset)[..., 0]
    )

"""What becomes of each eigenvector when one sample is left out, from the secular equation and no refit."""

import functools
import itertools
import math
from collections.abc import Callable

from hdlss_backends import NUMPY, Array, backend_of, spans, threads

from .._host import is_small, on_device_of, on_host_if
from .vectors import epsilon, expanded, zero_unless

_ENTRIES_IN_CACHE = 2**18  # each sample's root is found apart, so a CPU takes a few samples at a time
_ENTRIES_ON_A_DEVICE = 2**27


def _find_root(
    others_at: Callable[[Array], tuple[Array, Array]], own: Array, sign: Array, target: Array, farthest: Array
) -> Array:
    """Return the x in (0, `farthest`] at which own / (sign x) and the other poles' terms add up to `target`.

    Each step keeps that pole's term exact and takes the others as linear, which mostly needs four steps.
    Every third one halves the bracket instead, which bounds the worst case.
    """
    backend = backend_of(own)
    eps = epsilon(own)
    xp = backend.xp

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, point, turn, settled = state
        others, slope = others_at(sign * point)
        rest = sign * (target - others)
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


def _offset_of_root(weights: Array, poles: Array, sign: Array, target: Array, farthest: Array) -> Array:
    """The x in (0, `farthest`] at which the sum of weights / (poles + sign x) is `target`.

    One pole is at 0.
    """
    xp = backend_of(weights).xp
    others = zero_unless(poles != 0, weights)
    own = xp.sum(zero_unless(poles == 0, weights), axis=-1, keepdims=True)

    def others_at(shift: Array) -> tuple[Array, Array]:
        distances = poles + shift
        ratios = others / distances
        return xp.sum(ratios, axis=-1, keepdims=True), xp.sum(ratios / distances, axis=-1, keepdims=True)

    # Only those two sums are large work. The rest of a step would be forty launches.
    search = functools.partial(_find_root, functools.partial(on_device_of, weights, others_at))
    return on_host_if(is_small(own), search, own, sign, target, farthest)


def left_out_squares(values: Array, vectors: Array, freedom: Array, own: Array, pooled: Array) -> Array:
    """Each sample's part (..., c, n) in the variance of c components' scores, in the fits that leave it out.

    `values` (..., c, r) and `vectors` (..., r, n) are all the sample eigenpairs, and `own` (..., c, 1) is
    each component's eigenvalue. Those marked in `pooled` (..., c, r) are treated as equal to it, and the
    result is then their joint variance. `freedom` (..., n) is one less each sample's leverage.
    """
    backend = backend_of(vectors)
    xp = backend.xp
    n_samples = vectors.shape[-1]
    entries = _ENTRIES_IN_CACHE if backend is NUMPY else _ENTRIES_ON_A_DEVICE
    if backend.on_accelerator(vectors):
        entries = backend.affordable(entries, vectors)
    for_each_sample = math.prod(vectors.shape[:-1])
    of_components = spans(values.shape[-2], max(1, entries // (for_each_sample * n_samples)))
    of_samples = spans(n_samples, max(1, entries // for_each_sample))

    def of_part(part: tuple[slice, slice]) -> Array:
        c, s = part
        return _squares(
            values[..., c, :],
            vectors[..., None, :, s],
            freedom[..., None, s],
            own[..., c, :],
            pooled[..., c, :],
        )

    parts = iter(
        (threads.each if backend is NUMPY else map)(
            of_part, list(itertools.product(of_components, of_samples))
        )
    )
    rows = [xp.concat([next(parts) for _ in of_samples], axis=-1) for _ in of_components]
    return xp.concat(rows, axis=-2)


def _squares(values: Array, vectors: Array, freedom: Array, own: Array, pooled: Array) -> Array:
    """Return each sample's squared score on the component `own` of a fit without it, up to its freedom.

    With the eigenvalues l, the sample's entries u in their vectors, and its freedom r, that fit's eigenvalue
    is the root mu, next below `own`, of

        sum(l u^2 / (l - mu)) = r

    The result is 1 / sum(l u^2 / (l - mu)^2). All is computed in units of `own`.
    """
    backend = backend_of(values)
    xp = backend.xp
    fixed = backend.stop_gradient
    eps = epsilon(values)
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

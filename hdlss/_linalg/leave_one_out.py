"""What becomes of each eigenvector when one sample is left out, from the secular equation and no refit."""

import math

from hdlss_backends import Array, backend_of

from .vectors import epsilon, expanded, zero_unless


def left_out_squares(values: Array, vectors: Array, freedom: Array, component: int, pooled: Array) -> Array:
    """Each sample's part (..., n) in the variance of the scores from the fits that leave it out.

    `values` (..., r) and `vectors` (..., r, n) are all the sample eigenpairs. The eigenvalues marked in
    `pooled` (..., r) are treated as equal to the component's, and the result is then their joint variance.
    `freedom` (..., n) is one less each sample's leverage.
    """
    backend = backend_of(values)
    xp, fixed, eps = backend.xp, backend.stop_gradient, epsilon(values)
    own = values[..., component : component + 1]
    # A floor on the weights makes a zero score an ordinary case, whose root lies next to its pole.
    weights = xp.clip(vectors.mT**2, eps**2, None) * (values / own)[..., None, :]
    poles = zero_unless(~pooled, (values - own) / own)
    gap = -xp.max(xp.where(poles < 0, poles, -1.0), axis=-1, keepdims=True)[..., None]
    poles, target = poles[..., None, :], xp.clip(freedom, eps, None)[..., None]

    def excess(weights: Array, distances: Array) -> Array:
        return xp.sum(weights / distances, axis=-1, keepdims=True) - target

    # The root is measured from the nearer pole, so that its distance from it keeps all its digits.
    near_own = excess(weights, poles + gap / 2) < 0
    sign = 2 * xp.astype(near_own, values.dtype) - 1
    from_origin = poles + zero_unless(~near_own, expanded(gap, sign))
    fixed_weights, fixed_from_origin = fixed(weights), fixed(from_origin)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = xp.sqrt(low) * xp.sqrt(high)
        too_near = sign * excess(fixed_weights, fixed_from_origin + sign * middle) > 0
        return xp.where(too_near, middle, low), xp.where(too_near, high, middle)

    farthest = fixed(expanded(gap, sign)) / 2
    _, offset = backend.iterate(
        halve, (xp.full_like(farthest, eps**2.5), farthest), 7 - round(math.log2(eps))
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

"""The chance that a quadratic form in independent standard normals is positive, on the host."""

import numpy as np

_BISECTIONS = 20
_STEP = 1 / 8
_NODES = np.arange(_STEP / 2, 30, _STEP)
_NODES_AT_ONCE = 12
_NEGLIGIBLE = 1e-14  # of the sum so far. With many weights, the terms soon fall below it.


def chance_positive(weights: np.ndarray) -> np.ndarray:
    """Return the chance (...,) that the sum of b v^2 is positive, for the weights b (..., k).

    It inverts the moment generating function along the vertical line through its saddle point. Nothing
    cancels there, so a tiny chance keeps its digits.
    """
    largest = weights.max(axis=-1, keepdims=True)
    has_positive = largest[..., 0] > 0
    weights = np.where(largest > 0, weights / np.where(largest > 0, largest, 1), 1.0)
    weights = weights.reshape(-1, weights.shape[-1])

    # The saddle point k solves sum(b / (1 - 2 k b)) = 1 / k, between the poles at 0 and 1/2.
    low = np.zeros((len(weights), 1))
    high = np.full_like(low, 0.5)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = np.sum(weights / (1 - 2 * middle * weights), axis=-1, keepdims=True) > 1 / middle
        low = np.where(is_beyond, low, middle)
        high = np.where(is_beyond, middle, high)
    saddle = (low + high) / 2
    tilted = weights / (1 - 2 * saddle * weights)
    width = (2 * np.sum(tilted**2, axis=-1, keepdims=True) + 1 / saddle**2) ** -0.5

    # With the height sinh(x), the integrand decays so fast that the midpoint rule is exact to many digits.
    total = np.zeros(len(tilted))
    going = np.arange(len(tilted))
    for nodes in np.split(_NODES, len(_NODES) // _NODES_AT_ONCE):
        heights = width[going] * np.sinh(nodes)
        # At k + i y, each factor 1 - 2 k b of the generating function is multiplied by 1 - i t.
        t = 2 * heights[:, :, None] * tilted[going, None, :]
        sizes = np.exp(-np.sum(np.log1p(t * t), axis=-1) / 4) * width[going] * np.cosh(nodes)
        terms = sizes * np.exp(0.5j * np.sum(np.arctan(t), axis=-1)) / (saddle[going] + 1j * heights)
        total[going] += terms.real.sum(axis=-1)
        going = going[np.abs(terms[:, -1]) > _NEGLIGIBLE * np.abs(total[going])]
    at_saddle = np.exp(-np.sum(np.log1p(-2 * saddle * weights), axis=-1) / 2)
    chance = (at_saddle * total * _STEP / np.pi).reshape(has_positive.shape)
    return np.clip(np.where(has_positive, chance, 0.0), np.finfo(float).smallest_normal, 1.0)

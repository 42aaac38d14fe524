"""The chance that a quadratic form in independent standard normals is positive, on the host."""

import numpy as np

_BISECTIONS = 20
_STEP = 1 / 8
_NODES = np.arange(_STEP / 2, 30, _STEP)


def chance_positive(weights: np.ndarray) -> np.ndarray:
    """Return the chance (...,) that the sum of b v^2 is positive, for the weights b (..., k).

    It inverts the moment generating function along the vertical line through its saddle point. Nothing
    cancels there, so a tiny chance keeps its digits.
    """
    largest = weights.max(axis=-1, keepdims=True)
    has_positive = largest[..., 0] > 0
    weights = np.where(largest > 0, weights / np.where(largest > 0, largest, 1), 1.0)

    # The saddle point k solves sum(b / (1 - 2 k b)) = 1 / k, between the poles at 0 and 1/2.
    low = np.zeros_like(largest)
    high = np.full_like(largest, 0.5)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = np.sum(weights / (1 - 2 * middle * weights), axis=-1, keepdims=True) > 1 / middle
        low = np.where(is_beyond, low, middle)
        high = np.where(is_beyond, middle, high)
    saddle = (low + high) / 2
    tilted = weights / (1 - 2 * saddle * weights)
    width = (2 * np.sum(tilted**2, axis=-1, keepdims=True) + 1 / saddle**2) ** -0.5

    # With the height sinh(x), the integrand decays so fast that the midpoint rule is exact to many digits.
    points = saddle + 1j * width * np.sinh(_NODES)
    log_generating = -np.sum(np.log(1 - 2 * points[..., None] * weights[..., None, :]), axis=-1) / 2
    integrand = np.real(np.exp(log_generating) / points) * width * np.cosh(_NODES)
    chance = integrand.sum(axis=-1) * _STEP / np.pi
    return np.clip(np.where(has_positive, chance, 0.0), np.finfo(float).smallest_normal, 1.0)

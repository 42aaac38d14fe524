"""Upper tails of the limit laws of the mean tests, on the host."""

import math

import numpy as np

_QUADRATURE_NODES = 200
_BEYOND_THE_EDGE = 14.0


def normal_tail(statistic: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(-statistic)


def _hermite(x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first Hermite functions for the weight exp(-x^2 / 4), and their integrals from x upward."""
    functions = [np.zeros_like(x), np.exp(-(x**2) / 4)]
    integrals = [np.zeros_like(x), 2 * math.sqrt(math.pi) * normal_tail(x / math.sqrt(2))]
    for order in range(size - 1):
        integrals.append((math.sqrt(order) * integrals[-2] + 2 * functions[-1]) / math.sqrt(order + 1))
        functions.append((x * functions[-1] - math.sqrt(order) * functions[-2]) / math.sqrt(order + 1))
    return np.array(functions[1:]), np.array(integrals[1:])


def _pfaffian_part(start: float, size: int) -> np.ndarray:
    """What the line above `start` adds to de Bruijn's matrix, whose Pfaffian is the distribution function.

    With the Hermite functions f, and their integrals F from minus infinity, entry (i, j) is the integral of
    F_i f_j - F_j f_i over that line. An odd size adds a border, with the integrals of the f.
    """
    edge = 2 * math.sqrt(size)
    half_length = (max(start, edge) + _BEYOND_THE_EDGE - start) / 2
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES + 4 * size)
    functions, above = _hermite(start + half_length * (nodes + 1), size)
    below = _hermite(np.array([-edge - _BEYOND_THE_EDGE]), size)[1] - above
    products = (below * weights * half_length) @ functions.T
    part = products - products.T
    if size % 2:
        border = _hermite(np.array([start]), size)[1]
        part = np.block([[part, border], [-border.T, np.zeros((1, 1))]])
    return part


def largest_eigenvalue_tail(statistic: np.ndarray, size: int) -> np.ndarray:
    """The tail of the largest eigenvalue of a symmetric normal matrix with N(0, 2) diagonal.

    This is the Pfaffian of Chiani (2014), in an orthogonal basis, where it stays well conditioned.
    """
    if size == 1:
        return normal_tail(statistic / math.sqrt(2))
    lowest = -2 * math.sqrt(size) - _BEYOND_THE_EDGE
    whole = _pfaffian_part(lowest, size)

    def tail(value: float) -> float:
        # From the eigenvalues of the missing part, so that a tiny tail keeps its digits.
        missing = np.linalg.eigvals(
            np.linalg.solve(whole, _pfaffian_part(min(max(value, lowest), 1e3), size))
        )
        changes = np.maximum(np.abs(missing) ** 2 - 2 * missing.real, np.nextafter(-1, 0))
        return float(np.clip(-np.expm1(np.sum(np.log1p(changes)) / 4), 0, 1))

    return np.vectorize(tail, otypes=[float])(statistic)

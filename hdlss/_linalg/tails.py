"""The tail of the F law, for many statistics. SciPy gives a table, which is read on the data's device."""

import functools

import numpy as np

from hdlss_backends import Array, backend_of

from .._host import in_numpy

_POINTS = 4096  # Cubic pieces through so many are right to 1e-10.
_DEEPEST = 1400  # Minus twice the logarithm of the least tail that float64 holds.
# Below so many statistics, the table would cost more than it saves on a CPU, and on an accelerator.
_FEWEST_ON_A_CPU, _FEWEST_ON_A_DEVICE = 8 * _POINTS, _POINTS


def _exactly(rows: np.ndarray) -> np.ndarray:
    """From rows (..., 3, d) of F and its degrees of freedom, return the log tails in each of them."""
    from scipy.special import fdtrc

    statistic, between, within = np.moveaxis(rows, -2, 0)
    tails = np.maximum(fdtrc(between, within, statistic), np.finfo(float).smallest_normal)
    return np.broadcast_to(np.log(tails)[..., None, :], rows.shape).copy()


def _on_the_grid(rows: np.ndarray, n_points: int) -> np.ndarray:
    """As `_exactly`, where the first row holds the grid's top. Float32 could not hold its F."""
    top, between, within = np.moveaxis(rows, -2, 0)
    statistic = np.expm1((top * np.arange(n_points) / (n_points - 1)) ** 2) * within / between
    return _exactly(np.stack([statistic, between, within], axis=-2))


def _from_a_table(statistic: Array, between: Array, within: Array) -> Array:
    """Return ln Pr(F > statistic), by cubic interpolation in SciPy's values on an even grid of r."""
    xp = backend_of(statistic).xp
    # In r = sqrt(ln(1 + F between / within)), the log tail is nearly the parabola -within r^2 / 2.
    top = xp.sqrt(xp.clip(_DEEPEST / within, None, _DEEPEST / 2.1))
    rows = xp.stack(xp.broadcast_arrays(top, between, within), axis=-2)
    rows = xp.broadcast_to(rows, (*statistic.shape[:-1], 3, _POINTS))
    table = in_numpy(functools.partial(_on_the_grid, n_points=_POINTS), rows)[..., 0, :]

    place = xp.clip(
        xp.sqrt(xp.log1p(statistic * (between / within))) * ((_POINTS - 1) / top), None, _POINTS - 1.0
    )
    first = xp.clip(xp.floor(place) - 1, 0.0, _POINTS - 4.0)
    index = xp.astype(first, xp.arange(1).dtype)
    t = place - first
    # Newton's form, through four neighbours.
    differences = [table]
    for order in (1, 2, 3):
        differences.append((differences[-1][..., 1:] - differences[-1][..., :-1]) / order)
    c0, c1, c2, c3 = (xp.take_along_axis(row, index, axis=-1) for row in differences)
    return xp.clip(c0 + t * (c1 + (t - 1) * (c2 + (t - 2) * c3)), None, 0.0)


def log_f_tail(statistic: Array, between: Array, within: Array) -> Array:
    """Return ln P(F > statistic), (..., d), in the widest type. It has no gradient.

    The degrees of freedom are positive, and are (..., d), or (..., 1) if the statistics share them.
    """
    backend = backend_of(statistic)
    xp = backend.xp
    widest = backend.widest_float(statistic)
    parts = [xp.astype(backend.stop_gradient(part), widest) for part in (statistic, between, within)]
    fewest = _FEWEST_ON_A_DEVICE if backend.on_accelerator(statistic) else _FEWEST_ON_A_CPU
    if between.shape[-1] == within.shape[-1] == 1 and statistic.shape[-1] > fewest:
        return _from_a_table(*parts)
    return in_numpy(_exactly, xp.stack(xp.broadcast_arrays(*parts), axis=-2))[..., 0, :]

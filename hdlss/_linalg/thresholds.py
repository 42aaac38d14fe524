"""Rules that set small loadings to zero."""

from collections.abc import Callable

from hdlss_backends import Array, fused, namespace, operations

from .vectors import tie_tolerance, zero_unless

Thresholding = Callable[[Array, Array], Array]

_SCAD_SHAPE = 3.7  # the value that Fan and Li (2001) recommend


def at_least(magnitudes: Array, level: Array) -> Array:
    """Which magnitudes reach the level, counting those that tie with it up to rounding."""
    return magnitudes >= level * (1 - tie_tolerance(magnitudes))


@fused
def keep_mass(rows: Array, mass: Array) -> Array:
    """Keep the fewest largest entries whose squares sum to `mass` (..., m, 1), and their ties.

    It may overwrite `rows`.
    """
    return operations.cutoff(rows, mass, tie_tolerance(rows))


def hard(values: Array, level: Array) -> Array:
    return zero_unless(namespace(values).abs(values) > level, values)


def soft(values: Array, level: Array) -> Array:
    return values - namespace(values).clip(values, -level, level)


def scad(values: Array, level: Array) -> Array:
    """Fan and Li's rule: soft up to twice the level t, no change beyond a t, and a straight line between."""
    xp = namespace(values)
    size = xp.abs(values)
    between = ((_SCAD_SHAPE - 1) * values - xp.sign(values) * _SCAD_SHAPE * level) / (_SCAD_SHAPE - 2)
    return xp.where(
        size <= 2 * level, soft(values, level), xp.where(size <= _SCAD_SHAPE * level, between, values)
    )


THRESHOLDINGS: dict[str, Thresholding] = {"hard": hard, "soft": soft, "scad": scad}

"""The loop that the iterative decompositions share."""

from collections.abc import Callable

from hdlss_backends import Array

from ..._conditions import happens
from ..._errors import check_integer, warn
from ..._matrix import CentredMatrix
from ..._progress import stage
from ...warnings import ConvergenceWarning


def iterate_directions(
    data: CentredMatrix,
    step: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    max_iterations: int,
) -> tuple[Array, dict[str, Array]]:
    """Repeat `directions, stop = step(directions, iteration)`, freezing each problem once it stops.

    Returns the last directions, and the fields that an `IterativeResult` adds.
    """
    xp = data.xp
    max_iterations = check_integer("max_iterations", max_iterations, 1)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        directions, n_iterations, converged = state
        updated, stop = step(directions, xp.astype(n_iterations + 1, data.dtype))
        report(1 / max_iterations)
        return (
            xp.where(converged[..., None, None], directions, updated),
            xp.where(converged, n_iterations, n_iterations + 1),
            converged | stop,
        )

    zeros = xp.zeros_like(start[..., 0, 0], dtype=xp.int32)
    with stage("Iterating") as report:
        directions, n_iterations, converged = data.backend.iterate(
            advance, (start, zeros, zeros != 0), max_iterations, lambda state: xp.all(state[2])
        )
    if happens(~converged):
        warn(
            ConvergenceWarning,
            f"The fit did not converge in {max_iterations} iterations. Raise max_iterations, "
            "or use fewer components.",
        )
    return directions, {"n_iterations": n_iterations, "converged": converged}

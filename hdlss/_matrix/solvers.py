"""Eigenpairs of a square matrix, or of a product that stands for one, and the choice between the two."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

from hdlss_backends import Array, backend_of, threads

from .._errors import TooLargeError
from .._linalg import krylov
from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import squared_norms, unit_rows
from .._options import Options
from .._passes import faults
from .._samples.space import Solution, solve
from .._sources.storage import Storage

# Costs are measured times for each entry of the data. A Gram product of n samples costs n.
_CENTRING_COST, _READING_COST, _VECTOR_COST, _EIGH_COST = 40, 48, 4, 5
# Krylov iteration is tried when the Gram path costs this many of its passes. It needs about four.
_WORTH_TRYING = 15
# This share of that cost is spent whatever the errors do, which bounds what a spectrum with no gap wastes.
_PATIENCE = 0.2
_MOST_PASSES = 1000  # pure noise converges in a few hundred
_MOST_ENTRIES = 10**12  # one pass over more takes hours


class Operator(NamedTuple):
    times: Callable[[Array], Array]  # on rows (..., k, n)
    vector: Array  # (..., n): the shape, type and device of one
    trace: Callable[[], Array]
    data_shape: tuple[int, ...]  # of what each product reads


class Passes(NamedTuple):
    """How long an iteration may go on."""

    direct_cost: float  # of the direct path, in passes
    is_forced: bool  # by the user, who then pays for all the passes
    can_fall_back: bool  # whether the square matrix fits in memory


def through_features(covariance: Array, count: int, project: Callable[[Array], Array]) -> Solution:
    """The score vectors, from a covariance that is smaller than the Gram matrix."""
    (values, directions), squares, _ = solve(covariance, count)
    return Solution(Eigenpairs(values, unit_rows(project(directions))), squares)


def affordable_passes(storage: Storage, n_samples: int, count: int, options: Options) -> Passes | None:
    """Return how long an iteration for `count` components may go on, or None if the Gram matrix is better."""
    block = krylov.block_size(count)
    is_forced = options.solver == "krylov"
    possible = n_samples >= 4 * block and storage.backend.iterates_without_gradient(storage.like)
    if options.solver == "gram" or not possible:
        return None
    side, length = sorted((n_samples, storage.shape[-1]))
    one_pass = storage.reading_cost + storage.product_cost * (_READING_COST + _VECTOR_COST * block)
    direct = storage.reading_cost + _CENTRING_COST + storage.gram_cost * side + _EIGH_COST * side**2 / length
    if not is_forced and direct < _WORTH_TRYING * one_pass:
        return None
    can_fall_back = faults.can_hold_square(storage, side)
    # The refits of a calibration share one Gram matrix. And data that is far too large is refused by the
    # direct path at once, where an iteration might take days to fail.
    hopeless = math.prod(storage.shape) * storage.product_cost > _MOST_ENTRIES
    if not is_forced and (options.calibrate if can_fall_back else hopeless):
        return None
    return Passes(direct / one_pass, is_forced, can_fall_back)


def _estimated_squares(vectors: Array, images: Array, trace: Array) -> Array:
    """From the images of random unit vectors."""
    backend = backend_of(images)
    xp = backend.xp
    widest = backend.widest_float(images)
    size = vectors.shape[-1]
    vectors, images, trace = (xp.astype(backend.stop_gradient(a), widest) for a in (vectors, images, trace))
    spread = squared_norms(images - xp.sum(images * vectors, axis=-1, keepdims=True) * vectors)
    return size * xp.mean(spread, axis=-2) + trace**2 / size


def iteratively(
    operator: Operator, count: int, passes: Passes, fall_back: Callable[[], Solution]
) -> Solution:
    backend = backend_of(operator.vector)
    squares: list[Array] = []

    def promising(errors: list[float]) -> bool:
        if (
            passes.is_forced
            or not passes.can_fall_back
            or len(errors) < max(3, _PATIENCE * passes.direct_cost)
        ):
            return True
        # Convergence speeds up, so the last rate overstates what remains.
        gain = math.log(errors[-2] / errors[-1])
        return gain > 0 and 0.7 * math.log(errors[-1]) / gain < passes.direct_cost - len(errors)

    def times(vectors: Array) -> Array:
        images = operator.times(vectors)
        if backend.readable(images) and not squares:  # the first block is random
            squares.append(_estimated_squares(vectors, images, operator.trace()))
        return images

    most = (
        _MOST_PASSES if backend.readable(operator.vector) or passes.is_forced else int(passes.direct_cost / 2)
    )
    with (
        threads.for_data(operator.data_shape, thin=True) if backend.on_cpu(operator.vector) else nullcontext()
    ):
        pairs, converged = krylov.leading_pairs(times, count, operator.vector, most, promising)
    if not backend.readable(converged):
        return Solution(_traced(pairs, converged, lambda: fall_back().pairs), None)
    if converged:
        return Solution(pairs, squares[0], is_exact=False)
    if not passes.can_fall_back:
        side = min(operator.data_shape[-2:])
        raise TooLargeError(
            f"The {count} leading components did not converge in {_MOST_PASSES} passes, and the {side:,} x "
            f"{side:,} matrix that would give them directly does not fit in memory. Ask for fewer "
            "components."
        )
    return fall_back()


def _traced(pairs: Eigenpairs, converged: Array, solve: Callable[[], Eigenpairs]) -> Eigenpairs:
    """The direct path is traced twice, as the fallback and for the gradient, and runs only if needed."""
    backend = backend_of(converged)
    values, vectors = map(backend.stop_gradient, backend.choose(converged, lambda: pairs, solve))
    direct = solve()
    aligned = backend.stop_gradient(vectors @ direct.vectors.mT) @ direct.vectors
    return Eigenpairs(values + backend.gradient_only(direct.values), vectors + backend.gradient_only(aligned))

"""Leading eigenpairs of a positive semidefinite operator, by block Krylov iteration with thick restarts."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of

from .._host import is_small, on_device_of, on_host_if
from .spectrum import Eigenpairs
from .vectors import epsilon, identity, squared_norms

_BLOCKS_KEPT = 16
_MOST_ON_THE_HOST = 2**16  # entries of a block
# Of the largest eigenvalue, in roundings: about what forming and decomposing the Gram matrix loses.
_TOLERANCE = 8


class _State(NamedTuple):
    block: Array  # (..., b, n): the next vectors, orthogonal to the basis
    basis: Array  # (..., k, n), the newest first
    projection: Array  # (..., k, k): the operator in that basis
    values: Array  # (..., k): its eigenvalues, descending
    vectors: Array  # (..., k, k)
    error: Array  # the largest residual of any wanted pair, over the tolerance


def block_size(count: int) -> int:
    """More than `count`, so that every copy of a tied eigenvalue is found."""
    return 4 * math.ceil((count + 3) / 4)


def _orthonormal(rows: Array, basis: Array) -> Array:
    """Twice over: the second round mends rows that the first had to make up from rounding error."""
    for _ in range(2):
        rows = backend_of(rows).linalg("qr", (rows - rows @ basis.mT @ basis).mT)[0].mT
    return rows


def _advance(state: _State, times: Callable[[Array], Array], count: int, capacity: int) -> _State:
    """Add the newest block to the basis V, and find the eigenpairs of V A V', where A is the operator.

    The part of the block's images that lies outside the basis becomes the next block.
    """
    backend = backend_of(state.block)
    xp = backend.xp
    size = state.block.shape[-2]
    kept = min(state.basis.shape[-2], capacity - size)
    images = backend.stop_gradient(times(state.block))
    basis = xp.concat([state.block, state.basis[..., :kept, :]], axis=-2)
    products = images @ basis.mT
    outside = images - products @ basis
    products = xp.astype(products, state.projection.dtype)
    own = products[..., :size]
    crossed = products[..., size:]
    upper = xp.concat([(own + own.mT) / 2, crossed], axis=-1)
    projection = xp.concat(
        [upper, xp.concat([crossed.mT, state.projection[..., :kept, :kept]], axis=-1)], axis=-2
    )
    values, columns = backend.linalg("eigh", projection)
    values = xp.flip(values, axis=-1)
    vectors = xp.flip(columns.mT, axis=-2)
    # Only the newest block's images leave the basis, so they hold every residual.
    residuals = xp.sqrt(squared_norms(xp.astype(vectors[..., :count, :size], images.dtype) @ outside))[..., 0]
    error = xp.max(xp.astype(residuals, values.dtype) / values[..., :1]) / (_TOLERANCE * epsilon(images))
    return _State(_orthonormal(outside, basis), basis, projection, values, vectors, error)


def _ritz_vectors(state: _State, count: int) -> Array:
    return backend_of(state.basis).xp.astype(state.vectors[..., :count, :], state.basis.dtype) @ state.basis


def _restart(state: _State, count: int) -> _State:
    values = state.values[..., :count]
    return state._replace(
        basis=_ritz_vectors(state, count), projection=identity(count, values) * values[..., None]
    )


def leading_pairs(
    times: Callable[[Array], Array],
    count: int,
    like: Array,
    passes: int,
    promising: Callable[[list[float]], bool],
) -> tuple[Eigenpairs, Array]:
    """The pairs, and whether they converged. `like` (..., n) gives the shape, type and device of a vector.

    It stops after `passes`, or when the errors so far are not `promising`.
    """
    backend = backend_of(like)
    xp = backend.xp
    size = block_size(count)
    *stack, length = like.shape
    if is_small(like) and size * math.prod(like.shape) <= _MOST_ON_THE_HOST:
        # A step would be thirty launches and three waits, which take longer than the host's arithmetic.
        on_device = functools.partial(on_device_of, like, times)
        return on_host_if(True, leading_pairs, on_device, count, like, passes, promising)
    capacity = size * min(_BLOCKS_KEPT, length // size - 1)
    traced = not backend.readable(like)
    # A traced loop needs arrays of one shape, so it starts with a basis of zeros.
    rows = min(capacity, size * passes) if traced else 0

    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, dtype=backend.widest_float(like), device=backend.device(like))

    start = backend.asarray(np.random.default_rng(0).standard_normal((size, length)), like, like.dtype)
    basis = xp.astype(zeros(*stack, rows, length), like.dtype)
    small = zeros(*stack, rows, rows)
    block = _orthonormal(xp.broadcast_to(start, (*stack, size, length)), basis)
    state = _State(block, basis, small, zeros(*stack, rows), small, zeros() + xp.inf)
    if traced:
        state = backend.iterate(
            lambda s: _advance(s, times, count, rows), state, rows // size, lambda s: s.error <= 1
        )
    errors: list[float] = []
    while not traced and len(errors) < passes and (not errors or (errors[-1] > 1 and promising(errors))):
        if state.basis.shape[-2] + size > capacity:
            state = _restart(state, max(count, capacity // 3))
        state = _advance(state, times, count, capacity)
        errors.append(float(state.error))
    return Eigenpairs(
        xp.astype(state.values[..., :count], like.dtype), _ritz_vectors(state, count)
    ), state.error <= 1

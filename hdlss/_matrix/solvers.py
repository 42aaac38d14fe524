"""Find the centred matrix's eigenpairs, from the cheapest side."""

import itertools
import math
from contextlib import nullcontext
from typing import TYPE_CHECKING

from hdlss_backends import Array, threads

from .._errors import TooLargeError
from .._linalg import krylov, spectrum
from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import squared_norms, unit_rows, zero_unless
from .._passes import faults

if TYPE_CHECKING:
    from .centred import CentredMatrix

# Costs are times for each entry of the data. A Gram product of n samples costs n.
_CENTRING_COST, _READING_COST, _VECTOR_COST, _EIGH_COST = 40, 48, 4, 5
# Krylov iteration is tried when the Gram path costs this many of its passes. It needs about four.
_WORTH_TRYING = 15
# This share of that cost is spent whatever the errors do, which bounds what a spectrum with no gap wastes.
_PATIENCE = 0.2
_MOST_PASSES = 1000
_MOST_ENTRIES = 10**12


def _noted(data: "CentredMatrix", matrix: Array, features: Array | None) -> Array:
    """Keep the sum of the squared eigenvalues, which tells a spike from correlated noise."""
    backend = data.backend
    if backend.readable(matrix):
        wide = data.xp.astype(backend.stop_gradient(matrix), backend.widest_float(matrix), copy=False)
        data.cache["squares", features is None] = data.xp.sum(backend.column_squares(wide), axis=-1), True
    return matrix


def _note_sample(data: "CentredMatrix", vectors: Array, images: Array, features: Array | None) -> None:
    """The same, estimated from the images of random unit vectors."""
    xp, widest = data.xp, data.backend.widest_float(images)
    vectors, images = (xp.astype(data.backend.stop_gradient(rows), widest) for rows in (vectors, images))
    spread = squared_norms(images - xp.sum(images * vectors, axis=-1, keepdims=True) * vectors)
    total = data.variance_of(features)
    squares = data.n_samples * xp.mean(spread, axis=-2) + xp.astype(total, widest) ** 2 / data.n_samples
    data.cache["squares", features is None] = squares, False


def all_eigenvalues(data: "CentredMatrix") -> Array:
    matrix = data.covariance() if data.is_tall else data.gram() / data.degrees
    values = spectrum.eigenvalues(_noted(data, matrix, None))[..., : data.max_rank]
    return zero_unless(values > spectrum.rounding_level(values), values)


def leading_pairs(data: "CentredMatrix", count: int, features: Array | None) -> Eigenpairs:
    columns = None if features is None or data.base.is_pairwise else data.support(features)
    if columns is not None and count <= len(columns) < data.n_samples:
        few = data.model.forward(data.base.columns(features, columns))
        values, directions = spectrum.eigenpairs(_noted(data, few @ few.mT / data.degrees, features), count)
        return Eigenpairs(values, unit_rows(directions @ few))
    pairs = _by_krylov(data, count, features)
    return _directly(data, count, features) if pairs is None else pairs


def _directly(data: "CentredMatrix", count: int, features: Array | None) -> Eigenpairs:
    if not data.is_tall:
        return spectrum.eigenpairs(_noted(data, data.gram(features) / data.degrees, features), count)
    covariance = data.covariance()
    if features is not None:
        covariance = zero_unless(features[..., None, :] & features[..., :, None], covariance)
    values, directions = spectrum.eigenpairs(_noted(data, covariance, features), count)
    return Eigenpairs(values, unit_rows(data.project(directions)))


def _passes_per_gram(data: "CentredMatrix", count: int) -> float:
    """How many passes of the iteration cost as much as forming and decomposing the smaller square matrix."""
    side, length = sorted((data.n_samples, data.n_features))
    storage = data.storage
    one_pass = storage.reading_cost + storage.product_cost * (
        _READING_COST + _VECTOR_COST * krylov.block_size(count)
    )
    return (
        storage.reading_cost + _CENTRING_COST + storage.gram_cost * side + _EIGH_COST * side**2 / length
    ) / one_pass


def _by_krylov(data: "CentredMatrix", count: int, features: Array | None) -> Eigenpairs | None:
    """None if the direct path is the better one, or is needed after all."""
    backend, like, solver = data.backend, data.storage.like, data.options["solver"]
    possible = data.n_samples >= 4 * krylov.block_size(count) and data.base.missing != "pairwise"
    if (
        solver == "gram"
        or not possible
        or data.base.wants_gram
        or not backend.iterates_without_gradient(like)
    ):
        return None
    if data.base.has_gram or "covariance" in data.cache or data.needs_spectrum:
        return None
    ratio = _passes_per_gram(data, count)
    if solver == "auto" and ratio < _WORTH_TRYING:
        return None
    side = min(data.n_samples, data.n_features)
    can_fall_back = faults.can_hold_square(data.storage, side)
    hopeless = math.prod(data.storage.shape) * data.storage.product_cost > _MOST_ENTRIES
    if solver == "auto" and not can_fall_back and hopeless:
        return None  # refused there at once, where an iteration might take days to fail
    if solver == "auto" and can_fall_back and data.options["calibrate"]:
        return None  # the refits share one Gram matrix

    def promising(errors: list[float]) -> bool:
        if solver == "krylov" or not can_fall_back or len(errors) < max(3, _PATIENCE * ratio):
            return True
        # Convergence speeds up, so the last rate overstates what remains.
        gain = math.log(errors[-2] / errors[-1])
        return gain > 0 and 0.7 * math.log(errors[-1]) / gain < ratio - len(errors)

    calls = itertools.count()

    def times(vectors: Array) -> Array:
        images = (
            data.model.forward(data.base.gram_times(data.model.adjoint(vectors), features)) / data.degrees
        )
        if backend.readable(images) and next(calls) == 0:  # the first block is random
            _note_sample(data, vectors, images, features)
        return images

    with threads.for_data(data.storage.shape, thin=True) if backend.on_cpu(like) else nullcontext():
        vector = data.xp.broadcast_to(data.unit, (*data.batch, data.n_samples))
        passes = _MOST_PASSES if backend.readable(vector) or solver == "krylov" else int(ratio / 2)
        pairs, converged = krylov.leading_pairs(times, count, vector, passes, promising)
    if not backend.readable(converged):
        return _traced(data, count, features, pairs, converged)
    if not converged and not can_fall_back:
        raise TooLargeError(
            f"The {count} leading components did not converge in {_MOST_PASSES} passes, and the {side:,} x "
            f"{side:,} matrix that would give them directly does not fit in memory. Ask for fewer "
            "components."
        )
    return pairs if converged else None


def _traced(
    data: "CentredMatrix", count: int, features: Array | None, pairs: Eigenpairs, converged: Array
) -> Eigenpairs:
    """The direct path is traced twice, as the fallback and for the gradient, and runs only if needed."""
    backend = data.backend

    def directly() -> Eigenpairs:
        return _directly(data.detached(), count, features)

    values, vectors = map(backend.stop_gradient, backend.choose(converged, lambda: pairs, directly))
    direct = directly()
    aligned = backend.stop_gradient(vectors @ direct.vectors.mT) @ direct.vectors
    return Eigenpairs(values + backend.gradient_only(direct.values), vectors + backend.gradient_only(aligned))

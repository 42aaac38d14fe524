"""Which components are ancestry: those that one half of the genome finds, and the other half confirms.

Linkage that is too weak to be clumped still lifts eigenvalues above the edge of white noise. But it is local,
so what it makes in one half is a random direction to the other.
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._linalg import krylov, spectrum
from .._linalg.vectors import demean, trace
from .._matrix import CentredMatrix
from .._sources.genotypes.places import Places

_STRETCHES = 20
LEAST_CONFIRMATION = 3.0  # in standard deviations
_SOLVED_WHOLE = 512  # people
# After these, a vector that stands out has converged, and the others are among the noise's leading ones.
_KRYLOV_STEPS = 16


def leading_vectors(gram: Array, count: int) -> Array:
    """Return a Gram matrix's leading eigenvectors (count, n), as well as a search needs them."""
    if gram.shape[-1] <= max(_SOLVED_WHOLE, 8 * krylov.block_size(count)):
        return spectrum.eigenpairs(gram, count).vectors
    pairs, _ = krylov.leading_pairs(
        lambda rows: rows @ gram, count, gram[0, :], _KRYLOV_STEPS, lambda _: True
    )
    return pairs.vectors


class Halves(NamedTuple):
    """A panel's markers, dealt to two halves of the genome."""

    data: CentredMatrix
    is_first: np.ndarray  # (d,)
    first_gram: Array  # (n, n), in the working unit of `data`. The second half has the rest of its matrix.

    def without(self, marked: np.ndarray) -> "Halves":
        """Return the same less some markers. Only those are read."""
        first_gram = self.first_gram
        if np.any(marked & self.is_first):
            first_gram = first_gram - self.data.residuals.partial_gram(marked & self.is_first)
        left = self.data.on_features(~marked)
        return Halves(left, self.is_first[~marked], first_gram * (self.data.unit / left.unit) ** 2)


def halves_of(data: CentredMatrix, places: Places) -> Halves:
    """Cut the genome into stretches of equally many markers, and deal them out in turn."""
    order = np.concatenate([columns for _, columns, _ in places.by_chromosome()])
    stretch_of_each = np.argsort(order) * _STRETCHES // len(order)
    is_first = stretch_of_each % 2 == 0
    return Halves(data, is_first, data.residuals.split_gram(is_first))


def _standard_scores(vectors: Array, other: Array) -> np.ndarray:
    """Return how far (m,) each vector's variance in a centred Gram matrix is above a random direction's.

    Vector j is compared with those that are orthogonal to the constant and to the vectors before it.
    """
    backend = backend_of(other)
    images = to_host(vectors @ other).astype(float)
    inner = images @ to_host(vectors).astype(float).T
    total = float(to_host(trace(other))[0])
    total_squares = to_host(backend.column_squares(other)).sum(dtype=float)

    scores = np.zeros(len(inner))
    for j in range(len(inner)):
        # These are the trace and the sum of squares of the matrix with the earlier vectors projected out.
        dimension = other.shape[-1] - 1 - j
        mean = (total - np.trace(inner[:j, :j])) / dimension
        squares = total_squares - 2 * np.sum(images[:j] ** 2) + np.sum(inner[:j, :j] ** 2)
        variance = 2 * (squares / dimension - mean**2) / (dimension + 2)
        scores[j] = (inner[j, j] - mean) / np.sqrt(variance) if variance > 0 else 0.0  # (G2)
    return scores


def _at_one_call_rate(data: CentredMatrix, gram: Array) -> Array:
    """Divide each person by the root of their call rate.

    Both halves would confirm that some have more noise.
    """
    rates = data.residuals.moments.sample_shares
    if rates is None:
        return gram
    return demean(demean(gram * (rates[:, None] * rates) ** -0.5).mT)


def confirmation(halves: Halves, count: int) -> np.ndarray:
    """Return the z (count,) with which the halves confirm each other's components.

    Noise gives a mean of 0.
    """
    first = _at_one_call_rate(halves.data, halves.first_gram)
    second = _at_one_call_rate(halves.data, halves.data.gram() - halves.first_gram)
    by_second = _standard_scores(leading_vectors(first, count), second)
    by_first = _standard_scores(leading_vectors(second, count), first)
    return (by_first + by_second) / 2


def leading_count(confirmations: np.ndarray) -> int:
    """Return how many components are confirmed before the first that is not."""
    return int(np.argmin(np.r_[confirmations > LEAST_CONFIRMATION, False]))

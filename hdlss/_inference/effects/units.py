"""The independent units of a study, which are its samples or its subjects, and the algebra that they need.

Let S be the n x n matrix that is 1 where two samples belong to one unit, and 0 elsewhere. A matrix's *own
part* is its entrywise product with S. In a Gram matrix, that is the part which carries the units' own noise.
"""

import numpy as np

from hdlss_backends import Array, backend_of

from ..._conditions import happens
from ..._linalg.projectors import Remover
from ..._linalg.spectrum import inverse_root, pseudo_inverse
from ..._linalg.vectors import diagonal, identity

_LOW_LEVERAGE = 0.4  # The system of `hollow` then has no eigenvalue below a fifth.


class Samples:
    """Each sample is a unit. Own parts are diagonal, and are kept as columns (..., n, 1)."""

    noun = "samples"

    def __init__(self, n_samples: int) -> None:
        self.count = n_samples
        self.codes = np.arange(n_samples)  # each sample's unit
        self.n_pairs_apart = n_samples * (n_samples - 1)  # ordered pairs of samples in different units

    def own_identity(self, like: Array) -> Array:
        """Return the identity as an own part, in the type of the n x n matrix `like`."""
        return backend_of(like).xp.ones_like(like[..., :1])

    def own_part(self, matrix: Array) -> Array:
        return diagonal(matrix)[..., None]

    def own_product(self, first: Array, second: Array) -> Array:
        """Return the own part of `first @ second.mT`, for two matrices (..., n, k)."""
        return backend_of(first).xp.sum(first * second, axis=-1, keepdims=True)

    def times(self, own: Array, matrix: Array) -> Array:
        """Return the matrix product of an own part with a matrix (..., n, k)."""
        return own * matrix

    def inverse_root(self, own: Array) -> Array:
        return own**-0.5

    def hollow(self, matrix: Array, projector: Remover) -> Array:
        """Return the matrix less P Y P, where P is the projector and the own part Y clears the matrix's."""
        return projector.hollow(matrix)

    def summed(self, matrix: Array) -> Array:
        """Return the sums (..., count, count) of a matrix's entries over each pair of units."""
        return matrix

    def sandwich(self, own: Array, matrix: Array) -> Array:
        """Return G A G, for a symmetric own part G and a symmetric matrix A."""
        return self.times(own, self.times(own, matrix).mT)


class Subjects(Samples):
    """Each subject is a unit. Own parts are whole matrices (..., n, n), with zeros between subjects."""

    noun = "subjects"

    def __init__(self, codes: np.ndarray) -> None:
        self.count = int(codes.max()) + 1
        self.codes = codes
        self.together = codes[:, None] == codes  # S
        self.n_pairs_apart = int(np.sum(~self.together))
        self.pairs = np.nonzero(np.triu(self.together))

    def indicator(self, like: Array) -> Array:
        """Return S, in the type and on the device of `like`."""
        return backend_of(like).asarray(self.together.astype(float), like, like.dtype)

    def own_identity(self, like: Array) -> Array:
        return identity(len(self.codes), like)

    def own_part(self, matrix: Array) -> Array:
        return matrix * self.indicator(matrix)

    def own_product(self, first: Array, second: Array) -> Array:
        return self.own_part(first @ second.mT)

    def times(self, own: Array, matrix: Array) -> Array:
        return own @ matrix

    def inverse_root(self, own: Array) -> Array:
        return inverse_root(own, margin=1e3)

    def hollow(self, matrix: Array, projector: Remover) -> Array:
        """Solve for Y in own_part(P Y P) = own_part(matrix), by least squares, and subtract P Y P."""
        backend = backend_of(matrix)
        take = backend.take_columns
        first, second = self.pairs

        # Y has an unknown for each pair of samples within a subject. With these lengths the unknowns are
        # coordinates in an orthonormal basis of the symmetric matrices, so the system is symmetric too.
        lengths = backend.asarray(np.where(first == second, 0.5**0.5, 1.0), matrix, matrix.dtype)
        of_first = take(projector.matrix, first).mT
        of_second = take(projector.matrix, second).mT
        straight = take(of_first, first) * take(of_second, second)
        crossed = take(of_first, second) * take(of_second, first)
        system = (straight + crossed) * lengths * lengths[:, None]

        flat = backend.xp.reshape(matrix, (*matrix.shape[:-2], -1))
        entries = take(flat, first * len(self.codes) + second) * lengths
        leverages = self.indicator(matrix) @ (1 - diagonal(projector.matrix))[..., None]  # of each subject
        if not backend.readable(system) or happens(leverages > _LOW_LEVERAGE):
            unknowns = entries[..., None, :] @ pseudo_inverse(system, margin=30)
        elif system.ndim == 2:  # One factorisation serves a whole stack.
            columns = backend.xp.reshape(entries, (-1, len(first))).mT
            unknowns = backend.xp.reshape(
                backend.linalg("solve", system, columns).mT, entries[..., None, :].shape
            )
        else:
            unknowns = entries[..., None, :] @ backend.linalg("inv", system)
        half_of_correction = of_first.mT * (unknowns * lengths) @ of_second
        return matrix - half_of_correction - half_of_correction.mT

    def summed(self, matrix: Array) -> Array:
        indicators = (self.codes[:, None] == np.arange(self.count)).astype(float)
        members = backend_of(matrix).asarray(indicators, matrix, matrix.dtype)
        return members.mT @ matrix @ members

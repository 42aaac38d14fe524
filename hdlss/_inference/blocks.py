"""The n x n steps of a MANOVA whose samples are independent only between blocks."""

import numpy as np

from hdlss_backends import Array, backend_of

from .._linalg.spectrum import hollow, matrix_root, pseudo_inverse
from .._linalg.vectors import diagonal
from .groups import contrast_weights


class Singles:
    """Every sample is a block of its own."""

    def hollow(self, matrix: Array, projector: Array) -> Array:
        return hollow(matrix, projector)

    def terms(self, contrast: Array, products: Array, remove: Array) -> Array:
        """W, whose form s' W s over signs s has the statistic's null distribution."""
        spread = backend_of(remove).xp.sqrt(diagonal(remove))
        return contrast * hollow(products, remove) / (spread[..., :, None] * spread[..., None, :])


class Blocks(Singles):
    def __init__(self, codes: np.ndarray) -> None:
        self.codes, self.count = codes, int(codes.max()) + 1
        self.together = codes[:, None] == codes
        self.pairs = np.nonzero(np.triu(self.together))

    def rotation(self) -> np.ndarray:
        """To each block's scaled sum and its contrasts, which have noise levels of their own."""
        rotation = np.zeros(self.together.shape)
        for code in range(self.count):
            rows = np.flatnonzero(self.codes == code)
            ones = np.ones(len(rows))
            rotation[np.ix_(rows, rows)] = np.r_[ones[None] / np.sqrt(len(rows)), contrast_weights(ones)]
        return rotation

    def hollow(self, matrix: Array, projector: Array) -> Array:
        """The matrix less P Y P, with Y inside the blocks and chosen by least squares to clear them."""
        backend, (first, second), size = backend_of(matrix), self.pairs, len(self.codes)
        xp, take = backend.xp, backend.take_columns
        # In an orthonormal basis of the symmetric matrices, so that the system is symmetric too.
        lengths = backend.asarray(np.where(first == second, 0.5**0.5, 1.0), matrix, matrix.dtype)
        of_first, of_second = take(projector, first).mT, take(projector, second).mT
        system = take(of_first, first) * take(of_second, second) + take(of_first, second) * take(
            of_second, first
        )
        entries = take(xp.reshape(matrix, (*matrix.shape[:-2], -1)), first * size + second) * lengths
        inverse = pseudo_inverse(system * lengths * lengths[:, None], margin=30)
        half = of_first.mT * (entries[..., None, :] @ inverse * lengths) @ of_second
        return matrix - half - half.mT

    def terms(self, contrast: Array, products: Array, remove: Array) -> Array:
        backend = backend_of(remove)
        together, members = (
            backend.asarray(mask.astype(float), remove, remove.dtype)
            for mask in (self.together, self.codes[:, None] == np.arange(self.count))
        )
        restore = matrix_root(pseudo_inverse(remove * together, margin=1e3))
        return members.mT @ (contrast * (restore @ self.hollow(products, remove) @ restore)) @ members

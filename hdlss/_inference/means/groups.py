"""Group labels: their checks, and the arrays that the statistics need for any assignment of them."""

import math
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of

from ..._labels.lookup import encode, one_column
from ..._linalg.vectors import as_indices, positions
from ..._matrix import DataMatrix


def contrast_weights(sizes: np.ndarray) -> np.ndarray:
    """Weights (k - 1, k) for a sample of each group. Over the samples they give Wang and Xu's JC."""
    weights = np.zeros((len(sizes) - 1, len(sizes)))
    for row, earlier in enumerate(np.cumsum(sizes)[:-1]):
        weights[row, : row + 1] = 1 / earlier
        weights[row, row + 1] = -1 / sizes[row + 1]
        weights[row] /= math.sqrt(1 / earlier + 1 / sizes[row + 1])
    return weights


def members(assignments: Array, n_groups: int, like: Array) -> Array:
    """Indicators (k, P, n) of each group, for assignments (P, n)."""
    xp = backend_of(like).xp
    return xp.astype(
        assignments == positions(n_groups, assignments, assignments.dtype)[:, None, None], like.dtype
    )


class Groups:
    """The observed labels. An assignment is a row of group numbers, one for each sample."""

    def __init__(
        self, data: DataMatrix, labels: Any, test: str, smallest: int, only_two: bool = False
    ) -> None:
        roll = data.cohort.roll
        self.codes, self.names = encode(one_column(labels, roll, "groups"), roll, "groups")
        self.sizes = tuple(np.bincount(self.codes).tolist())
        self.count = len(self.sizes)
        if self.count < 2:
            raise ValueError(f"groups has only one group, {self.names[0]!r}; {test} compares at least two.")
        if only_two and self.count > 2:
            raise ValueError(
                f"{test} compares two groups, but groups has {self.count}. Use lfd_test, "
                "schott_test or cai_xia_test."
            )
        if min(self.sizes) < smallest:
            name = self.names[int(np.argmin(self.sizes))]
            raise ValueError(
                f"Group {name!r} is too small: {test} needs {smallest} samples in each, "
                f"not {min(self.sizes)}."
            )
        self.data = data
        self._weights = data.cohort.asarray(contrast_weights(np.array(self.sizes)))

    def observed(self) -> Array:
        return self.data.backend.asarray(self.codes[None], self.data.like)

    def contrasts(self, assignments: Array) -> Array:
        """Orthonormal group contrasts (k - 1, P, n)."""
        xp = self.data.xp
        flat = xp.take(self._weights, as_indices(xp.reshape(assignments, (-1,))), axis=1)
        return xp.reshape(flat, (self.count - 1, *assignments.shape))

    def within_basis(self) -> Array:
        """Orthonormal contrasts (n - k, n) within the observed groups: Wang and Xu's J-tilde."""
        basis = []
        for group, size in enumerate(self.sizes):
            rows = np.zeros((size - 1, len(self.codes)))
            rows[:, self.codes == group] = contrast_weights(np.ones(size))
            basis.append(rows)
        return self.data.cohort.asarray(np.concatenate(basis))


def times(vectors: Array, matrix: Array) -> Array:
    """Vectors (k, P, n) times a matrix (..., n, r), as one large product: (..., k, P, r)."""
    xp = backend_of(matrix).xp
    product = xp.reshape(vectors, (-1, vectors.shape[-1])) @ matrix
    return xp.reshape(product, (*matrix.shape[:-2], *vectors.shape[:-1], matrix.shape[-1]))


def inner_products(first: Array, second: Array) -> Array:
    """For two sets of vectors (..., k, P, n), the matrices (..., P, k, k) of their inner products."""
    xp = backend_of(first).xp
    return xp.moveaxis(xp.vecdot(first[..., :, None, :, :], second[..., None, :, :, :]), -1, -3)

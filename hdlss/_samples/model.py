"""The model of the samples: what is removed from every feature, and how much each sample counts.

With Z the design and w the roots of the weights, the methods see R w X, where R = I - proj(w Z). No n x n
matrix is formed: R is applied through Z and the estimator (Z' w w Z)^-1 Z' w w.
"""

from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of

from .._labels.designs import orthonormalizer, outside_span
from .._linalg.vectors import demean

Rows = tuple[int, ...]


def _restrict(basis: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A basis for all the samples that is orthonormal on these, and the samples that it cannot describe."""
    centred = basis - basis[list(rows)].mean(axis=0)
    rotation = orthonormalizer(centred[list(rows)])
    return centred @ rotation, outside_span(centred, rotation)


class SampleModel:
    """`basis` (n, r) and `weights` (..., n) cover all the samples, of which `rows` chooses some."""

    def __init__(
        self,
        n_all: int,
        like: Array,
        dtype: Any,
        basis: np.ndarray | None = None,
        weights: Array | None = None,
        rows: Rows | None = None,
    ) -> None:
        self.backend = backend = backend_of(like)
        xp, widest = backend.xp, backend.widest_float(like)
        self.n_all, self.like, self.dtype, self.rows = n_all, like, dtype, rows
        self.basis = basis if basis is not None and basis.shape[1] else None
        self.weights = weights
        self.n_samples = n_all if rows is None else len(rows)
        self.n_terms = 1 if self.basis is None else 1 + self.basis.shape[1]
        self.degrees = self.n_samples - self.n_terms
        self.is_plain = self.basis is None and weights is None
        design = xp.ones((1, n_all), dtype=dtype if self.is_plain else widest, device=backend.device(like))
        if self.basis is not None:
            design = xp.concat([design, backend.asarray(self.basis.T, like, widest)], axis=0)
        self.design_of_all = xp.astype(design, dtype, copy=False)  # (q, n_all)
        design = self.choose(design)
        self.root: Array | None = None  # (..., 1, n), scaled so that tr(w R w) is the degrees of freedom
        estimator = design / self.n_samples  # the basis is orthonormal
        if weights is not None:
            precision = xp.astype(self.choose(weights), widest)[..., None, :]
            precision = precision / xp.max(precision, axis=-1, keepdims=True)
            estimator = backend.linalg("inv", design * precision @ design.mT) @ (design * precision)
            free = 1 - xp.sum(design * estimator, axis=-2, keepdims=True)
            self.root = xp.astype(
                xp.sqrt(precision * self.degrees / xp.sum(precision * free, axis=-1, keepdims=True)), dtype
            )
        self.design, self.estimator = (
            xp.astype(design, dtype, copy=False),
            xp.astype(estimator, dtype, copy=False),
        )  # (q, n), (..., q, n)

    def changed(self, **changes: Any) -> "SampleModel":
        present = {"dtype": self.dtype, "basis": self.basis, "weights": self.weights, "rows": self.rows}
        return SampleModel(self.n_all, self.like, **{**present, **changes})

    def subset(self, rows: Rows) -> "SampleModel":
        """The same model fitted to some of its samples."""
        rows = rows if self.rows is None else tuple(self.rows[row] for row in rows)
        return self.changed(basis=None if self.basis is None else _restrict(self.basis, rows)[0], rows=rows)

    def predictable(self, rows: Rows, others: Rows) -> Rows:
        """Those of `others` whose covariates' effect the samples in `rows` determine."""
        if self.basis is None:
            return others
        outside = _restrict(self.basis, rows)[1]
        return tuple(row for row in others if not outside[row])

    def choose(self, vectors: Array) -> Array:
        return vectors if self.rows is None else self.backend.take_columns(vectors, self.rows)

    def spread(self, vectors: Array) -> Array:
        """The inverse of `choose`, with zeros for the other samples."""
        return vectors if self.rows is None else with_zeros(vectors, self.rows, self.n_all)

    def weigh(self, vectors: Array) -> Array:
        return vectors if self.root is None else vectors * self.root

    def unweigh(self, vectors: Array) -> Array:
        return vectors if self.root is None else vectors / self.root

    def residuals(self, vectors: Array) -> Array:
        """Of the regression, with no weights applied to them."""
        return demean(vectors) if self.is_plain else vectors - vectors @ self.estimator.mT @ self.design

    def residuals_of_all(self, vectors: Array) -> Array:
        """Also for the samples outside `rows`, as for new samples."""
        return vectors - self.choose(vectors) @ self.estimator.mT @ self.design_of_all

    def forward(self, vectors: Array) -> Array:
        """R w, from vectors over all the samples."""
        return self.weigh(self.residuals(self.choose(vectors)))

    def adjoint(self, vectors: Array) -> Array:
        """w R, to vectors over all the samples."""
        vectors = self.weigh(vectors)
        return self.spread(
            demean(vectors) if self.is_plain else vectors - vectors @ self.design.mT @ self.estimator
        )

    def remove(self, vectors: Array) -> Array:
        """R."""
        return self.weigh(self.residuals(self.unweigh(vectors)))

    def sandwich(self, gram: Array) -> Array:
        return self.forward(self.forward(gram).mT)

    @property
    def freedom(self) -> Array:
        """The diagonal of R, (..., n): one less each sample's leverage."""
        return 1 - self.backend.xp.sum(self.design * self.estimator, axis=-2)


def with_zeros(vectors: Array, rows: Rows, length: int) -> Array:
    """Vectors of this length, with these entries at `rows`."""
    backend, place = backend_of(vectors), {row: index for index, row in enumerate(rows)}
    padded = backend.xp.concat([vectors, backend.xp.zeros_like(vectors[..., :1])], axis=-1)
    return backend.take_columns(padded, tuple(place.get(row, len(rows)) for row in range(length)))

"""The model of the samples: what is removed from every feature, and how much each sample counts.

With Z the design and w the roots of the weights, the methods see R w X, where R = I - proj(w Z). No n x n
matrix is formed: R is applied through Z and the estimator (Z' w w Z)^-1 Z' w w.
"""

from typing import Any

import numpy as np

from hdlss_backends import Array, DType, backend_of

from .._host import fetch
from .._labels.designs import orthonormalizer, outside_span
from .._linalg.vectors import demean, identity

Rows = tuple[int, ...]


def _restrict(basis: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A basis for all the samples that is orthonormal on these, and the samples that it cannot describe."""
    centred = basis - basis[list(rows)].mean(axis=0)
    rotation = orthonormalizer(centred[list(rows)])
    return centred @ rotation, outside_span(centred, rotation)


class SampleModel:
    """`basis` (n, r) and `weights` (..., n) cover all the samples, of which `rows` chooses some.

    A model without an intercept keeps its place in the design, as a row of zeros. So every fitted mean is
    zero, and no array changes its shape.
    """

    def __init__(
        self,
        n_all: int,
        like: Array,
        dtype: DType,
        basis: np.ndarray | None = None,
        weights: Array | None = None,
        rows: Rows | None = None,
        has_intercept: bool = True,
    ) -> None:
        self.backend = backend_of(like)
        self.n_all = n_all
        self.like = like
        self.dtype = dtype
        self.basis = basis if basis is not None and basis.shape[1] else None
        self.weights = weights
        self.rows = rows
        self.has_intercept = has_intercept

        self.n_samples = n_all if rows is None else len(rows)
        self.n_terms = 1 if self.basis is None else 1 + self.basis.shape[1]  # q, with the intercept
        self.degrees = self.n_samples - self.n_terms + (0 if has_intercept else 1)
        self.is_plain = has_intercept and self.basis is None and weights is None

        # The small arrays are prepared in the widest type, and only then rounded to the working one.
        xp = self.backend.xp
        widest = dtype if self.is_plain else self.backend.widest_float(like)
        design_of_all = xp.ones((1, n_all), dtype=widest, device=self.backend.device(like))
        if not has_intercept:
            design_of_all = xp.zeros_like(design_of_all)
        if self.basis is not None:
            covariates = self.backend.asarray(self.basis.T, like, widest)
            design_of_all = xp.concat([design_of_all, covariates], axis=0)
        design = self.choose(design_of_all)
        self.design_of_all = xp.astype(design_of_all, dtype, copy=False)  # (q, n_all)
        self.design = xp.astype(design, dtype, copy=False)  # Z', (q, n)

        self.root: Array | None = None  # w, (..., 1, n)
        if weights is None:
            estimator = design / self.n_samples  # The columns of Z are orthogonal, with mean square one.
        else:
            estimator, root = self._weighted(design, xp.astype(self.choose(weights), widest))
            self.root = xp.astype(root, dtype)
        self.estimator = xp.astype(estimator, dtype, copy=False)  # (..., q, n)

    def _weighted(self, design: Array, weights: Array) -> tuple[Array, Array]:
        """Return the estimator, and the weights' roots scaled so that tr(w R w) is the degrees of freedom."""
        xp = self.backend.xp
        precision = weights[..., None, :] / xp.max(weights, axis=-1, keepdims=True)[..., None]
        weighted_design = design * precision
        normal = weighted_design @ design.mT
        if not self.has_intercept:  # A one in the empty corner makes the matrix invertible.
            corner = identity(self.n_terms, normal)[:1, :]
            normal = normal + corner.mT @ corner
        estimator = self.backend.linalg("inv", normal) @ weighted_design
        freedom = 1 - xp.sum(design * estimator, axis=-2, keepdims=True)
        scale = self.degrees / xp.sum(precision * freedom, axis=-1, keepdims=True)
        return estimator, xp.sqrt(precision * scale)

    def changed(self, **changes: Any) -> "SampleModel":
        """Return the model with some of its constructor's arguments replaced."""
        arguments = ("like", "dtype", "basis", "weights", "rows", "has_intercept")
        present = {name: getattr(self, name) for name in arguments}
        return SampleModel(self.n_all, **{**present, **changes})

    def on_host(self, like: np.ndarray) -> "SampleModel":
        """Return the model on the host, in the type of an array that has been fetched."""
        return self.changed(like=like, dtype=like.dtype, weights=fetch(self.weights)[0])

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
        """Return the entries of vectors over all the samples that belong to `rows`."""
        return vectors if self.rows is None else self.backend.take_columns(vectors, self.rows)

    def spread(self, vectors: Array) -> Array:
        """Undo `choose`, with zeros for the other samples."""
        return vectors if self.rows is None else with_zeros(vectors, self.rows, self.n_all)

    def weigh(self, vectors: Array) -> Array:
        """Return vectors (..., m, n) times the roots of the weights."""
        return vectors if self.root is None else vectors * self.root

    def unweigh(self, vectors: Array) -> Array:
        return vectors if self.root is None else vectors / self.root

    def residuals(self, vectors: Array) -> Array:
        """Return the residuals of vectors (..., m, n) under the weighted regression, in their own units."""
        return demean(vectors) if self.is_plain else vectors - vectors @ self.estimator.mT @ self.design

    def residuals_of_all(self, vectors: Array) -> Array:
        """Return the residuals of all the samples under the regression on those in `rows`."""
        return vectors - self.choose(vectors) @ self.estimator.mT @ self.design_of_all

    def forward(self, vectors: Array) -> Array:
        """Apply R w to unweighted vectors over all the samples."""
        if self.is_plain and self.rows is None:
            return demean(vectors)
        return self.weigh(self.residuals(self.choose(vectors)))

    def adjoint(self, vectors: Array) -> Array:
        """Apply w R, the transpose of `forward`. The result is over all the samples."""
        if self.is_plain and self.rows is None:
            return demean(vectors)
        vectors = self.weigh(vectors)
        return self.spread(
            demean(vectors) if self.is_plain else vectors - vectors @ self.design.mT @ self.estimator
        )

    def remove(self, vectors: Array) -> Array:
        """Apply R, which takes the design out of weighted vectors."""
        return self.weigh(self.residuals(self.unweigh(vectors)))

    def sandwich(self, gram: Array) -> Array:
        """Return R w K w R, for the unweighted Gram matrix K of all the samples."""
        return self.forward(self.forward(gram).mT)

    @property
    def freedom(self) -> Array:
        """The diagonal of R, (..., n): one less each sample's leverage."""
        return 1 - self.backend.xp.sum(self.design * self.estimator, axis=-2)


def with_zeros(vectors: Array, rows: Rows, length: int) -> Array:
    """Vectors of this length, with these entries at `rows`."""
    backend = backend_of(vectors)
    place = {row: index for index, row in enumerate(rows)}
    padded = backend.xp.concat([vectors, backend.xp.zeros_like(vectors[..., :1])], axis=-1)
    return backend.take_columns(padded, tuple(place.get(row, len(rows)) for row in range(length)))

"""Each sample's noise level: what the other samples cannot predict of it."""

from typing import NamedTuple

from hdlss_backends import Array, backend_of

from .._linalg import spectrum
from .._linalg.vectors import identity, median
from .model import SampleModel

_ROUNDS = 8  # the levels then change by less than their own sampling error
_RIDGE = 0.1  # of the median eigenvalue: it keeps a few tiny eigenvalues from taking over the inverse
# Below this, a sample has leverage one, and nothing can be said of its noise.
LEAST_FREEDOM = 1e-4
# For tests, which must not cap the weights: with a cap, they take quiet groups for effects.
LEAST_LEVEL = 1e-4


class NoiseGram(NamedTuple):
    """An unweighted Gram matrix, ready for `fit_noise`."""

    matrix: Array  # (..., n, n), in the widest type, with no negative eigenvalue
    values: Array  # (..., rank): its eigenvalues, as many as the shape of the data allows
    ridge: Array  # (..., 1)


def noise_gram(gram: Array, rank: int, definite: bool = True) -> NoiseGram:
    """A pairwise matrix is not `definite`, and loses its negative eigenvalues."""
    backend = backend_of(gram)
    xp = backend.xp
    widest = backend.widest_float(gram)
    n_samples = gram.shape[-1]
    rounding = spectrum.rounding_level(xp.ones_like(gram[..., 0, :1]), n_samples)
    gram = xp.astype(gram, widest)
    if definite:
        values = spectrum.eigenvalues(gram)
    else:
        values, vectors = spectrum.eigenpairs(gram, n_samples)
        gram = vectors.mT @ (xp.clip(values, 0.0, None)[..., None] * vectors)
    values = values[..., :rank]
    resolved = values > xp.astype(rounding, widest) * values[..., :1]
    # Only data of low rank drops the rest: else the median would hang on how many the type resolves.
    return NoiseGram(gram, values, _RIDGE * median(values, resolved | resolved[..., rank // 2, None]))


class NoiseFit:
    """The Gram matrix K under the weights that some levels give. R is I - proj(w Z).

    R differs from the identity by a matrix of low rank, so applying it takes no n x n product.
    """

    def __init__(self, given: NoiseGram, design: Array, levels: Array, floor: Array | float) -> None:
        self._backend = backend = backend_of(levels)
        self._given, self.levels = given, levels  # (..., n): variances, relative to the median sample
        self.root = 1 / backend.xp.sqrt(backend.xp.where(levels > floor, levels, floor))  # w
        self._design = design * self.root[..., None, :]
        self._estimator = backend.linalg("inv", self._design @ self._design.mT) @ self._design

    def remove(self, rows: Array) -> Array:
        return rows - rows @ self._estimator.mT @ self._design

    @property
    def freedom(self) -> Array:
        """The diagonal of R."""
        return 1 - self._backend.xp.sum(self._design * self._estimator, axis=-2)

    def projector(self) -> Array:
        return identity(self.root.shape[-1], self.root) - self._design.mT @ self._estimator

    def _weighted(self) -> Array:
        return self.root[..., :, None] * self._given.matrix * self.root[..., None, :]

    def gram(self) -> Array:
        """R w K w R."""
        return self.remove(self.remove(self._weighted()).mT)

    def _ridged(self) -> Array:
        return self._weighted() + self._given.ridge[..., None] * identity(self.root.shape[-1], self.root)

    def _explained(self, solved: Array) -> Array:
        return self._backend.linalg("inv", solved @ self._design.mT) @ solved

    def precision(self) -> Array:
        """P = R (R w K w R + c I)^-1 R, as M - M w Z (Z' w M w Z)^-1 Z' w M with M = (w K w + c I)^-1."""
        inverse = self._backend.linalg("inv", self._ridged())
        solved = self._design @ inverse
        return inverse - solved.mT @ self._explained(solved)

    def precision_diagonal(self) -> Array:
        entries, solved = self._backend.inverse_diagonal(self._ridged(), self._design)
        return entries - self._backend.xp.sum(solved * self._explained(solved), axis=-2)


def fit_noise(given: NoiseGram, model: SampleModel, floor: Array | float) -> NoiseFit:
    """Estimate the levels under a model's covariates. No sample gets the weight of a level below `floor`."""
    # Noise is what varies about the mean, also where the analysis does not centre.
    about_mean = model.changed(dtype=given.matrix.dtype, weights=None, has_intercept=True)
    return fit_noise_on(given, about_mean.design, floor)


def fit_noise_on(given: NoiseGram, design: Array, floor: Array | float) -> NoiseFit:
    """Estimate the levels beside the rows of a `design` (..., q, n), by reweighting until they settle."""
    gram, _, ridge = given
    xp = backend_of(gram).xp
    fit = NoiseFit(given, design, xp.ones_like(gram[..., 0, :]), floor)
    free = fit.freedom > LEAST_FREEDOM
    for _ in range(_ROUNDS):
        # (N1) v_i = (R_ii / P_ii - c) / w_i^2, over its median.
        unpredicted = fit.freedom / xp.where(free, fit.precision_diagonal(), 1.0)
        levels = xp.clip((unpredicted - ridge) / fit.root**2, 0.0, None)
        typical = median(levels, free)
        levels = xp.where(free & (typical > 0), levels / xp.where(typical > 0, typical, 1.0), 1.0)
        fit = NoiseFit(given, design, levels, floor)
    return fit

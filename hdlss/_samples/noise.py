"""Each sample's noise level: what the other samples cannot predict of it."""

from typing import NamedTuple

from hdlss_backends import Array, backend_of

from .._linalg import spectrum
from .._linalg.vectors import diagonal, identity, median
from .model import SampleModel

_ROUNDS = 8
_RIDGE = 0.1
# Below this, a sample has leverage one, and nothing can be said of its noise.
LEAST_FREEDOM = 1e-4
# For tests, which must not cap the weights: with a cap, they take quiet groups for effects.
LEAST_LEVEL = 1e-4


class NoiseFit(NamedTuple):
    levels: Array  # (..., n): variances, relative to the median sample
    root: Array  # (..., n): the roots of the weights, w
    projector: Array  # (..., n, n): R
    gram: Array  # R w K w R
    precision: Array  # R (R w K w R + c I)^-1 R


def projector(design: Array, root: Array) -> Array:
    """I - proj(w Z), for the rows of Z'."""
    weighted = design * root[..., None, :]
    inverse = backend_of(root).linalg("inv", weighted @ weighted.mT)
    return identity(root.shape[-1], root) - weighted.mT @ inverse @ weighted


def fit_noise(
    gram: Array, model: SampleModel, floor: Array | float, definite: bool = True, levels: Array | None = None
) -> NoiseFit:
    """From the unweighted Gram matrix. No sample gets the weight of a level below `floor`.

    A pairwise matrix is not `definite`, and loses its negative eigenvalues first. Given `levels` are kept.
    """
    backend = backend_of(gram)
    xp, widest = backend.xp, backend.widest_float(gram)
    rounding = spectrum.rounding_level(xp.ones_like(gram[..., 0, :1]), model.n_samples)
    gram, design = xp.astype(gram, widest), model.changed(dtype=widest, weights=None).design
    if definite:
        values = spectrum.eigenvalues(gram)
    else:
        values, vectors = spectrum.eigenpairs(gram, model.n_samples)
        gram = vectors.mT @ (xp.clip(values, 0.0, None)[..., None] * vectors)
    values = values[..., : model.degrees]
    ridge = _RIDGE * median(values, values > xp.astype(rounding, widest) * values[..., :1])

    def weighted(levels: Array) -> NoiseFit:
        root = 1 / xp.sqrt(xp.where(levels > floor, levels, floor))
        remove = projector(design, root)
        residual = remove @ (root[..., :, None] * gram * root[..., None, :]) @ remove
        inverse = backend.linalg("inv", residual + ridge[..., None] * identity(model.n_samples, gram))
        # Outside the residuals' space the inverse is 1 / c, so this is R times it times R.
        return NoiseFit(
            levels,
            root,
            remove,
            residual,
            inverse - (identity(model.n_samples, gram) - remove) / ridge[..., None],
        )

    if levels is not None:
        return weighted(xp.astype(levels, widest) + 0 * gram[..., 0, :])
    fit = weighted(xp.ones_like(gram[..., 0, :]))
    free = diagonal(fit.projector) > LEAST_FREEDOM
    for _ in range(_ROUNDS):
        levels = (
            diagonal(fit.projector) / xp.where(free, diagonal(fit.precision), 1.0) - ridge
        ) / fit.root**2
        levels = xp.clip(levels, 0.0, None)
        typical = median(levels, free)
        fit = weighted(xp.where(free & (typical > 0), levels / xp.where(typical > 0, typical, 1.0), 1.0))
    return fit

"""The weights that the samples get in tests of single features, and in the rotation test of sets."""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array

from ...._labels.designs import orthonormalizer
from ...._linalg.projectors import residual_projector
from ...._linalg.vectors import diagonal, divide_or_zero, median, trace, zero_unless
from ...._matrix import CentredMatrix, DataMatrix, read_standardized, sample_space
from ...._matrix.levels import precise_for_noise
from ...._samples.noise import LEAST_FREEDOM
from ...._samples.shrunken_levels import ShrunkenLevels, shrunken_levels
from ...._samples.space import SampleSpace
from ..question import Effect


class SampleWeights(NamedTuple):
    root: Array  # (..., 1, n): the roots of the weights
    allowance: Array | float  # (..., 1, 1): what their estimation adds to 1 / (the degrees of freedom)
    has_gaps: bool


def standardised_residuals(data: DataMatrix, effect: Effect, with_gram: bool) -> CentredMatrix:
    """Return the residuals under the whole design, with each feature scaled to one length.

    Neither the effect nor a few features of large variance can then decide the samples' levels.
    """
    if not data.model.has_intercept:  # The effect is the intercept.
        return read_standardized(data, data.model.changed(has_intercept=True), with_gram)
    known = effect.columns if data.model.basis is None else np.c_[data.model.basis, effect.columns]
    return read_standardized(data, data.model.changed(basis=known @ orthonormalizer(known)), with_gram)


def estimate_levels(space: SampleSpace, effect: Effect) -> ShrunkenLevels:
    """Estimate the samples' noise levels from the space of `standardised_residuals`."""
    xp = space.xp
    gram = xp.astype(space.gram(), space.backend.widest_float(space.unit))
    squared_unit = xp.astype(space.unit, gram.dtype) ** 2
    # Each feature that varies adds its degrees of freedom to the trace.
    n_features = trace(gram) * squared_unit / space.degrees

    if space.observed_shares is not None:
        # A gap holds no noise, so its sample would seem quiet. It gets back what an average sample has there.
        design = space.backend.asarray(np.c_[effect.null, effect.columns], gram, gram.dtype)
        projector = residual_projector(design)
        freedom = diagonal(projector)
        absent = 1 - xp.astype(space.observed_shares, gram.dtype)
        lost = divide_or_zero(absent, zero_unless(freedom > LEAST_FREEDOM, freedom))
        gram = gram + projector * lost[..., None, :] @ projector
        n_features = squared_unit / (1 - xp.mean(absent, axis=-1, keepdims=True))
    return shrunken_levels(gram, effect.null, effect.columns, xp.round(n_features))


def _root_and_allowance(space: SampleSpace, effect: Effect) -> tuple[Array, Array]:
    found = estimate_levels(space, effect)
    root = space.xp.exp((median(found.log_levels) - found.log_levels) / 2)
    return root[..., None, :], found.allowance[..., None, :]


def weights_for(data: DataMatrix, effect: Effect, estimates: bool) -> SampleWeights:
    """Estimate the weights, or else take the given or equal ones. Either way this checks the data."""
    xp = data.xp
    residuals = standardised_residuals(data, effect, with_gram=estimates)
    if not estimates:
        ones = xp.ones_like(residuals.unit[..., None] * data.model.design[:1, :])
        return SampleWeights(data.model.weigh(ones), 0.0, residuals.has_gaps)

    root, allowance = sample_space(precise_for_noise(residuals)).apply(_root_and_allowance, effect)
    return SampleWeights(xp.astype(root, data.dtype), data.cohort.output(allowance), residuals.has_gaps)

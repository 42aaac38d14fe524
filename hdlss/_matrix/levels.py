"""Data with the digits that small eigenvalues and noise levels need, and the weights that those give."""

from .._conditions import happens
from .._linalg.spectrum import IMPRECISE
from .._linalg.vectors import diagonal, epsilon
from .._samples.levels import gram_for_noise, noise_levels, require_features_for_levels
from .centred import CentredMatrix
from .spaces import leading_space, sample_space

# A typical eigenvalue must be this many roundings of the largest, to give the levels to about 1 %.
_ROUNDINGS = 1000


def precise_for_eigenpairs(data: CentredMatrix, count: int) -> CentredMatrix:
    """Return the data, read again in float64 if the last of so many eigenvalues has few right digits."""
    backend = data.backend
    widest = backend.widest_float(data.like)
    # A loss should not wait for its device at every step.
    if (
        count == 1
        or data.dtype == widest
        or (backend.tracks_gradient(data.like) and backend.on_accelerator(data.like))
    ):
        return data
    values = leading_space(data, count).eigenpairs(count).values
    is_imprecise = values[..., -1] <= IMPRECISE * float(data.xp.finfo(data.dtype).eps) * values[..., 0]
    return data.in_type(widest) if happens(is_imprecise) else data


def precise_for_noise(data: CentredMatrix) -> CentredMatrix:
    """Return the data, to be read again in float64 if its largest eigenvalue has rounded the noise away.

    One sample in other units does that, and finding such a sample is what the levels are for.
    """
    space = sample_space(data)
    gram, values, _ = gram_for_noise(space)
    largest = values[..., 0]
    is_rounded = values[..., (space.max_rank - 1) // 2] < _ROUNDINGS * epsilon(space.unit) * largest
    if not happens(is_rounded):
        return data
    widest = data.backend.widest_float(data.like)
    if data.dtype != widest:
        return precise_for_noise(data.in_type(widest))
    # Data of low rank has no noise to lose.
    if happens(is_rounded & (space.xp.max(diagonal(gram), axis=-1) > largest / 2)):
        raise ValueError(
            "One sample is so much larger than the others that rounding hides their noise levels. Put it in "
            "their units, or give it weight 0."
        )
    return data


def with_auto_weights(data: CentredMatrix) -> CentredMatrix:
    """Return the data with less weight on the samples that are noisier than the median one."""
    require_features_for_levels(data.cohort, "weights='auto'", "Pass the weights, or leave them out.")
    data = precise_for_noise(data)
    levels = sample_space(data).apply(noise_levels)
    return data.under(data.model.changed(weights=1 / data.xp.clip(levels, 1.0, None)), "weighted")

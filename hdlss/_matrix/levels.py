"""The samples' noise levels, from a Gram matrix that has the digits to show them."""

from hdlss_backends import Array

from .._conditions import happens
from .._errors import warn
from .._linalg.vectors import diagonal, epsilon
from .._samples.noise import NoiseGram, fit_noise, noise_gram
from ..warnings import PrecisionWarning
from .centred import CentredMatrix

# With fewer features, a sample's noise level cannot be told from the size of its scores.
_FEWEST_FOR_LEVELS = 50
# A typical eigenvalue must be this many roundings of the largest, to give the levels to about 1 %.
_ROUNDINGS = 1000


def gram_for_noise(data: CentredMatrix) -> NoiseGram:
    return data.cached(
        "noise", lambda: noise_gram(data.unweighted_gram(), data.max_rank, not data.is_pairwise)
    )


def precise_for_noise(data: CentredMatrix) -> CentredMatrix:
    """The same data, read again in float64 if its largest eigenvalue has rounded the noise away.

    One sample in other units does that, and finding such a sample is what the levels are for.
    """
    gram, values, _ = gram_for_noise(data)
    rounded = values[..., (data.max_rank - 1) // 2] < _ROUNDINGS * epsilon(data.unit) * values[..., 0]
    if not happens(rounded):
        return data
    if data.dtype != gram.dtype:
        return precise_for_noise(data.in_type(gram.dtype))
    # Data of low rank has no noise to lose.
    if happens(rounded & (data.xp.max(diagonal(gram), axis=-1) > values[..., 0] / 2)):
        warn(
            PrecisionWarning,
            "One sample is so much larger than the others that rounding hides their noise levels. Put it in "
            "their units, or give it weight 0.",
        )
    return data


def noise_levels(data: CentredMatrix) -> Array:
    """Each sample's noise variance (..., n) over the median sample's, with no sample given extra weight."""
    return data.cached("levels", lambda: fit_noise(gram_for_noise(data), data.model, floor=1.0).levels)


def require_features_for_levels(data: CentredMatrix, purpose: str, fix: str) -> None:
    data.require_samples(4, purpose)
    if data.n_features < min(_FEWEST_FOR_LEVELS, data.degrees):
        raise ValueError(
            f"{purpose} needs at least {_FEWEST_FOR_LEVELS} features, or as many as there are samples, "
            f"to tell a noisy sample from a distant one; X has {data.n_features}. {fix}"
        )


def with_auto_weights(data: CentredMatrix) -> CentredMatrix:
    require_features_for_levels(data, "weights='auto'", "Pass the weights, or leave them out.")
    data = precise_for_noise(data)
    return data.under(data.model.changed(weights=1 / data.xp.clip(noise_levels(data), 1.0, None)), "weighted")

"""Scores for clustering, with each feature weighted by its spread."""

from hdlss_backends import Array

from .._decomposition.counts import choose_count
from .._decomposition.finish import decompose
from .._decomposition.results import PCAResult
from .._decomposition.steps import Axes, check_rank, sample_variances
from .._linalg import spectrum, spikes
from .._linalg.vectors import divide_or_zero, sqrt_or_zero, squared_norms, zero_unless
from .._matrix import CentredMatrix


def _decomposed(data: CentredMatrix) -> tuple[Array, Array, Array]:
    """The features' weights, and the eigenpairs of the weighted Gram matrix."""
    weights = sqrt_or_zero(data.variances)
    return weights, *spectrum.eigenpairs(data.rescaled_gram(sqrt_or_zero(weights)), data.cohort.max_rank)


def fit_spread(data: CentredMatrix, fewest: int, n_components: int | None) -> PCAResult:
    """The scores u sqrt(l - noise) of all the spikes, and directions that give them."""
    data.require_filled_gaps("method='spread'")
    if n_components is None and (data.stack or not data.cohort.readable):
        raise ValueError(
            "method='spread' counts each problem's spikes; for a stack or under tracing, pass n_components."
        )
    xp = data.xp
    whole = _decomposed(data)

    def count_spikes() -> Array:
        values = zero_unless(whole[1] > spectrum.rounding_level(whole[1]), whole[1])
        return xp.clip(spikes.tracy_widom_count(values), fewest, None)

    count = choose_count(data, n_components or "auto", data.degrees - 1, count_spikes)

    def find_axes(some: CentredMatrix) -> Axes:
        weights, every, vectors = whole if some is data else _decomposed(some)
        values = every[..., :count]
        vectors = vectors[..., :count, :]
        check_rank(some.cohort, values, "the centred data")
        signal = values - xp.sum(every[..., count:], axis=-1, keepdims=True) / (some.degrees - count)
        scores = sqrt_or_zero(signal)[..., None] * vectors
        directions = some.combine_samples(scores / values[..., None]) * weights[..., None, :]
        # One factor for all, which keeps the distances between the scores in proportion.
        factor = divide_or_zero(1.0, sqrt_or_zero(squared_norms(directions[..., :1, :])))
        shrinkage = xp.where(signal > 0, signal / values, 1.0)
        return Axes(
            sample_variances(some, scores * factor),
            directions * factor,
            scores * factor,
            {"calibration": shrinkage},
        )

    return decompose(data, "spread", find_axes, PCAResult)

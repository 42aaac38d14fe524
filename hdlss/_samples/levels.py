"""What a sample space shows of single samples: their noise levels, and their copies."""

from hdlss_backends import Array

from .._linalg.vectors import diagonal, epsilon, first_true_index, median, positions, zero_unless
from .cohort import Cohort
from .noise import LEAST_FREEDOM, LEAST_LEVEL, NoiseFit, NoiseGram, fit_noise, noise_gram
from .space import SampleSpace

# With fewer features, a sample's noise level cannot be told from the size of its scores.
_FEWEST_FOR_LEVELS = 50
# A squared distance, over the usual one from a sample to its nearest neighbour.
_DUPLICATE = 0.01


def require_features_for_levels(cohort: Cohort, purpose: str, fix: str) -> None:
    cohort.require_samples(4, purpose)
    if cohort.n_features < min(_FEWEST_FOR_LEVELS, cohort.degrees):
        raise ValueError(
            f"{purpose} needs at least {_FEWEST_FOR_LEVELS} features, or as many as there are samples, "
            f"to tell a noisy sample from a distant one; X has {cohort.n_features}. {fix}"
        )


def gram_for_noise(space: SampleSpace) -> NoiseGram:
    """Return the unweighted Gram matrix in the widest type, with its eigenvalues."""
    definite = not space.is_pairwise
    return space.memo.get("noise", lambda: noise_gram(space.unweighted_gram(), space.max_rank, definite))


def noise_levels(space: SampleSpace) -> Array:
    """Return each sample's noise variance (..., n) over the median's, with no sample given extra weight."""
    return space.memo.get("levels", lambda: fit_noise(gram_for_noise(space), space.model, floor=1.0).levels)


def first_copies(space: SampleSpace) -> Array:
    """Return, for each sample (..., n), the first earlier one that is nearly the same, or -1."""
    xp = space.xp
    gram = space.backend.stop_gradient(space.unweighted_gram())
    index = positions(space.n_samples, gram)
    sizes = diagonal(gram)[..., :, None] + diagonal(gram)[..., None, :]
    # A sample that the covariates explain whole has no residual to compare.
    is_free = space.model.changed(weights=None).freedom > LEAST_FREEDOM
    are_compared = (index[:, None] != index) & is_free[:, None] & is_free
    distances = xp.where(are_compared, xp.abs(sizes - 2 * gram), xp.inf)

    limit = 100 * epsilon(gram) * sizes
    if space.n_features >= space.n_samples:  # Among few features, neighbours are close by chance.
        # The third neighbour shows the usual distance, even if every sample has copies.
        third = xp.sort(distances, axis=-1)[..., min(2, space.n_samples - 2)]
        usual = median(third, is_free)[..., None]
        limit = xp.maximum(limit, _DUPLICATE * zero_unless(xp.isfinite(usual), usual))
    first = first_true_index((distances <= limit) & (index < index[:, None]))
    return xp.where(first < space.n_samples, first, -1)


def uncapped_noise(space: SampleSpace) -> NoiseFit:
    """Fit the levels with quiet samples gaining weight, except duplicates, which only seem to be quiet."""
    xp = space.xp
    noise = gram_for_noise(space)
    copies = first_copies(space)
    is_copied = xp.any(copies[..., :, None] == positions(space.n_samples, copies, copies.dtype), axis=-2)
    floor = xp.where(is_copied | (copies >= 0), xp.ones_like(noise.matrix[..., 0, :]), LEAST_LEVEL)
    return fit_noise(noise, space.model, floor)

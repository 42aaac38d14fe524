"""What a sample space shows of single samples: their noise levels, and their copies."""

from hdlss_backends import Array, namespace

from .._linalg.vectors import diagonal, epsilon, first_true_index, median, positions, zero_unless
from .cohort import Cohort
from .noise import LEAST_FREEDOM, LEAST_LEVEL, NoiseFit, NoiseGram, fit_noise, noise_gram
from .space import SampleSpace

# With fewer features, a sample's noise level cannot be told from the size of its scores.
_FEWEST_FOR_LEVELS = 50
# A squared distance, over the usual one from a sample to its nearest neighbour.
_DUPLICATE = 0.01


def has_features_for_levels(cohort: Cohort) -> bool:
    return cohort.n_features >= min(_FEWEST_FOR_LEVELS, cohort.degrees)


def require_features_for_levels(cohort: Cohort, purpose: str, fix: str) -> None:
    cohort.require_samples(4, purpose)
    if not has_features_for_levels(cohort):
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


def copies_in(gram: Array, is_free: Array, is_wide: bool, distances: Array | None = None) -> Array:
    """Return, for each sample (..., n), the first earlier one that is nearly the same, or -1.

    A sample that the covariates explain whole has no residual to compare, and `is_free` is false for it.
    The squared `distances` are by default those that the Gram matrix gives.
    """
    xp = namespace(gram)
    n_samples = gram.shape[-1]
    index = positions(n_samples, gram)
    sizes = diagonal(gram)[..., :, None] + diagonal(gram)[..., None, :]
    are_compared = (index[:, None] != index) & is_free[:, None] & is_free
    distances = xp.where(are_compared, xp.abs(sizes - 2 * gram if distances is None else distances), xp.inf)
    limit = 100 * epsilon(gram) * sizes
    if is_wide:  # Among few features, neighbours are close by chance.
        # The third neighbour shows the usual distance, even if every sample has copies.
        third = xp.sort(distances, axis=-1)[..., min(2, n_samples - 2)]
        usual = median(third, is_free)[..., None]
        limit = xp.maximum(limit, _DUPLICATE * zero_unless(xp.isfinite(usual), usual))
    first = first_true_index((distances <= limit) & (index < index[:, None]))
    return xp.where(first < n_samples, first, -1)


def first_copies(space: SampleSpace, distances: Array | None = None) -> Array:
    """Return what `copies_in` finds among the samples of a space."""
    gram = space.backend.stop_gradient(space.unweighted_gram())
    is_free = space.model.changed(weights=None).freedom > LEAST_FREEDOM
    return copies_in(gram, is_free, space.n_features >= space.n_samples, distances)


def uncapped_noise(space: SampleSpace) -> NoiseFit:
    """Fit the levels with quiet samples gaining weight, except duplicates, which only seem to be quiet."""
    xp = space.xp
    noise = gram_for_noise(space)
    copies = first_copies(space)
    is_copied = xp.any(copies[..., :, None] == positions(space.n_samples, copies, copies.dtype), axis=-2)
    floor = xp.where(is_copied | (copies >= 0), xp.ones_like(noise.matrix[..., 0, :]), LEAST_LEVEL)
    return fit_noise(noise, space.model, floor)

"""The warning that data cannot be told from noise."""

from hdlss_backends import Array

from .._conditions import first_true, happens, in_problem
from .._errors import has_warned, warn
from .._linalg import spikes
from .._samples.space import SampleSpace
from ..warnings import NoSignalWarning

# What the Tracy-Widom statistic is allowed for a sum of squares that is only estimated.
_SAMPLED_SLACK = 4.0


def looks_like_noise(space: SampleSpace, n_features: Array | None = None) -> Array:
    """Return whether (..., 1) noise could give the largest eigenvalue, on all features or on so many."""
    xp = space.xp
    largest, squares, is_exact = space.largest_eigenvalue()
    if n_features is None:
        n_features = xp.full_like(largest, space.n_features)
    largest, total, n_features = (
        xp.astype(part, squares.dtype) for part in (largest, space.total_variance, n_features)
    )
    slack = 0.0 if is_exact else _SAMPLED_SLACK
    return spikes.within_any_noise(largest, total, squares, n_features, space.degrees, slack)


def warn_if_noise(space: SampleSpace) -> None:
    """Warn if no spike stands out, for a method that assumes one."""
    if not space.readable or has_warned(NoSignalWarning):
        return
    share = space.largest_eigenvalue().value / space.total_variance

    # A cheap bound spares data with a clear spike the hundred operations of the test.
    is_suspect = share < spikes.most_noise_share(space.n_features, space.degrees, _SAMPLED_SLACK)
    if space.n_varying is not None:
        is_suspect = is_suspect | (space.n_varying < space.n_features / spikes.MOST_REDUNDANCY)
    if not happens(is_suspect):
        return

    noise = looks_like_noise(space)
    if space.n_varying is not None:
        noise = noise | spikes.within_white_noise(share, space.degrees, space.n_varying)
    if happens(noise):
        warn(
            NoSignalWarning,
            f"No spike stands out{in_problem(first_true(noise)[:-1])}: X looks like pure noise, and "
            "this result may describe nothing but that noise.",
        )

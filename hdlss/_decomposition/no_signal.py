"""The warning that data cannot be told from noise."""

from hdlss_backends import Array

from .._conditions import first_true, happens, in_problem, when
from .._errors import has_warned, warn
from .._linalg import spikes
from .._linalg.vectors import (
    count_true,
)
from .._matrix import CentredMatrix
from ..warnings import NoSignalWarning

# What the Tracy-Widom statistic is allowed for a sum of squares that is only estimated.
_SAMPLED_SLACK = 4.0


def looks_like_noise(data: CentredMatrix, features: Array | None = None) -> Array:
    """Whether noise could give the largest eigenvalue (..., 1) that was just found on these features."""
    xp, (largest, squares, is_exact) = data.xp, data.largest_eigenvalue(features)
    total = data.variance_of(features)
    n_features = (
        xp.full_like(largest, data.n_features) if features is None else count_true(features, data.dtype)
    )
    largest, total, n_features = (xp.astype(part, squares.dtype) for part in (largest, total, n_features))
    slack = 0.0 if is_exact else _SAMPLED_SLACK
    return spikes.within_any_noise(largest, total, squares, n_features, data.degrees, slack)


def warn_if_noise(data: CentredMatrix) -> None:
    """For methods that assume a spike."""
    if not data.readable or has_warned(NoSignalWarning):
        return
    share, knows_variances = data.largest_eigenvalue().value / data.total_variance, data.knows_variances

    def test() -> None:
        noise = looks_like_noise(data)
        if knows_variances:
            noise = noise | spikes.within_white_noise(share, data.degrees, data.n_varying)
        if not has_warned(NoSignalWarning) and happens(noise):
            warn(
                NoSignalWarning,
                f"No spike stands out{in_problem(first_true(noise)[:-1])}: X looks like pure noise, and "
                "this result may describe nothing but that noise.",
            )

    # A cheap bound spares data with a clear spike the hundred operations of the test.
    bound = spikes.most_noise_share(data.n_features, data.degrees, _SAMPLED_SLACK)
    suspect = share < bound
    if knows_variances:
        suspect = suspect | (data.n_varying < data.n_features / spikes.MOST_REDUNDANCY)
    when(suspect, test)

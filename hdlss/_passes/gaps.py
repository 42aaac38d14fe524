"""What gaps do to a fit, and when to say so."""

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import first_true, happens, in_problem
from .._errors import warn
from .._sources.storage import Storage
from ..warnings import MissingShareWarning
from .moments import Moments

# Filling a share p with means shrinks the eigenvalues by (1 - p)^2, which is a tenth at this share.
_LARGE_SHARE = 0.05
_UNEVEN_SHARE = 0.1  # a sample with this much more filled in loses a tenth more of its score
_FEWEST_COMMON = 20  # a product over fewer features is off by a third or more
_MOST_COMMON = 0.8  # of the features: with more in common, a pair's product is nearly that of complete data


def pair_factors(pairs: Array, n_features: Array, storage: Storage) -> Array:
    """What scales each product of two samples from their common features to all the features."""
    if happens(pairs == 0):
        *stack, first, second = first_true(pairs == 0)
        raise ValueError(
            f"The samples in {storage.place(first)} and {storage.place(second)}{in_problem(tuple(stack))} "
            "have no feature in common, so missing='pairwise' cannot compare them. Remove one, or give it "
            "weight 0."
        )
    return n_features / pairs


def warn_of_filling(observed_shares: Array, storage: Storage, minds_even_gaps: bool) -> None:
    if not backend_of(observed_shares).readable(observed_shares):
        return
    shares = 1 - to_host(observed_shares).reshape(-1, observed_shares.shape[-1])
    typical = np.median(shares, axis=-1, keepdims=True)
    chance = 5 * np.sqrt((typical + 1 / storage.shape[-1]) / storage.shape[-1])
    uneven = np.flatnonzero((shares - typical > np.maximum(_UNEVEN_SHARE, chance)).any(axis=0))
    if uneven.size:
        effect = (
            f"{storage.describe_rows(uneven.tolist())} of X will be pulled toward the mean by gaps in up "
            f"to {shares.max():.0%} of the features, far more than the other samples have"
        )
    elif minds_even_gaps and (share := shares.mean(axis=-1).max()) > _LARGE_SHARE:
        effect = f"{share:.0%} of X is filled in, which shrinks the eigenvalues by {1 - (1 - share) ** 2:.0%}"
    else:
        return
    warn(MissingShareWarning, f"With missing='mean', {effect}. Use missing='pairwise'.")


def warn_of_pairs(moments: Moments, n_samples: int, storage: Storage) -> None:
    """Pairwise products are unbiased if the gaps fall on all features alike, and precise if they are many."""
    if not backend_of(moments.feature_shares).readable(moments.feature_shares):
        return
    by_sample = to_host(moments.sample_shares).reshape(-1, n_samples).astype(float)
    by_feature = to_host(moments.feature_shares).reshape(len(by_sample), -1).astype(float)
    for samples, features in zip(by_sample, by_feature, strict=True):
        features = features[features * (n_samples - 1) > 1.5]  # an empty feature is not counted at all
        chance = np.mean(samples * (1 - samples)) / (n_samples - 1) * (1 + 6 / np.sqrt(max(1, len(features))))
        common = np.median(samples) ** 2 * storage.shape[-1]
        if features.size and features.var() - 1.3 * chance > (_UNEVEN_SHARE * features.mean()) ** 2:
            worst = storage.features.describe(np.argsort(by_feature.min(axis=0))[:3].tolist(), "column")
            cause = f"some features, such as {worst}, have far more gaps than others, and so count for less"
            fix = "Drop the features with many gaps."
        elif common < min(_FEWEST_COMMON, _MOST_COMMON * storage.shape[-1]):
            cause = f"two samples have only about {common:.0f} features in common"
            fix = "Drop the samples with most gaps."
        else:
            continue
        warn(
            MissingShareWarning,
            f"With missing='pairwise', {cause}. Eigenvalues may be off, and intervals miss them. {fix}",
        )
        return

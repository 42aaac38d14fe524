"""What gaps do to a fit, and when they are too many."""

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._conditions import first_true, happens, in_problem
from .._errors import guessed, warn
from .._host import fetch
from .._linalg.vectors import count_true, squared_norms, zero_unless
from .._sources.storage import Storage
from ..warnings import MissingShareWarning
from .moments import Moments

# Filling a share p with means shrinks the eigenvalues by (1 - p)^2, which is a tenth at this share.
_LARGE_SHARE = 0.05
_SHARE_FOR_INTERVALS = 0.1  # over the root of n: the bias is then a seventh of a standard error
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


def describe_filling(observed_shares: Array, storage: Storage, is_strict: bool) -> str | None:
    """Return words for the bias that filling the gaps with means gives, or None if it is small or unknown."""
    if not backend_of(observed_shares).readable(observed_shares):
        return None
    shares = 1 - to_host(observed_shares).reshape(-1, observed_shares.shape[-1])
    typical = np.median(shares, axis=-1, keepdims=True)
    chance = 5 * np.sqrt((typical + 1 / storage.shape[-1]) / storage.shape[-1])
    uneven = np.flatnonzero((shares - typical > np.maximum(_UNEVEN_SHARE, chance)).any(axis=0))
    if uneven.size:
        return (
            f"{storage.describe_rows(uneven.tolist())} of X would be pulled toward the mean by gaps in up "
            f"to {shares.max():.0%} of the features, far more than the other samples have"
        )
    share = shares.mean(axis=-1).max()
    if share > (_SHARE_FOR_INTERVALS / shares.shape[-1] ** 0.5 if is_strict else _LARGE_SHARE):
        return f"filling {share:.1%} of X would shrink the eigenvalues by {1 - (1 - share) ** 2:.1%}"
    return None


def check_pairs(moments: Moments, storage: Storage, is_interval: bool) -> None:
    """Pairwise products are unbiased if the gaps fall on all features alike, and precise if they are many."""
    if not backend_of(moments.feature_shares).readable(moments.feature_shares):
        return
    n_samples = storage.shape[-2]
    xp = backend_of(moments.feature_shares).xp
    by_feature = xp.reshape(moments.feature_shares, (-1, storage.shape[-1]))
    counts = by_feature * (n_samples - 1) > 1.5  # an empty feature is not counted at all
    n_counted = xp.clip(count_true(counts, by_feature.dtype), 1.0, None)
    means = xp.sum(zero_unless(counts, by_feature), axis=-1, keepdims=True) / n_counted
    variances = squared_norms(zero_unless(counts, by_feature - means)) / n_counted
    by_sample, *of_features = fetch(moments.sample_shares, n_counted[:, 0], means[:, 0], variances[:, 0])
    for samples, count, mean, variance in zip(by_sample.reshape(-1, n_samples), *of_features, strict=True):
        chance = np.mean(samples * (1 - samples)) / (n_samples - 1) * (1 + 6 / np.sqrt(count))
        common = np.median(samples) ** 2 * storage.shape[-1]
        if common < min(_FEWEST_COMMON, _MOST_COMMON * storage.shape[-1]):
            raise guessed(
                f"Two samples of X have only about {common:.0f} features in common, so neither filled gaps "
                "nor pairwise products give the right eigenvalues. Drop the samples with most gaps, or "
                "impute them first, as hdlss.covariance(...).impute does.",
                "harmless_gaps",
            )
        if variance - 1.3 * chance > (_UNEVEN_SHARE * mean) ** 2:
            worst = storage.features.describe(
                np.argsort(to_host(by_feature).min(axis=0))[:3].tolist(), "column"
            )
            cause = f"Some features, such as {worst}, have far more gaps than others, and so count for less"
            if is_interval:
                raise guessed(f"{cause}, which an interval cannot allow for. Drop them.", "harmless_gaps")
            warn(
                MissingShareWarning,
                f"{cause}: the result describes the features as often as they were observed. Drop those "
                "with many gaps, for all to count alike.",
            )
            return

"""Feature tests with several samples from each subject."""

import numpy as np

from hdlss_backends import spans, to_host

from ...._linalg.moderation import log_variances, moderate
from ...._matrix import DataMatrix
from ...._progress import stage
from .linear_maps import Tested, WeightedDesign, measure, over, scatter
from .sandwich import Sandwich, Scores, sandwich

_MOST_RATIO = 1e6  # of the variances: beyond it a subject's samples are copies, and differ only by rounding
_FEWEST_COMPLETE = 20  # With fewer features than this, the ratio of the variances is too rough.
_BLOCK_ENTRIES = 2**20  # Of the n x n matrices of the features with gaps that are worked on together.


def _variance_ratio(
    data: DataMatrix, residual: np.ndarray, members: np.ndarray, is_complete: np.ndarray
) -> float:
    """Return the variance between subjects over that within them, for the typical feature.

    `residual` (m, n) maps a feature to its residuals, and `members` (n, subjects) holds indicators.
    """
    axes, singular_values, _ = np.linalg.svd(residual @ members)
    n_between = int(np.sum(singular_values > 1e-7))
    between, within = np.split(axes.T @ residual, [n_between])
    if not len(between) or not len(within):
        return 0.0

    found = measure(data, between[:1], between, within, has_gaps=not is_complete.all())
    between_lengths, within_lengths = found.lengths
    used = (between_lengths > 0) & (within_lengths > 0)
    if np.count_nonzero(used & is_complete) >= _FEWEST_COMPLETE:  # A filled gap would lower the ratio.
        used &= is_complete
    if not used.any():
        return 0.0
    log_between = log_variances(between_lengths[used] ** 2 / len(between), len(between)).mean()
    log_within = log_variances(within_lengths[used] ** 2 / len(within), len(within)).mean()

    samples_per_subject = np.sum((between @ members) ** 2) / n_between
    return float(np.clip(np.expm1(log_between - log_within) / samples_per_subject, 0, _MOST_RATIO))


def _score_features_with_gaps(
    data: DataMatrix, columns: np.ndarray, design: WeightedDesign, codes: np.ndarray, ratio: float
) -> Scores:
    """Give each feature the sandwich of the samples that it has."""
    found = []
    with stage("Features with gaps") as report:
        for part in spans(len(columns), max(1, _BLOCK_ENTRIES // data.n_samples**2)):
            values = to_host(data.raw_features(columns[part])).astype(float).T
            own = sandwich(design, ~np.isnan(values), codes, ratio)
            found.append(own.score(values, data.model.has_intercept, data.cohort.resolution))
            report(len(values) / len(columns))
    return Scores(*map(np.concatenate, zip(*found, strict=True)))


def _shape_of_complete(data: DataMatrix, common: Sandwich, factors: np.ndarray, has_gaps: bool) -> np.ndarray:
    """Return the scores' products, summed over the subjects and over the features times their `factors`."""
    n_subjects, n_tested, n_samples = common.scores.shape[1:]
    basis, compact = np.linalg.qr(common.scores.reshape(-1, n_samples))
    basis = basis.reshape(n_subjects, n_tested, -1)
    return np.sum(basis @ scatter(data, compact, factors, has_gaps) @ basis.mT, axis=0)


def with_subjects(
    data: DataMatrix, codes: np.ndarray, design: WeightedDesign, trend: bool, has_gaps: bool
) -> Tested:
    """Test each feature by generalised least squares, with a moderated sandwich variance.

    `codes` numbers each sample's subject. A feature is tested on the samples that it has.
    """
    n_samples = data.n_samples
    n_tested = design.effect.shape[1]
    data.cohort.require_memory((n_samples, n_samples), 16, "Test the means of each subject's samples.")
    counts = np.full(data.n_features, n_samples)
    if has_gaps:
        counts = measure(data, design.split()[0], has_gaps=True).counts
    is_complete = counts == n_samples

    # One correlation for all the features makes the estimates efficient. The sandwich allows for any other.
    members = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    ratio = _variance_ratio(data, design.split()[1], members, is_complete)

    # The complete features share one sandwich, so that one pass scores them all.
    common = sandwich(design, np.ones((1, n_samples), bool), codes, ratio)
    _, to_spread = np.linalg.qr(common.scores.reshape(-1, n_samples))
    values, (own_spread,), levels, _ = measure(data, common.tested[0], to_spread, has_gaps=has_gaps)
    coordinates = values.T
    to_effect, own_degrees, squared_shares = (
        np.repeat(part, data.n_features, axis=0)
        for part in (common.to_effect, common.degrees, common.squared_shares)
    )
    products = np.zeros((0, n_tested, n_tested))
    if has_gaps:
        gappy = np.flatnonzero(~is_complete)
        own = _score_features_with_gaps(data, gappy, design, codes, ratio)
        coordinates[gappy] = own.coordinates
        to_effect[gappy] = own.to_effect
        own_degrees[gappy] = own.degrees
        squared_shares[gappy] = own.squared_shares
        products = own.products
        own_spread[gappy] = np.sqrt(np.trace(products, axis1=1, axis2=2))

    varies = (own_spread > 0) | coordinates.any(axis=1)
    moderated = moderate(own_spread, own_degrees, levels if trend else None, cautious=True)
    spread = moderated.spread * varies

    # If the groups differ in noise, the tested columns do, and their squares act as fewer (Box 1954).
    shape = np.eye(n_tested)
    if n_tested > 1 and own_spread.any():
        factors = over(1.0, spread)
        shape = _shape_of_complete(data, common, factors * is_complete, has_gaps)
        shape += np.tensordot(factors[~is_complete] ** 2, products, 1)
        shape *= n_tested / np.trace(shape)

    # (F7) `shape` is V, at the trace h.
    between = n_tested**2 / np.sum(shape**2)
    within = moderated.degrees - own_degrees + over(between / n_tested, squared_shares)

    is_hidden = own_degrees == 0
    unknown = np.where(is_hidden, np.nan, 0.0)
    return Tested(
        effect=np.einsum("deh,dh->ed", to_effect, coordinates) + unknown,
        error=np.sqrt(np.einsum("deh,hk,dek->ed", to_effect, shape, to_effect, optimize=True)) * spread
        + unknown,
        statistic=np.mean(over(coordinates.T, spread) ** 2, axis=0),
        between=between * varies,
        within=within,
        mean=levels,
        n_observed=counts if has_gaps else None,
        is_hidden=is_hidden if has_gaps else None,
    )

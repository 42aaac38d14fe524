"""Bell and McCaffrey's (2002) sandwich, for a stack of patterns of observed samples. All is NumPy's float64.

The letters are P patterns, S subjects, n samples, h tested columns and H reported effects.
"""

from typing import NamedTuple

import numpy as np

from ...._linalg.moderation import as_chi_squared
from .linear_maps import ROUNDED_SPREADS, WeightedDesign, over

# A smaller eigenvalue, of a matrix whose largest is about 1, is a direction that the samples lack.
_ABSENT = 1e-9


class Scores(NamedTuple):
    """Of P features."""

    coordinates: np.ndarray  # (P, h)
    products: np.ndarray  # (P, h, h): of the subjects' scores, summed. The trace is the variance.
    to_effect: np.ndarray
    degrees: np.ndarray
    squared_shares: np.ndarray


class Sandwich(NamedTuple):
    """Maps of a feature's values. Those of a pattern that cannot show the effect are 0."""

    tested: np.ndarray  # (P, h, n): to the effect's coordinates, which have the variance of the noise.
    scores: np.ndarray  # (P, S, h, n): to each subject's part in those, from its residuals.
    to_effect: np.ndarray  # (P, H, h)
    degrees: np.ndarray  # (P,): of the sum of the squared scores, as moderation needs them.
    squared_shares: np.ndarray  # (P,): 1 over Satterthwaite's degrees of freedom of that sum.

    def score(self, values: np.ndarray, center: bool, resolution: float) -> Scores:
        """Apply each pattern's maps to its own feature (P, n), which has NaN in its gaps."""
        is_observed = ~np.isnan(values)
        values = np.nan_to_num(values)
        level = over(values.sum(axis=1), is_observed.sum(axis=1))[:, None]
        values = is_observed * (values - level * center)
        coordinates = (self.tested @ values[..., None])[..., 0]
        scores = (self.scores @ values[:, None, :, None])[..., 0]

        # What is left of a constant feature, or of one that the covariates explain, is rounding.
        size = np.abs(level[:, 0]) + ROUNDED_SPREADS * np.sqrt(np.mean(values**2, axis=1))
        left_over = np.sum(coordinates**2, axis=1) + np.sum(scores**2, axis=(1, 2))
        varies = left_over > (resolution * size) ** 2 * np.sum(self.tested**2, axis=(1, 2))
        products = scores.mT @ scores * varies[:, None, None]
        return Scores(coordinates * varies[:, None], products, *self[2:])


def _inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetric inverse root on the range of each matrix, and the projector on what it lacks."""
    values, vectors = np.linalg.eigh(matrix)
    is_absent = values[..., None, :] < _ABSENT
    roots = np.sqrt(np.where(is_absent, np.inf, values[..., None, :]))
    return vectors / roots @ vectors.mT, vectors * is_absent @ vectors.mT


def _whitening(roots: np.ndarray, codes: np.ndarray, ratio: float) -> np.ndarray:
    """Return (I + ratio r r')^(-1/2) diag(r) for each subject's roots r of the weights, as (P, n, n)."""
    together = codes[:, None] == codes
    stretch = np.sqrt(1 + ratio * roots**2 @ together)
    pull = ratio / (stretch * (1 + stretch))
    return (np.eye(len(codes)) - together * (pull * roots)[..., None] * roots[:, None, :]) * roots[:, None, :]


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return a basis of the columns' span, with zeros for the directions that they lack."""
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis * (lengths**2 > _ABSENT**2 * np.sum(lengths**2, axis=-1, keepdims=True))[:, None, :]


def sandwich(design: WeightedDesign, observed: np.ndarray, codes: np.ndarray, ratio: float) -> Sandwich:
    """`observed` (P, n) holds the patterns, and `ratio` is the working variance between subjects."""
    n_patterns, n_samples = observed.shape
    whiten = _whitening(observed * design.root, codes, ratio)  # (F5)
    null = _orthonormal(whiten @ design.covariates)
    effect = whiten @ design.effect
    adjusted = effect - null @ (null.mT @ effect)
    size = np.sqrt(np.sum(effect**2, axis=(1, 2), keepdims=True))
    adjusted = over(adjusted, size)
    inverse, lacking = _inverse_root(adjusted.mT @ adjusted)
    tested = inverse @ adjusted.mT  # The symmetric basis differs little between patterns.
    is_testable = np.count_nonzero(lacking, axis=(1, 2)) == 0
    residual = np.eye(n_samples) * observed[:, None, :] - null @ null.mT - tested.mT @ tested

    # (F6) A subject's score is its residuals, restored to the size that they had before the fit.
    sizes = np.bincount(codes)
    in_order = np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])
    scores = np.zeros((n_patterns, len(sizes), *tested.shape[1:]))
    for size_of_some in np.unique(sizes):
        subjects = np.flatnonzero(sizes == size_of_some)
        rows = np.array([in_order[subject] for subject in subjects])
        restoring, unseen = _inverse_root(residual[:, rows[:, :, None], rows[:, None, :]])
        own = tested[:, :, rows].swapaxes(1, 2)
        scores[:, subjects] = own @ restoring @ residual[:, rows]
        # Where a part of the effect rests on one subject, that subject's residuals cannot show its noise.
        is_testable &= np.abs(own @ unseen).max(axis=(1, 2, 3)) < 1e-4

    # The squared scores add up to a quadratic form, whose eigenvalues weigh independent squared normals.
    flat = scores.reshape(n_patterns, -1, n_samples)
    form = flat @ flat.mT if flat.shape[1] < n_samples else flat.mT @ flat
    weights = np.maximum(np.linalg.eigvalsh(form), 0)
    weights[~is_testable] = 1
    total = weights.sum(axis=1)
    shares = weights / total[:, None]
    degrees, bias = as_chi_squared(shares)
    to_variance = is_testable / np.sqrt(total * bias)
    return Sandwich(
        tested=tested @ whiten * is_testable[:, None, None],
        scores=(flat @ whiten).reshape(scores.shape) * to_variance[:, None, None, None],
        to_effect=design.readout @ over(inverse, size),
        degrees=degrees * is_testable,
        squared_shares=np.sum(shares**2, axis=1) * is_testable,
    )

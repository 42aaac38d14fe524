"""Notice replicates that were not declared. It is done on the host.

A test takes them for more evidence than they are. And a training sample that is left out has a sibling among
the rest, which a new sample has not, so whatever is judged by leaving samples out looks better than it is.
"""

import math

import numpy as np

from .noise import LEAST_FREEDOM

_MOST_PROBLEMS = 8  # of a stack, that are looked at
MOST_CHECKED_OF_TALL_DATA = 512  # rows. A sibling hardly matters among more samples than features.
_LEAST_HARM = 0.4  # It is 1 if siblings share their side of the effect, and 0 if they do so by chance.
_FEWEST_SAMPLES = 8
_LEAST_RIDGE = 0.05  # of the mean eigenvalue
_LEAST_CORRELATION = 0.15
_OVER_CHANCE = 1.1
_NORMAL_MAD = 0.6745
_MOST_SIBLINGS = 10
_FEW_FEATURES = 50
_LAGS_OF_STRANGERS = (4, 5, 6)
_LEAST_ERRORS = 3.2  # Independent samples pass so many standard errors in at most 1 % of studies.
_DAMPING = 3  # times the mean eigenvalue: larger components are flattened before distances are taken
# The least gap is the first over the root of n, and more by the second over n^2. Subsets of eleven real data
# sets without replicates pass it in under 2 % of draws.
_LEAST_GAP, _FOR_FEW_SAMPLES = 8.0, 700.0
_GAP_OF_CLUSTERS = 1.25  # Among many samples the gap stops falling. Those of embedded texts reach 1.1.


def _correlations(matrix: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.maximum(np.diagonal(matrix), np.finfo(float).tiny))
    return matrix / spreads / spreads[:, None]


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """Return each row without its entry on the diagonal, (n, n - 1)."""
    return matrix[~np.eye(len(matrix), dtype=bool)].reshape(len(matrix), -1)


def _closeness(values: np.ndarray, vectors: np.ndarray, n_features: int) -> np.ndarray:
    """Return each pair's partial correlation given all the others, less what centring alone gives it."""
    ridge = max(_LEAST_RIDGE, vectors.shape[1] / n_features) * values.mean()
    precision = vectors.T / (values + ridge) @ vectors
    return _correlations(vectors.T @ vectors) - _correlations(precision)


def _have_close_neighbours(closeness: np.ndarray) -> bool:
    others = _off_diagonal(closeness)
    spread = np.median(np.abs(others - np.median(others))) / _NORMAL_MAD
    by_chance = _OVER_CHANCE * np.sqrt(2 * np.log(len(closeness))) * spread
    return bool(np.median(others.max(axis=1)) > max(_LEAST_CORRELATION, by_chance))


def _neighbours_stand_apart(values: np.ndarray, vectors: np.ndarray) -> bool:
    """Return whether a gap parts the typical sample's nearest few from all the others.

    In real data without replicates the samples have close neighbours too, but at every distance.
    """
    n_samples = vectors.shape[1]
    damped = vectors.T * (values / (values + _DAMPING * values.mean())) @ vectors
    distances = np.sort(np.log(np.maximum(1 - _off_diagonal(_correlations(damped)), 1e-9)), axis=1)
    steps = np.diff(distances, axis=1)[:, : min(n_samples // 4, _MOST_SIBLINGS)]

    # The widest early step is compared with the range of the next third of the samples.
    rows = np.arange(n_samples)
    first_stranger = steps.argmax(axis=1) + 1
    later_stranger = np.minimum(first_stranger + n_samples // 3, n_samples - 2)
    ranges = distances[rows, later_stranger] - distances[rows, first_stranger]
    least = max((_LEAST_GAP + _FOR_FEW_SAMPLES / n_samples**2) / np.sqrt(n_samples), _GAP_OF_CLUSTERS)
    return bool(np.median(steps.max(axis=1) / np.maximum(ranges, 1e-9)) > least)


def _whitened_correlations(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the samples' correlations once all directions count alike, less what centring gives them."""
    whitened = vectors.T * (values / (values + _LEAST_RIDGE * values.mean())) @ vectors
    return _correlations(whitened) - _correlations(vectors.T @ vectors)


def _follow_each_other(correlations: np.ndarray) -> bool:
    """Return whether consecutive samples are more alike than those a few rows apart.

    Among few features no pair stands out, but a table mostly lists a subject's samples together. Samples that
    are only sorted by class are just as alike a few rows apart.
    """
    consecutive = np.diagonal(correlations, 1)
    apart = np.concatenate([np.diagonal(correlations, lag) for lag in _LAGS_OF_STRANGERS])
    excess = consecutive.mean() - apart.mean()
    error = _off_diagonal(correlations).std() * np.sqrt(1 / len(consecutive) + 1 / len(apart))
    return bool(excess > max(_LEAST_CORRELATION, _LEAST_ERRORS * error))


def closest_replicates(values: np.ndarray, vectors: np.ndarray, n_features: int) -> list[int]:
    """Return the closest pair, if the typical sample has a sibling, and else nothing.

    `values` (m,) and `vectors` (m, n) are the eigenpairs of the residuals' Gram matrix.
    """
    free = np.flatnonzero(
        np.sum(vectors**2, axis=0) > LEAST_FREEDOM
    )  # a sample of leverage one has no residual
    if len(free) < _FEWEST_SAMPLES or values.max() <= 0:
        return []
    values = np.maximum(values, 0)
    vectors = vectors[:, free]
    closeness = _closeness(values, vectors, n_features)
    if _have_close_neighbours(closeness) and _neighbours_stand_apart(values, vectors):
        return free[sorted(divmod(int(np.argmax(closeness)), len(free)))].tolist()
    if n_features <= _FEW_FEATURES:
        correlations = _whitened_correlations(values, vectors)
        if _follow_each_other(correlations):
            first = int(np.argmax(np.diagonal(correlations, 1)))
            return free[first : first + 2].tolist()
    return []


def _siblings_share_their_side(gram: np.ndarray, tested: np.ndarray, are_listed_together: bool) -> bool:
    """Return whether siblings would add to an effect. Those on opposite sides, as pairs are, would not."""
    correlations = _correlations(gram)
    np.fill_diagonal(correlations, -np.inf)
    nearest = correlations.argmax(axis=1)
    of_nearest = np.sum(tested * tested[nearest])
    of_next = np.sum(tested[1:] * tested[:-1]) * are_listed_together
    return bool(max(of_nearest, of_next) > _LEAST_HARM * np.sum(tested**2))


def without_columns(gram: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the Gram matrix of the residuals from orthonormal columns (n, k)."""
    gram = gram - basis @ (basis.T @ gram)
    return gram - gram @ basis @ basis.T


def find_replicates(
    gram: np.ndarray, design: np.ndarray, n_features: int, tested: np.ndarray | None = None
) -> list[int]:
    """Return the closest pair of rows, if the typical sample has a sibling, and else nothing.

    The columns of `design` are taken out of the Gram matrix (n, n) first. With the columns of an effect that
    is `tested`, only siblings that would add to it count.
    """
    has_few_features = n_features <= _FEW_FEATURES
    rows = slice(MOST_CHECKED_OF_TALL_DATA if has_few_features else None)  # Only their order can show them.
    axes, lengths, _ = np.linalg.svd(design[rows], full_matrices=False)
    basis = axes[:, lengths > 1e-9 * lengths.max(initial=0)]
    gram = without_columns(gram[rows, rows], basis)
    if tested is not None and not _siblings_share_their_side(gram, tested[rows], has_few_features):
        return []
    # Lowering the design's directions keeps them apart from the residuals' own zero eigenvalues.
    values, vectors = np.linalg.eigh(gram - np.trace(gram) * basis @ basis.T)
    return closest_replicates(values[basis.shape[1] :], vectors[:, basis.shape[1] :].T, n_features)


def some_problems(stack: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the indices of a few problems from all over a stack. Without a stack, the index is ()."""
    count = math.prod(stack)
    places = range(0, count, -(-count // _MOST_PROBLEMS))
    return [tuple(map(int, np.unravel_index(place, stack))) for place in places]


def describe_replicates(subject: str, pair: str) -> str:
    return f"Most samples of {subject} have a close sibling, as {pair} have in each other, like replicates."

"""Notice replicates among training samples.

A sample that is left out then has a sibling among the rest, and a new sample has none. So whatever is judged
by leaving samples out looks better than it is.
"""

from collections.abc import Callable

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._errors import warn
from ..warnings import ReplicatesWarning

_FEWEST_SAMPLES = 8
_LEAST_RIDGE = 0.05  # of the mean eigenvalue
_LEAST_CORRELATION = 0.15
_OVER_CHANCE = 1.1
_NORMAL_MAD = 0.6745
_MOST_SIBLINGS = 10
_FEW_FEATURES = 50
_LAGS_OF_STRANGERS = (4, 5, 6)
_LEAST_ERRORS = 2.8  # Independent samples pass so many standard errors in at most 2 % of studies.
_DAMPING = 3  # times the mean eigenvalue: larger components are flattened before distances are taken
_LEAST_GAP = 7.5  # over the root of n. On ten real data sets without replicates, few subsets pass it.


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
    return bool(np.median(steps.max(axis=1) / np.maximum(ranges, 1e-9)) > _LEAST_GAP / np.sqrt(n_samples))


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


def _closest_replicates(values: np.ndarray, vectors: np.ndarray, n_features: int) -> list[int]:
    """Return the closest pair, if the typical sample has a sibling, and else nothing."""
    free = np.flatnonzero(np.sum(vectors**2, axis=0) > 1e-4)  # a sample of leverage one has no residual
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


def warn_of_replicates(
    values: Array, vectors: Array, n_features: int, describe_rows: Callable[[list[int]], str], harm: str
) -> None:
    """`values` (..., m) and `vectors` (..., m, n) are all the eigenpairs of the residuals' Gram matrix."""
    if not backend_of(values).readable(values):
        return
    joined = to_host(backend_of(values).xp.concat([values[..., None], vectors], axis=-1)).astype(float)
    for problem in joined.reshape(-1, *joined.shape[-2:]):
        pair = _closest_replicates(problem[:, 0], problem[:, 1:], n_features)
        if pair:
            warn(
                ReplicatesWarning,
                f"Most samples of X have a close sibling, as {describe_rows(pair)} have in each other. If "
                f"they are replicates of one subject, {harm}. Train on one sample of each subject, or on "
                "each subject's mean.",
            )
            return

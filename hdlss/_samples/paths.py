"""Notice samples that lie along one path, as the checkpoints of a run do. It is done on the host."""

import numpy as np

from .._errors import warn
from ..warnings import TrajectoryWarning

_FEWEST_SAMPLES = 8  # Fewer independent samples of real data look like a path in up to 4 % of draws.
# The checks decompose an n x n matrix. Beyond this they would cost more than a test.
MOST_CHECKED_SAMPLES = 2048
STEPS_ADVICE = "Analyse the differences between consecutive ones."


def may_be_path(n_samples: int, n_features: int) -> bool:
    return _FEWEST_SAMPLES <= n_samples <= min(MOST_CHECKED_SAMPLES, n_features / 2)


def _leads_ever_farther(gram: np.ndarray) -> bool:
    """Return whether each further step leads farther away, in some order of the samples."""
    sizes = gram.diagonal()
    start = np.argmax(sizes - 2 * gram.mean(axis=0))
    end = np.argmax(sizes - 2 * gram[start])
    order = np.argsort(gram[end] - gram[start])  # along the line between the two that lie farthest out
    one, two, three = (
        sizes[order[:-3]] + sizes[later] - 2 * gram[order[:-3], later]
        for later in (order[1:-2], order[2:-1], order[3:])
    )
    # On a random walk the squared distances are as 1, 2 and 3, but the steps of a run differ in size.
    return bool(np.mean((two > 1.25 * one) & (three > 1.1 * two) & (one > 0)) > 0.8)


def _bends(gram: np.ndarray) -> bool:
    """Return whether neighbours on the first component are closer than the average pair off it, too.

    Independent samples along one dominant direction are not.
    """
    values, vectors = np.linalg.eigh(gram)
    order = np.argsort(vectors[:, -1])
    rest = gram - values[-1] * np.outer(vectors[:, -1], vectors[:, -1])
    distances = rest.diagonal() + rest.diagonal()[:, None] - 2 * rest
    return bool(distances[order[:-1], order[1:]].mean() < distances.sum() / (len(gram) * (len(gram) - 1)))


def is_path(gram: np.ndarray) -> bool:
    """Judge a centred Gram matrix (n, n). Groups, pairs and independent samples are no path."""
    return _leads_ever_farther(gram) and _bends(gram.astype(float))


def describe_path(subject: str) -> str:
    return f"The samples of {subject} lie along one path, as the checkpoints of a run do."


def warn_of_path(subject: str, consequence: str) -> None:
    warn(TrajectoryWarning, f"{describe_path(subject)} {consequence} {STEPS_ADVICE}")

"""The distance rule on a Gram matrix, looking away from the variation within classes. NumPy, in float64."""

from typing import NamedTuple

import numpy as np

RIDGE = 0.1  # of the mean variance within classes
_SHARPNESSES = 2 ** np.arange(-5, 7.1, 0.25)  # to try, over the distances' spread


class Rule(NamedTuple):
    """For a sample's products k with the training samples, the distances are offsets - 2 k' weights."""

    weights: np.ndarray  # B, (n, g)
    offsets: np.ndarray  # o, (g,)
    left_out: np.ndarray  # (n, g): each training sample's, from the others alone


def _class_noise(noise: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each class's mean noise, shrunken toward the overall one. A class of one sample shows none."""
    shown = members[:, members.sum(axis=0) > 1].any(axis=1)
    noise = noise[shown]
    members = members[shown]
    sizes = members.sum(axis=0)
    overall = noise.mean() if len(noise) else 0.0
    count = np.count_nonzero(sizes)
    if count < 2:
        return np.full(len(sizes), overall)
    means = np.where(sizes > 0, noise @ members / np.maximum(sizes, 1), overall)
    within = np.sum((noise - members @ means) ** 2) / (len(noise) - count)
    between = (sizes @ (means - overall) ** 2 - (count - 1) * within) / (
        len(noise) - sizes @ sizes / len(noise)
    )
    return overall + (means - overall) * (
        between / (between + within / np.maximum(sizes, 1)) if between > 0 else 0
    )


def fit_rule(gram: np.ndarray, members: np.ndarray, share: float = RIDGE) -> Rule:
    """`members` (n, g) are the classes' indicators."""
    n_samples, n_classes = members.shape
    sizes = members.sum(axis=0)
    means = members / sizes
    remove = np.eye(n_samples) - means @ members.T
    within = remove @ gram @ remove
    ridge = max(share * np.trace(within) / max(1, n_samples - n_classes), 1e-9 * np.trace(gram)) or 1.0
    precision = remove @ np.linalg.solve(within + ridge * np.eye(n_samples), remove)
    hat = precision @ gram
    weights = means - hat @ means
    own_size = members @ sizes
    inverse = 1 / np.where(own_size > 1, np.diag(precision), np.inf)
    noise = _class_noise(np.diag(remove) * inverse - ridge, members)
    products = gram @ weights
    offsets = np.sum(means * products, axis=0) - noise / sizes  # without the bias against small classes

    own = inverse - (ridge * own_size + members @ noise) / np.maximum(own_size - 1, 1)
    others = (np.diag(gram) - np.sum(gram * hat.T, axis=1))[:, None] + offsets - 2 * products
    others += (np.diag(hat)[:, None] - hat @ means) ** 2 * inverse[:, None]
    return Rule(weights, offsets, np.where(members > 0, own[:, None], others))


def log_probabilities(distances: np.ndarray, sharpness: np.ndarray | float) -> np.ndarray:
    logits = -sharpness * (distances - distances.min(axis=-1, keepdims=True))
    return logits - np.log(np.exp(logits).sum(axis=-1, keepdims=True))


def calibrate(distances: np.ndarray, members: np.ndarray) -> tuple[float, float]:
    """The sharpness of least cross-entropy for held-out distances, with equal priors; and that loss."""
    n_samples, n_classes = members.shape
    centred = distances - distances.mean(axis=1, keepdims=True)
    # Never quite certain, so that classes that separate get a finite sharpness.
    targets = np.where(members > 0, n_samples + 1, 1 / (n_classes - 1)) / (n_samples + 2)
    weights = members @ (n_samples / n_classes / members.sum(axis=0))
    tried = _SHARPNESSES / (centred.std() or 1)
    losses = -np.sum(targets * log_probabilities(centred, tried[:, None, None]), axis=-1) @ weights
    return float(tried[np.argmin(losses)]), float(losses.min())

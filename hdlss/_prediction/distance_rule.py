"""The distance rule on a Gram matrix, looking away from the variation within classes. NumPy, in float64."""

from typing import NamedTuple

import numpy as np

RIDGE = 0.1  # of the mean variance within classes
_SHARPNESSES = 2 ** np.arange(-5, 7.1, 0.25)  # to try, over the distances' spread


class Rule(NamedTuple):
    """For a sample's products k with the training samples, the distances are offsets - 2 k' weights.

    A rule on the features takes the sample itself for k.
    """

    weights: np.ndarray  # B, (n, g), or (d, g) for a rule on the features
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


class _Away(NamedTuple):
    """What a rule needs of P = R (R K R + c I)^-1 R, where R removes the classes' means M."""

    ridge: float  # c
    weights: np.ndarray
    products: np.ndarray  # K B, (n, g), for B = M - P K M
    precisions: np.ndarray  # the diagonal of P
    leverages: np.ndarray  # the diagonal of P K
    pulls: np.ndarray  # P K M, (n, g)
    lengths: np.ndarray  # the diagonal of K - K P K


def _ridge(within: float, total: float, members: np.ndarray, share: float) -> float:
    n_samples, n_classes = members.shape
    return max(share * within / max(1, n_samples - n_classes), 1e-9 * total) or 1.0


def _rule(away: _Away, members: np.ndarray) -> Rule:
    sizes = members.sum(axis=0)
    own_size = members @ sizes
    inverse = 1 / np.where(own_size > 1, away.precisions, np.inf)
    noise = _class_noise((1 - 1 / own_size) * inverse - away.ridge, members)
    # (P6) The offsets lose the bias against small classes.
    offsets = np.sum(members / sizes * away.products, axis=0) - noise / sizes

    # Each sample's distances from its own class and from the others, when it is left out.
    own = inverse - (away.ridge * own_size + members @ noise) / np.maximum(own_size - 1, 1)
    others = away.lengths[:, None] + offsets - 2 * away.products
    others += (away.leverages[:, None] - away.pulls) ** 2 * inverse[:, None]
    return Rule(away.weights, offsets, np.where(members > 0, own[:, None], others))


def fit_rule(gram: np.ndarray, members: np.ndarray, share: float = RIDGE) -> Rule:
    """Fit the rule to a Gram matrix K. `members` (n, g) are the classes' indicators."""
    means = members / members.sum(axis=0)

    def removed(matrix: np.ndarray) -> np.ndarray:
        return matrix - members @ (means.T @ matrix)

    within = removed(removed(gram).T)
    ridge = _ridge(np.trace(within), np.trace(gram), members, share)
    unit = np.eye(len(gram))
    precision = removed(removed(np.linalg.inv(within + ridge * unit)).T)
    pulls = precision @ (gram @ means)
    hat = removed(unit) - ridge * precision + pulls @ members.T  # P K, with no product of n^3 terms
    weights = means - pulls  # (P5)
    lengths = np.diag(gram) - np.sum(gram * hat.T, axis=1)
    return _rule(
        _Away(ridge, weights, gram @ weights, np.diag(precision), np.diag(hat), pulls, lengths), members
    )


def fit_rule_on_features(values: np.ndarray, members: np.ndarray, share: float = RIDGE) -> Rule:
    """Fit the same rule to centred samples (n, d), through the smaller of the two square matrices."""
    n_samples, n_features = values.shape
    if n_features >= n_samples:
        rule = fit_rule(values @ values.T, members, share)
        return rule._replace(weights=values.T @ rule.weights)
    sizes = members.sum(axis=0)
    centres = values.T @ members / sizes
    residuals = values - members @ centres.T
    within = residuals.T @ residuals
    ridge = _ridge(np.trace(within), np.vdot(values, values), members, share)
    inverse = np.linalg.inv(within + ridge * np.eye(n_features))
    solved = residuals @ inverse
    directions = ridge * inverse @ centres
    away = _Away(
        ridge,
        directions,
        products=values @ directions,
        precisions=(1 - 1 / (members @ sizes) - np.vecdot(solved, residuals)) / ridge,
        leverages=np.vecdot(solved, values),
        pulls=solved @ centres,
        lengths=np.vecdot(ridge * solved + members @ directions.T, values),
    )
    return _rule(away, members)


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

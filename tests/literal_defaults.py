"""The formulas of the robust defaults, written the slow way."""

import itertools

import numpy as np
from scipy import linalg, stats

from literal_effects import hollow, projection


def robust_interval(X, Z, k, level, weights=None):
    """The ends for eigenvalue k, and for the share."""
    root = np.ones(len(X)) if weights is None else np.sqrt(weights)
    B = linalg.null_space((root[:, None] * Z).T)
    R, m = B @ B.T, B.shape[1]
    root = root * np.sqrt(m / np.sum(root**2 * np.diag(R)))
    K, f, tail = R @ (root[:, None] * X) @ (root[:, None] * X).T @ R, m - k, (1 - level) / 2
    unmix = np.linalg.pinv(R * R, 1e-9)
    D = np.maximum(unmix @ np.diag(K), 0)
    for _ in range(16):
        values, vectors = np.linalg.eigh(B.T @ (K - np.diag(D)) @ B)
        values, vectors, energies = values[::-1], B @ vectors[:, ::-1], D
        D = np.maximum(unmix @ (np.diag(K) - vectors[:, : k + 1] ** 2 @ np.maximum(values[: k + 1], 0)), 0)
    plain, total, later = np.linalg.eigvalsh(B.T @ K @ B)[::-1], np.trace(K) / m, values[k + 1 :]

    A, h = np.sum(np.diag(R) ** 2), m * (m + 2)
    G = (h * np.sum(vectors[:, k] ** 4) - 3 * A) / (np.sum(R**4) - 3 * A**2 / h) * m / (m + 2)
    extra = max(0, 3 * G * A / (2 * m**2), (np.sum((root[:, None] * R * root) ** 2) / m - 1) / f)
    w = 1 / (values[k] - later)
    w += np.maximum(w - np.median(w), 0)
    c, a = 1 / (f * w.mean()), 1 / (np.mean(w**2) / w.mean() ** 2 / f + extra)
    C, b = max(values[k] - later.mean(), plain[k] - plain[k + 1 :].mean()) / f, 1 / (1 / f + extra)
    if k:
        pushed = 1 / C - 2 * np.sum(1 / (values[:k] - values[k]))
        C = max(C, 1 / max(pushed, f / (values[k - 1] - later.mean())))
    low, high, strict = c * a / stats.chi2.isf(tail, a), C * b / stats.chi2.ppf(tail, b), min(tail, 0.025)
    rest = 2 * (m + 1) * energies.mean() ** 2 / energies.var(ddof=1)
    low_share = c / (c + stats.f.isf(tail, a, rest) * (total - c))
    if c * a / stats.chi2.isf(strict, a) <= 2 * later.std(ddof=1) / f:
        low = min(low, f * values[k:].var() / stats.chi2.isf(strict, f) ** 2 / total)
        low_share = min(low_share, low / total)
    return (low, high), (low_share, C / (C + stats.f.ppf(tail, b, rest) * (total - C)))


def _normal_scores(X, D, Z, ridge_of, signs):
    """The observed score, and then those of the signs, for `"lfd"` with another ridge."""
    n, alone = len(X), np.eye(len(X))
    B = linalg.null_space(Z.T)
    R, H = B @ B.T, projection(B @ B.T @ D)
    values = np.linalg.eigvalsh(B.T @ X @ X.T @ B)
    P = B @ np.linalg.inv(B.T @ X @ X.T @ B + ridge_of(values) * np.eye(len(values))) @ B.T
    L = np.eye(n) * np.trace(P) / len(values)
    for _ in range(12):
        L = alone * (P + L @ Z @ np.linalg.inv(Z.T @ L @ Z) @ Z.T @ L)
    P0, G = L - L @ Z @ np.linalg.inv(Z.T @ L @ Z) @ Z.T @ L, np.diag(np.diag(L) ** -0.5)
    U = P0 @ D @ np.linalg.inv(D.T @ P0 @ D) @ D.T @ R
    C = G @ hollow(hollow((U + U.T + 2 * H) / 4, R - H, alone), R, alone) @ G
    A, Rw = -G @ P @ G, G @ P0 @ G
    W = C * hollow(A, Rw, alone) / np.sqrt(np.outer(np.diag(Rw), np.diag(Rw)))
    flipped = np.array([s @ W @ s for s in signs])
    z = (np.r_[np.sum(C * A), flipped] - flipped.mean()) / flipped.std()
    g = stats.skew(flipped)
    return 6 / g * (np.cbrt(1 + g * z / 2) - 1) + g / 6


def either_way(X, D, Z):
    """The statistic of `kind="auto"` on wide data without clusters, and its value for every pattern."""
    signs = np.array(list(itertools.product([1, -1], repeat=len(X))))
    away = _normal_scores(X, D, Z, lambda values: 0.25 * np.median(values) - values.min(), signs)
    along = _normal_scores(X, D, Z, lambda values: 10 * values.mean(), signs)
    scores = np.maximum(away + 0.3, along)
    return scores[0], scores[1:]


def group_levels(X, groups):
    """Each group's noise level, by maximum likelihood with a scale for each feature."""
    own = [X[groups == group] for group in np.unique(groups)]
    f = np.array([len(rows) - 1 for rows in own])
    v, levels = np.array([rows.var(axis=0, ddof=1) for rows in own]), np.ones(len(own))
    for _ in range(300):
        levels = np.mean(v / (f / levels @ v), axis=1)
        levels /= levels.mean()
    return levels


def left_out_likelihood(X, ridge, subjects):
    """Minus twice the mean log likelihood of the samples under refits to the others, and their distances."""
    n, d = X.shape
    distances, logs = np.zeros(n), np.zeros(n)
    for subject in np.unique(subjects):
        inside = subjects == subject
        others = X[~inside]
        centred = others - others.mean(axis=0)
        covariance = np.eye(d) + centred.T @ centred / ridge
        deviations = X[inside] - others.mean(axis=0)
        distances[inside] = np.sum(deviations * np.linalg.solve(covariance, deviations.T).T, axis=1)
        logs[inside] = np.linalg.slogdet(covariance)[1]
    return d * np.log(distances.mean()) + logs.mean(), distances

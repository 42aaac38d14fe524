"""The mean tests' statistics, written the slow way with d x d matrices."""

import itertools

import numpy as np


def split(X, groups):
    return [X[groups == group] for group in np.unique(groups)]


def scatters(X, groups):
    """The between and within sums of squares and products, H and G."""
    parts = split(X, groups)
    between = sum(len(part) * np.outer(*[part.mean(axis=0) - X.mean(axis=0)] * 2) for part in parts)
    return between, sum((len(part) - 1) * np.cov(part.T) for part in parts)


def lfd_with_direction(X, groups):
    """(2.3): the largest a'Ha over unit vectors with a'Ga = 0."""
    parts = split(X, groups)
    residuals = np.vstack([part - part.mean(axis=0) for part in parts])
    within = np.linalg.svd(residuals, full_matrices=False)[2][: len(X) - len(parts)]
    between = np.array([np.sqrt(len(part)) * (part.mean(axis=0) - X.mean(axis=0)) for part in parts])
    _, singular, directions = np.linalg.svd(between - between @ within.T @ within, full_matrices=False)
    return singular[0] ** 2, directions[0]


def lfd_test(X, groups):
    return lfd_with_direction(X, groups)[0]


def lfd_standardized(X, groups, n_spikes):
    """Q, with each leave-two-out projection made afresh."""
    rows = [
        (part[:j].sum(axis=0) - j * part[j]) / np.sqrt(j * (j + 1))
        for part in split(X, groups)
        for j in range(1, len(part))
    ]
    Y, degrees, d = np.array(rows), len(rows), X.shape[1]
    trace = np.linalg.eigvalsh(Y @ Y.T)[: degrees - n_spikes].sum() / degrees
    squares = []
    for i, j in itertools.combinations(range(degrees), 2):
        others = np.delete(Y, [i, j], axis=0)
        squares.append((Y[i] @ (Y[j] - np.linalg.pinv(others) @ (others @ Y[j]))) ** 2)
    centre = (d - n_spikes - degrees) / (d - n_spikes) * trace
    return (lfd_test(X, groups) - centre) / np.sqrt(np.mean(squares))


def schott_test(X, groups):
    (H, G), n, k = scatters(X, groups), len(X), len(np.unique(groups))
    h, e = k - 1, n - k
    a = (np.sum(G * G) - np.trace(G) ** 2 / e) / ((e + 2) * (e - 1))
    return (np.trace(H) / h - np.trace(G) / e) / np.sqrt(2 * a * (n - 1) / (h * e))


def _two_groups(X, groups):
    first, second = split(X, groups)
    pooled = scatters(X, groups)[1] / (len(X) - 2)
    return first.mean(axis=0) - second.mean(axis=0), len(first) * len(second) / len(X), pooled


def bai_saranadasa_test(X, groups):
    (delta, t, S), e = _two_groups(X, groups), len(X) - 2
    b = e**2 * (np.sum(S * S) - np.trace(S) ** 2 / e) / ((e + 2) * (e - 1))
    return (t * delta @ delta - np.trace(S)) / np.sqrt(2 * (e + 1) * b / e)


def srivastava_test(X, groups):
    delta, t, S = _two_groups(X, groups)
    return t * delta @ np.linalg.pinv(S, rcond=1e-11, hermitian=True) @ delta


def chen_qin_test(X, groups):
    """As U-statistics over distinct samples."""
    first, second = split(X, groups)
    distance, variance = -2 * np.mean(first @ second.T), 0.0
    for part in (first, second):
        K, size = part @ part.T, len(part)
        distance += (K.sum() - np.trace(K)) / (size * (size - 1))
        i, j, k, m = np.array(list(itertools.permutations(range(size), 4))).T
        variance += 2 * np.mean((K[i, k] - K[i, m] - K[j, k] + K[j, m]) ** 2 / 4) / (size * (size - 1))
    variance += 4 * np.sum(np.cov(first.T) * np.cov(second.T)) / (len(first) * len(second))
    return distance / np.sqrt(variance)


def cai_xia_test(X, groups):
    parts = split(X, groups)
    pooled = sum((len(part) - 1) * part.var(axis=0, ddof=1) for part in parts) / (len(X) - len(parts))
    distances = sum(
        len(a) * len(b) / (len(a) + len(b)) * (a.mean(axis=0) - b.mean(axis=0)) ** 2
        for a, b in itertools.combinations(parts, 2)
    )
    return np.max(distances / pooled)


def cai_liu_xia_test(X, groups):
    delta, t, S = _two_groups(X, groups)
    return t * np.max(delta**2 / np.diag(S))


def feng_test(X, groups):
    first, second = split(X, groups)
    n1, n2, v1, v2 = len(first), len(second), first.var(axis=0, ddof=1), second.var(axis=0, ddof=1)
    delta = first.mean(axis=0) - second.mean(axis=0)
    return np.sum((delta**2 - v1 / n1 - v2 / n2) / (v1 + v2 * n1 / n2))

"""The papers' decompositions, the slow way with NumPy alone. Each returns (eigenvalues, components)."""

import numpy as np
from scipy import special, stats


def centre(X, standardize=False):
    X = X - X.mean(axis=0)
    return X / X.std(axis=0, ddof=1) if standardize else X


def signed(rows):
    rows = np.array(rows)
    return rows * np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def pca(X, m):
    directions, singular, _ = np.linalg.svd(centre(X).T, full_matrices=False)
    return singular[:m] ** 2 / (len(X) - 1), signed(directions.T[:m])


def noise_reduced_pca(X, m):
    values, directions = pca(X, min(X.shape))
    reduced = np.array([values[j] - values[j + 1 :].sum() / (len(X) - j - 2) for j in range(m)])
    return reduced, directions[:m] * np.sqrt(values[:m] / reduced)[:, None]


def automatic_sparse_pca(X, m, omega=1.0):
    values, directions = noise_reduced_pca(X, m)
    for row, mass in zip(directions, np.broadcast_to(omega, m), strict=True):
        ordered = np.sort(np.abs(row))[::-1]
        last = ordered[min(np.searchsorted(np.cumsum(ordered**2), mass), len(row) - 1)]
        row[np.abs(row) < last * (1 - 1e-12)] = 0
    return values, directions


def thresholded_pca(X, m, threshold=0.05):
    values, directions = pca(X, m)
    level = np.minimum(threshold, np.abs(directions).max(axis=1, keepdims=True))
    return values, unit(directions * (np.abs(directions) >= level))


def cross_data_pca(X, m, first_half):
    first, second = (centre(half) / np.sqrt(len(half) - 1) for half in (X[first_half], X[~first_half]))
    left, singular, right = np.linalg.svd(first @ second.T)
    return singular[:m], signed(unit(left[:, :m].T @ first + right[:m] @ second))


def pca_on(X, m, features):
    values, reduced = pca(X[:, features], m)
    directions = np.zeros((len(values), X.shape[1]))
    directions[:, features] = reduced
    return values, directions


def diagonal_set(X, alpha=3.0, fewest=10, noise=None):
    variances = X.var(axis=0, ddof=1)
    noise = noise or np.median(variances)
    selected = variances >= noise * (1 + alpha * np.sqrt(np.log(max(X.shape)) / len(X)))
    selected[np.argsort(-variances)[:fewest]] = True
    return noise, selected


def diagonal_thresholding_pca(X, m, **options):
    return pca_on(X, m, diagonal_set(X, **options)[1])


def hard(t, level):
    return t * (np.abs(t) > level)


def soft(t, level):
    return np.sign(t) * np.maximum(np.abs(t) - level, 0)


def scad(t, level, a=3.7):
    middle = ((a - 1) * t - np.sign(t) * a * level) / (a - 2)
    return np.select([np.abs(t) <= 2 * level, np.abs(t) <= a * level], [soft(t, level), middle], t)


def iterative_thresholding_pca(X, m, rule=hard, steps=None, init=None):
    """Also returns the number of steps."""
    n, (noise, selected) = len(X), diagonal_set(X)
    values, start = pca_on(X, m, selected)
    levels = 1.5 * np.sqrt(np.maximum(values / noise, 1) * np.log(max(X.shape)) / n)
    X, basis = centre(X), np.linalg.qr((start if init is None else init).T)[0]
    for step in range(1, 201):
        previous, basis = basis, np.linalg.qr(rule(X.T @ (X @ basis) / (n - 1) / noise, levels))[0]
        loss = 1 - np.linalg.svd(previous.T @ basis)[1].min() ** 2
        if step == steps or (steps is None and loss <= n**-2):
            break
    return (X @ basis).var(axis=0, ddof=1), signed(basis.T), step


def augmented_pca(X, m, rule="covariance"):
    (n, d), (noise, selected) = X.shape, diagonal_set(X)
    values, start = pca_on(X, m, selected)
    scores = centre(X) @ start.T
    if rule == "covariance":
        covariances = centre(X).T @ scores / (n - 1) / noise / np.sqrt(values / noise)
        selected |= np.linalg.norm(covariances, axis=1) > np.sqrt(2 * np.log(d) / n) + np.sqrt(m / n)
    else:
        correlations = centre(X, True).T @ centre(scores, True) / (n - 1)
        selected = np.abs(correlations).max(axis=1) > stats.norm.isf(1 / (2 * d)) / np.sqrt(n)
    return pca_on(X, m, selected)


def regularized_pca(X, m, penalty=0.1):
    X, rotation = centre(X), pca(X, m)[1].T
    levels = penalty * np.abs(X.T @ (X @ rotation)).max(axis=0)
    sparse = soft(X.T @ (X @ rotation), levels)
    for _ in range(500):
        left, _, right = np.linalg.svd(X.T @ (X @ sparse), full_matrices=False)
        previous, sparse = sparse, soft(X.T @ (X @ left @ right), levels)
        if np.linalg.norm(unit(sparse.T) - unit(previous.T), axis=1).max() <= 1e-3:
            break
    return (X @ unit(sparse.T).T).var(axis=0, ddof=1), signed(unit(sparse.T))


def _posterior(z):
    middle = np.median(z)
    atoms, centres = middle + np.arange(-96, 97) * 0.25, middle + np.arange(-192, 193) * 0.125
    inside = np.abs(z - middle) <= 24
    counts = np.histogram(z[inside], np.r_[centres - 0.0625, centres[-1] + 0.0625])[0]
    likelihood, prior = stats.norm.pdf(centres[:, None] - atoms) + 1e-18, np.full(len(atoms), 1 / len(atoms))
    for _ in range(201):
        posterior = likelihood * prior / (likelihood @ prior)[:, None]
        prior = counts @ posterior / counts.sum()
    mean = posterior @ atoms
    variance = posterior @ atoms**2 - mean**2
    return np.where(inside, np.interp(z, centres, mean), z), np.where(
        inside, np.interp(z, centres, variance), 1
    )


def empirical_bayes_pca(X, m):
    values, X = noise_reduced_pca(X, m)[0], centre(X)
    vectors, f = np.linalg.svd(X, full_matrices=False)[0][:, :m], len(X) - 1 - m
    residual = ((X**2).sum(axis=0) - ((vectors.T @ X) ** 2).sum(axis=0)) / f
    f0 = 1 + 2 / max(np.log(residual).var() - special.polygamma(1, f / 2), 1e-6)
    noise = np.sqrt((f0 * np.exp(np.log(residual).mean() + 1 / f - 1 / f0) + f * residual) / (f0 + f))
    for _ in range(3):
        means, variances = np.moveaxis([_posterior(row / noise) for row in vectors.T @ X], 1, 0)
        vectors = np.linalg.qr(X @ (noise * means).T - vectors * (noise**2 * variances).sum(axis=1))[0]
    return values, signed(unit(noise * means))


def jackknife_factors(X, m):
    """By n real refits."""
    left_out = []
    for row in range(len(X)):
        rest = np.delete(X, row, axis=0)
        left_out.append(pca(rest, m)[1] @ (X[row] - rest.mean(axis=0)))
    return np.sqrt(np.sum(np.square(left_out), axis=0) / (pca(X, m)[0] * (len(X) - 1)))


def rescaled_spikes(X, most=None):
    """Section 2.4 of Lee, Zou and Wright: the population eigenvalues over the noise, and the noise."""
    (n, d), values = X.shape, pca(X, min(X.shape))[0]
    gamma, total = d / (n - 1), float(d)
    for _ in range(200_000):
        rescaled = total * values / values.sum()
        rescaled = rescaled[rescaled > (1 + np.sqrt(gamma)) ** 2][:most]
        spikes = (rescaled + 1 - gamma + np.sqrt((rescaled + 1 - gamma) ** 2 - 4 * rescaled)) / 2
        previous, total = total, spikes.sum() + d - len(spikes)
        if abs(total - previous) < 1e-14 * total:
            break
    return spikes, values.sum() / total

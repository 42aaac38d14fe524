"""The tests of effects, written the slow way: whole matrices, pseudo-inverses and loops."""

import itertools

import numpy as np
from scipy import integrate, optimize, special, stats


def projection(columns):
    return columns @ np.linalg.pinv(columns, 1e-10)


def power(matrix, exponent):
    """Over the non-zero eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def coordinates(Z, D):
    """Q1 and Q2: orthonormal rows for the effect after the covariates, and for the residuals."""
    whole = projection(np.c_[Z, D])
    spans = (whole - projection(Z), np.eye(len(Z)) - whole)
    return [vectors[:, values > 0.5].T for values, vectors in map(np.linalg.eigh, spans)]


def noise_levels(gram, design):
    root = np.ones(len(gram))
    for index in range(8):
        remove = np.eye(len(gram)) - projection(root[:, None] * design)
        residual = remove @ (root[:, None] * gram * root) @ remove
        if index == 0:
            ridge = 0.1 * np.median(np.linalg.eigvalsh(residual)[design.shape[1] :])
        precision = remove @ np.linalg.inv(residual + ridge * np.eye(len(gram))) @ remove
        levels = (np.diag(remove) / np.diag(precision) - ridge) / root**2
        root = (levels / np.median(levels)) ** -0.5
    return root**-2


def hollow(A, B, S):
    """A - B Y B, with Y inside S and chosen by least squares to clear A inside S."""
    entries = np.argwhere(S)
    changes = np.array([np.outer(B[:, i], B[j])[S > 0] for i, j in entries]).T
    Y = np.zeros_like(A)
    Y[S > 0] = np.linalg.lstsq(changes, A[S > 0], 1e-10)[0]
    return A - B @ Y @ B


def _precisions(X, Z, S):
    n = len(X)
    R, m = np.eye(n) - projection(Z), n - np.linalg.matrix_rank(Z)
    values = np.linalg.svd(R @ X, compute_uv=False) ** 2
    values = values[values > 1e-10 * values[0]]
    P = R @ np.linalg.inv(R @ X @ X.T @ R + 0.1 * np.median(values) * len(values) / m * np.eye(n)) @ R

    def E(L):
        return L @ Z @ np.linalg.pinv(Z.T @ L @ Z) @ Z.T @ L

    L = np.eye(n) * np.trace(P) / m
    for _ in range(12):
        L = S * (P + E(L))
    return P, L, L - E(L)


def manova(X, D, Z, kind, subjects=None, weights=None):
    """The statistic, and its value for every pattern of signs."""
    n = len(X)
    units = np.arange(n) if subjects is None else subjects
    S = 1.0 * (units[:, None] == units)
    if weights is not None:
        root = np.sqrt(weights * np.median(1 / weights))[:, None]
        X, D, Z = root * X, root * D, root * Z
    if kind == "lfd" and subjects is not None:
        V, pairs = np.linalg.inv(_precisions(X, Z, S)[1]), np.argwhere(S - np.eye(n))
        rho = np.clip(sum(V[i, j] for i, j in pairs) / sum(V[i, i] for i, _ in pairs), 0, 0.99)
        X, D, Z = (power((1 - rho) * np.eye(n) + rho * S, -0.5) @ part for part in (X, D, Z))

    R = np.eye(n) - projection(Z)
    H = projection(R @ D)
    if kind == "lfd":
        P, L, P0 = _precisions(X, Z, S)
        G, U = power(L, -0.5), P0 @ D @ np.linalg.inv(D.T @ P0 @ D) @ D.T @ R
        C = G @ hollow(hollow((U + U.T + 2 * H) / 4, R - H, S), R, S) @ G
        A, Rw = -G @ P @ G, G @ P0 @ G
    else:
        C, A, Rw = hollow(hollow(H, R - H, S), R, S), R @ X @ X.T @ R, R
    F = power(S * Rw, -0.5)
    W = C * (F @ hollow(A, Rw, S) @ F)
    patterns = itertools.product([1, -1], repeat=units.max() + 1) if units.max() < 12 else ()
    return np.sum(C * A), np.array([s @ W @ s for s in (np.array(signs)[units] for signs in patterns)])


def standardised_gram(X, design):
    residuals = X - projection(design) @ X
    residuals /= np.linalg.norm(residuals, axis=0)
    return residuals @ residuals.T


def shrunken_levels(X, D, Z):
    """theta, nu and a."""
    (n, d), design = X.shape, np.c_[Z, D]
    m, h = n - design.shape[1], D.shape[1]
    K, B = power(standardised_gram(X, design), 1 + 2 / m), projection(np.c_[np.ones(n), D])
    C = B**2 / np.outer(np.diag(B), np.diag(B))
    theta = eta = np.zeros(n)
    for _ in range(10):
        w = np.diag(np.exp(-theta / 2))
        R = np.eye(n) - projection(w @ design)
        S = R @ w @ K @ w @ R
        S *= m / np.trace(S)
        r, s = np.diag(R), np.diag(S)
        x, _, rank, _ = np.linalg.lstsq(R * R, s, 1e-9)
        f = m * (m + 1) / 2 - rank
        nu = max(0, min(d, 2 * (f - 2) / max(np.sum(S**2) - x @ s, 1e-12)) - 1)
        t = 0.25**2 + np.maximum(eta - 0.5, 0) ** 2
        T_inverse = np.linalg.inv(np.diag(t) + 1.5**2 * C)
        J = nu / 2 * (R * R - np.outer(r, r) / m)
        V = np.linalg.inv(T_inverse + J)
        theta = theta + np.clip(V @ (nu / 2 * (s - r) - T_inverse @ theta), -1, 1)
        eta = t * (T_inverse @ theta)
    u = V @ (np.diag(projection(w @ design) - projection(w @ Z)) / h - r / m)
    return theta, nu, u @ J @ u / 4


def _trigamma_root(value):
    return optimize.brentq(lambda x: special.polygamma(1, x) - value, 1e-6, 1e9, xtol=1e-13)


def prior(s2, f, means=None, cautious=False):
    """s0 and d0, for at least 30 features if there is a trend."""
    e, basis = np.log(s2) - special.digamma(f / 2) + np.log(f / 2), np.ones((len(s2), 1))
    if means is not None:
        t = (means - means.min()) / np.ptp(means)
        g = [np.maximum(t - k, 0) ** 3 / (1 - k) for k in np.quantile(t, [0, 1 / 3, 2 / 3])]
        basis = np.c_[basis, t, g[0] - g[2], g[1] - g[2]]
    fitted, free, chance = projection(basis) @ e, len(s2) - basis.shape[1], special.polygamma(1, f / 2)
    excess = np.sum((e - fitted) ** 2) / free - chance
    d0 = 2 * _trigamma_root(max(excess, chance * np.sqrt(2 / free)) if cautious else excess)
    return np.exp(fitted + special.digamma(d0 / 2) - np.log(d0 / 2)), d0


def moderated(s2, f, cautious=False):
    s0, d0 = prior(s2, f, cautious=cautious)
    return (f * s2 + d0 * s0) / (f + d0), d0


def with_subjects(X, D, Z, subjects):
    """Effects, F and p, with a flat prior."""
    n, B = len(X), np.eye(subjects.max() + 1)[subjects]
    S, design, h = B @ B.T, np.c_[Z, D], D.shape[1]
    Pw = np.eye(n) - projection(np.c_[design, B])
    Pb = np.eye(n) - projection(design) - Pw
    eb, ew = (
        np.mean(np.log(np.sum((P @ X) ** 2, axis=0) / 2)) - special.digamma(np.trace(P) / 2) for P in (Pb, Pw)
    )
    g = max(0, np.exp(eb - ew) - 1) * np.trace(Pb) / np.sum(Pb * S)
    X, D, Z = (power(np.eye(n) + g * S, -0.5) @ part for part in (X, D, Z))

    Q1, Q2 = coordinates(Z, D)
    M = Q2.T @ Q2
    c = Q1 @ power(M * S, -0.5)
    blocks = [c * inside @ M for inside in B.T]
    U = np.vstack(blocks)
    w = np.maximum(np.linalg.eigvalsh(U.T @ U), 0) / np.sum(U**2)

    # The mean and the variance of ln V, from its Mellin transform, by differences.
    def log_moment(order):
        def integrand(log_u):
            return np.exp(order * log_u - np.sum(np.log1p(2 * np.exp(log_u) * w)) / 2)

        # E V^-order, by parts so that the integral converges fast at zero too.
        def by_parts(log_u):
            return integrand(log_u) * np.sum(w * np.exp(log_u) / (1 + 2 * w * np.exp(log_u)))

        total = integrate.quad(by_parts, -60, 60, points=[-5, 0, 5], epsabs=1e-14, epsrel=1e-13, limit=200)[0]
        return np.log(total / special.gamma(1 + order))

    step = 1e-3
    mean, variance = (
        (log_moment(-step) - log_moment(step)) / (2 * step),
        (log_moment(step) + log_moment(-step)) / step**2,
    )
    f = 2 * _trigamma_root(variance)
    s2 = np.sum((U @ X) ** 2, axis=0) / np.sum(U**2) / (f / 2 * np.exp(mean - special.digamma(f / 2)))
    v, d0 = moderated(s2, f, cautious=True)

    average = sum(
        np.outer(block @ x, block @ x) / own for block in blocks for x, own in zip(X.T, v, strict=True)
    )
    between = np.trace(average) ** 2 / np.sum(average**2)
    F = np.sum((Q1 @ X) ** 2, axis=0) / (h * v)
    effects = np.linalg.lstsq(np.c_[Z, D], X)[0][-h:]
    return effects, F, stats.f.sf(F, between, d0 + between / (h * np.sum(w**2)))


def with_hidden_factors(X, D, Z, controls=None):
    """Effects, F and p, with a flat prior."""
    (Q1, Q2), d = coordinates(Z, D), X.shape[1]
    h, m = len(Q1), len(Q2)
    v, d0 = moderated(np.sum((Q2 @ X) ** 2, axis=0) / m, m)
    for _ in range(3):
        G = power((Q2 @ X / v) @ (Q2 @ X).T / d, -0.5) @ Q2
        v, d0 = moderated(np.sum((G @ X) ** 2, axis=0) / m, m)
    f, z, a = m + d0, Q1 @ X / np.sqrt(v), G @ X / np.sqrt(v)
    noise = np.sum(Q2**2, axis=0) / np.sum(G**2, axis=0)
    used = np.ones(d, bool) if controls is None else controls
    weight, share, k, T = 1.0 * used, 0.1, 9, None

    def limited(T):
        return T if controls is not None else T * min(1, 1.2 * np.sum(C**2 * noise) / np.trace(T))

    def distances(r, T):
        return np.array([column @ np.linalg.inv(T) @ column for column in r.T])

    for _ in range(15):
        normal = a * weight @ a.T
        b = z * weight @ a.T @ np.linalg.inv(normal)
        C, g = Q1 - b @ G, distances(a, normal)
        c = 1 - weight * g
        every = (z - b @ a) / np.sqrt(c * (c + g))
        r = every[:, used]
        if T is None:
            T = r @ r.T / used.sum()
            T = limited(T * np.median(distances(r, T)) / h / stats.f.median(h, f))
        q = distances(r, T)
        wide = q * (h + 4) / (h * k)
        u0, u1 = (f + h) / (f + q), (f + h) / (f + wide)
        odds = share / (1 - share) * (k * h / (h + 4)) ** (-h / 2) * (u1 / u0) ** ((f + h) / 2)
        odds *= (wide * u1) ** 2 / (h * (h + 2))
        p = odds / (1 + odds)
        weight[used] = (1 - p) * u0 + p * u1 / k
        T = limited(r * ((1 - p) * u0) @ r.T / np.sum((1 - p) * u0))
        k, share = max(9, np.sum(p * u1 * q / h) / np.sum(p * u1)), np.clip(p.mean(), 1e-4, 0.5)
    F = distances(every, T) / h
    degrees = 1 / (1 / (0.85 * f) + 2 / (used.sum() * (1 - share) - m))
    return np.linalg.solve(Q1 @ D, C @ X), F, stats.f.sf(F, h, degrees)


def chance_positive(b):
    """By Imhof's (1961) integral."""

    def integrand(u):
        return np.sin(np.sum(np.arctan(b * u)) / 2) / (u * np.prod((1 + (b * u) ** 2) ** 0.25))

    b = b / np.abs(b).max()
    return 0.5 + integrate.quad(integrand, 0, np.inf, epsabs=1e-12, limit=500)[0] / np.pi


def rotation(X, D, Z, members, automatic):
    """p, p_shift and p_mixed."""
    (n, d), design = X.shape, np.c_[Z, D]
    K, theta = standardised_gram(X, design), np.zeros(n)
    if automatic:
        theta = shrunken_levels(X, D, Z)[0]
        if d >= max(50, 2 * n):
            theta = theta + projection(np.c_[np.ones(n), D]) @ (np.log(noise_levels(K, design)) - theta)
    w = np.exp(-theta / 2)[:, None]
    Q1, Q2 = coordinates(w * Z, w * D)
    Q1 = np.linalg.eigh(Q1 @ np.diag(np.diag(K)) @ Q1.T)[1].T @ Q1
    h, m, Y = len(Q1), len(Q2), np.r_[Q1, Q2] @ (w * X)
    N, (s0, d0) = h + m, prior(np.sum(Y[h:] ** 2, axis=0) / m, m, X.mean(axis=0))

    shared = sum(np.outer(Y[:, j], Y[:, j]) / (d0 * s0[j] + Y[:, j] @ Y[:, j]) for j in members)
    outside = np.eye(N) - projection(np.linalg.eigh(shared)[1][:, -3:])
    z = [Y[:, j] / np.sqrt((d0 * s0[j] + Y[:, j] @ outside @ Y[:, j]) / (d0 + N - 3)) for j in members]
    G = sum(np.outer(own, own) for own in z)
    g = np.linalg.inv(G + 4 * np.trace(G) / N * np.eye(N)) @ sum(z)
    shift = stats.f.sf(np.mean(g[:h] ** 2) / np.mean(g[h:] ** 2), h, m)
    inverses = [np.linalg.inv(G[i:, i:] + 5 * np.eye(N - i)) for i in range(h)]
    each = [chance_positive(A[0, 0] - np.linalg.eigvalsh(A)) for A in inverses]
    mixed = stats.combine_pvalues(each).pvalue
    return 1 / (0.7 / shift + 0.3 / mixed), shift, mixed

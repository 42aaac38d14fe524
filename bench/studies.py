"""Weights, gaps and calibration on data that is not the papers' ideal."""

import itertools
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import adjusted_rand_score

import hdlss
from hdlss import datasets

from .data import real_data
from .report import run_parts, table

Rows = Iterator[list[object]]
REAL = ("all_leukemia", "golub", "srbct", "colon", "lung", "su", "covid19", "hapmap3_ceu_tsi")


def real_sets(names: tuple[str, ...] = REAL) -> dict[str, np.ndarray]:
    """Raw intensities and counts are put on a log scale."""
    found = {name: data[0] for name in names if (data := real_data(name))}
    return {name: np.log1p(X) if name in ("colon", "covid19") else X for name, X in found.items()}


def noisy_sample(quick: bool) -> None:
    rng, classes, found = np.random.default_rng(0), np.arange(40) % 2, []
    for _ in range(2 if quick else 50):
        X = rng.standard_normal((40, 20_000)) * np.where(np.arange(40) == 5, 1.5, 1)[:, None]
        X[:, :250] += 2 * classes[:, None] - 1
        fits = [hdlss.cluster(X, weights=weights) for weights in (None, "auto")]
        found.append([[adjusted_rand_score(classes, f.labels), f.pca.eigenvalues[0] / 251] for f in fits])
    rows = zip(
        ["adjusted Rand index of `cluster`", "noise-reduced over true eigenvalue"],
        *np.mean(found, axis=0),
        strict=True,
    )
    table(
        "Two classes, 40 x 20,000; one sample has 1.5 times the noise", ["", "unweighted", "weighted"], rows
    )


def weighted(quick: bool) -> None:
    def ratio(X: np.ndarray, n_noisy: int) -> str:
        rng, found = np.random.default_rng(0), []
        for _ in range(2 if quick else 20):
            training, rest = np.split(rng.permutation(X), [20])
            training[:n_noisy] += 1.5 * X.std(axis=0) * rng.standard_normal((n_noisy, X.shape[1]))
            fits = [hdlss.pca(training, 3, weights=weights) for weights in ("auto", None)]
            found.append(
                np.divide(*(np.sum(((rest - rest.mean(axis=0)) @ f.components.T) ** 2) for f in fits))
            )
        return f"{np.mean(found):.2f}"

    sets = real_sets()
    rows = (
        [label, *(ratio(X, count) for X in sets.values())]
        for label, count in [("as it is", 0), ("two noisy samples", 2)]
    )
    table("Held-out variance of weighted PCA over PCA's", ["", *sets], rows)


def gaps(quick: bool) -> None:
    patterns = {
        "30 %": lambda rng, shape: np.full((*shape[:-1], 1), 0.3),
        "0 to 70 % by sample": lambda rng, shape: rng.uniform(0, 0.7, (*shape[:-1], 1)),
        "80 %": lambda rng, shape: np.full((*shape[:-1], 1), 0.8),
    }

    def rows() -> Rows:
        for (n, d), (label, share) in itertools.product([(10, 500), (30, 200), (30, 2500)], patterns.items()):
            rng, value, runs = np.random.default_rng(0), d ** (2 / 3), 20 if quick else 500
            X = rng.standard_normal((runs, n, d))
            X[..., : d // 2] += (2 * (value - 1) / d) ** 0.5 * rng.standard_normal((runs, n, 1))
            X[rng.random(X.shape) < share(rng, X.shape)] = np.nan
            seen = ~np.isnan(X)
            X = X[(1.0 * seen @ seen.mT).min(axis=(1, 2)) > 0]
            options = {"missing": "pairwise", "assume": "harmless_gaps"}  # Some of these would be refused.
            results = [
                (hdlss.eigenvalue_interval(X, **options), value),
                (hdlss.eigenvalue_interval(X, method="cross_data", **options), value),
                (hdlss.contribution_ratio_interval(X, **options), value / (value + d - 1)),
            ]
            yield [
                n,
                d,
                label,
                *(f"{100 * np.mean((r.low <= truth) & (truth <= r.high)):.0f}" for r, truth in results),
            ]

    table(
        "Coverage at 95 % with gaps",
        ["n", "d", "missing", "eigenvalue", "eigenvalue, cross-data", "share"],
        rows(),
    )


def calibration(quick: bool) -> None:
    simulated = datasets.make_spiked(1000, np.eye(2, 20).repeat(150, 1), [100, 50], rng=0).X
    sets = {"simulated": simulated} | real_sets(("all_leukemia", "golub", "hapmap3_ceu_tsi"))

    def spread(method: str, name: str) -> str:
        rng, X, ratios = np.random.default_rng(0), sets[name].astype(np.float32), []
        size = 60 if name == "simulated" else 2 * len(X) // 3
        for _ in range(1 if quick else 3 if method == "regularized_pca" else 15):
            training, rest = np.split(rng.permutation(X), [size])
            fit = getattr(hdlss, method)(training, 2 if name == "simulated" else 1, calibrate=True)
            new = np.sqrt(np.mean(fit.transform(rest) ** 2, axis=0) / np.mean(fit.scores**2, axis=0))
            ratios.append([new * fit.calibration, new])
        return "; ".join(f"{before:.2f} to {after:.2f}" for before, after in np.mean(ratios, axis=0).T)

    rows = (
        [f"`{method}`", *(spread(method, name) for name in sets)]
        for method in hdlss.__all__
        if method.endswith("pca")
    )
    table("Spread of new over training scores, before and after calibration", ["", *sets], rows)


def prediction(quick: bool) -> None:
    rng, classes, found = np.random.default_rng(0), np.repeat([0, 1, 2], [50, 30, 20]), []
    for _ in range(2 if quick else 50):
        training, new = rng.choice([-0.3, 0, 0.3], (3, 5000))[classes] + 2 * rng.standard_normal(
            (2, 100, 5000)
        )
        found.append(
            [
                adjusted_rand_score(classes, hdlss.cluster(training, 3, omega=omega).predict(new))
                for omega in (0.1, None)
            ]
        )
    table(
        "Clusters of new samples in Lee, Zou and Wright's design",
        ["", "`omega=0.1`", "`omega=None`"],
        [["adjusted Rand index", *np.mean(found, axis=0)]],
    )


if __name__ == "__main__":
    run_parts(__doc__, noisy_sample, weighted, gaps, calibration, prediction)

"""Lee, Zou and Wright: the scores of new samples."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import hdlss

from ..data import real_data
from .cells import Cell, cell, published


def tables_1_2(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row in itertools.islice(published("lee_tables_1_2"), 4 if quick else None):
        aspect, n = int(row["gamma"]), int(row["n"])
        found = defaultdict(list)
        for _ in range(5 if quick else 1000 if aspect == 1 else 200 if aspect == 20 else 100):
            training, new = data = 2 * rng.standard_normal((2, n, aspect * n), np.float32)
            # The paper prints the eigenvalue here, where its root is meant.
            data[..., :2] *= np.sqrt(np.array([4, 2]) * (1 + aspect**0.5))
            fit = hdlss.bias_adjusted_pca(training, method="spiked")
            found["direction", "empirical"].append(np.abs(np.diag(fit.components)))
            found["direction", "estimated"].append(fit.direction_cosine)
            found["score", "empirical"].append(
                np.abs(np.diag(np.corrcoef(fit.scores.T, training[:, :2].T), 2))
            )
            found["score", "estimated"].append(fit.score_correlation)
            sizes = [
                np.linalg.norm(scores, axis=0) for scores in (fit.transform(new, adjust=False), fit.scores)
            ]
            found["shrinkage", "empirical"].append(sizes[0] / sizes[1])
            found["shrinkage", "estimated"].append(fit.shrinkage)
        for ((measure, kind), values), number in itertools.product(found.items(), (1, 2)):
            panel, expected = f"PC {number}: {measure} by d / n", row[f"{measure} {number} {kind}"]
            yield cell(panel, f"{kind}, n = {n}", aspect, np.array(values)[:, number - 1], expected, 1000)


def table_3(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row in published("lee_table_3"):
        n, genes, errors = int(row["n"]), int(row["g"]), defaultdict(list)
        for _ in range(3 if quick else 300):
            data = 3.5 + 2 * rng.standard_normal((2, n, 5000), np.float32)
            data[..., :genes] += np.repeat([-0.5, 0.5], n // 2)[:, None]
            outcomes = 2 * data[..., :genes].mean(axis=-1) + rng.standard_normal((2, n))
            fit = hdlss.bias_adjusted_pca(data[0], 1, method="spiked")
            line = np.polyfit(fit.scores[:, 0], outcomes[0], 1)
            for name, scores, outcome in [
                ("unadjusted", fit.transform(data[1], adjust=False), outcomes[1]),
                ("adjusted", fit.transform(data[1]), outcomes[1]),
                ("training", fit.scores, outcomes[0]),
            ]:
                errors[name].append(np.mean((np.polyval(line, scores[:, 0]) - outcome) ** 2))
        for name, values in errors.items():
            yield cell(f"n = {n}: squared error by genes", name, genes, values, row[name], 1000)


def hapmap(quick: bool) -> Iterator[Cell]:
    """Our data is smaller than the paper's, so its figures (0.319, 0.325 and 2) are no target."""
    if data := real_data("hapmap3_ceu_tsi"):
        X = data[0]
        for method in ("jackknife", "spiked"):
            fit = hdlss.bias_adjusted_pca(X, 1, method=method, standardize=True)
            yield cell("CEU and TSI, by markers", f"{method} factor", X.shape[1], fit.shrinkage)
        yield cell("CEU and TSI, by markers", "spikes", X.shape[1], hdlss.count_spikes(X, standardize=True))


SIMULATIONS, ANALYSES = [tables_1_2, table_3], [hapmap]

"""Ma: iterative thresholding, with 1024 samples of 2048 features."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pywt

import hdlss
from hdlss.datasets import make_signal, make_spiked, to_wavelets

from .cells import Cell, cell, published


def signal(name: str) -> np.ndarray:
    """The paper does not specify its step function. Donoho and Johnstone's, less its mean, fits its table."""
    if name != "step":
        return make_signal(name)
    blocks = pywt.data.demo_signal("Blocks", 2048)
    return (blocks - blocks.mean()) / np.linalg.norm(blocks - blocks.mean())


def johnstone_lu(X: np.ndarray, count: int) -> np.ndarray:
    """The paper's DTSPCA columns: Algorithm 2, and then Johnstone and Lu's universal threshold."""
    fit = hdlss.diagonal_thresholding_pca(X, count, alpha=1)
    spikes = fit.eigenvalues[:, None] / np.median(X.var(axis=0, ddof=1)) - 1
    error = np.sqrt((spikes + 1) / len(X)) / spikes  # of one entry of a sample eigenvector
    level = error * np.sqrt(2 * np.log(fit.support_size[:, None]))
    return fit.components * (np.abs(fit.components) > level)


METHODS = {
    # The paper names no floor on the first selection. Three fits its losses: see `min_features`.
    "ITSPCA": lambda X, count: hdlss.iterative_thresholding_pca(X, count, min_features=3).components,
    "AUGSPCA": lambda X, count: hdlss.augmented_pca(X, count, rule="covariance").components,
    "CORSPCA": lambda X, count: hdlss.augmented_pca(X, count, rule="correlation").components,
    "DTSPCA": johnstone_lu,
}


def table_1(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row in itertools.islice(published("ma_table_1"), 10 if quick else 0, None, 3 if quick else 1):
        direction, found = to_wavelets(signal(row["signal"])), defaultdict(list)
        for _ in range(3 if quick else 100):
            X = make_spiked(1024, direction, float(row["spike"]), rng=rng).X.astype(np.float32)
            for name, method in METHODS.items():
                estimate = method(X, 1)
                found[name, "loss"].append(hdlss.metrics.subspace_loss(estimate, direction))
                found[name, "size"].append(np.count_nonzero(estimate))
        for (name, measure), values in found.items():
            panel = f"{row['signal']}: {measure} by spike"
            yield cell(panel, name, float(row["spike"]), values, row[f"{name} {measure}"], 100)


def _shifted_signals() -> np.ndarray:
    """The paper does not give its shifts. Multiples of 256 keep each signal's wavelet coefficients."""
    signals = [signal(name) for name in ("step", "poly", "peak", "sing")]
    candidates = (
        np.array([np.roll(curve, shift) for curve, shift in zip(signals, (0, *shifts), strict=True)])
        for shifts in itertools.product(range(0, 2048, 256), repeat=3)
    )
    return to_wavelets(min(candidates, key=lambda rows: np.sum((rows @ rows.T) ** 2)))


def table_2(quick: bool) -> Iterator[Cell]:
    rng, directions = np.random.default_rng(0), _shifted_signals()
    blocks = itertools.groupby(published("ma_table_2"), lambda row: row["spikes"])
    for spikes, block in itertools.islice(blocks, 1 if quick else None):
        rows, losses, counts = {int(row["m"]): row for row in block}, defaultdict(list), []
        for _ in range(3 if quick else 100):
            draw = make_spiked(1024, directions, np.array(spikes.split(), float), rng=rng)
            X = draw.X.astype(np.float32)
            counts.append(hdlss.count_spikes(X, "diagonal"))
            for (name, method), count in itertools.product(METHODS.items(), rows):
                estimate = method(X, count)
                losses[name, count].append(hdlss.metrics.subspace_loss(estimate, draw.components[:count]))
        for (name, count), values in losses.items():
            yield cell(f"Spikes {spikes}: loss by m", name, count, values, rows[count][name], 100)
        yield cell(
            "Spikes found by (3.12), by the smallest", "count", float(spikes.split()[-1]), counts, "4.00"
        )


def alignments(quick: bool) -> Iterator[Cell]:
    """The range of Table 1's ITSPCA column when a signal moves against the wavelets' grid."""
    rng = np.random.default_rng(0)
    noise, factors = (rng.standard_normal((2 if quick else 20, 1024, d), np.float32) for d in (2048, 1))
    for row in itertools.islice(published("ma_table_1"), 5, None, 7 if quick else 1):
        found = defaultdict(list)
        for shift in (0, 1, 6, 19, 45, 98, 135, 212):
            direction = to_wavelets(np.roll(signal(row["signal"]), shift)).astype(np.float32)
            fit = hdlss.iterative_thresholding_pca(
                noise + float(row["spike"]) ** 0.5 * factors * direction, 1
            )
            found["loss"].append(hdlss.metrics.subspace_loss(fit.components, direction))
            found["size"].append(fit.support_size)
        for measure, runs in found.items():
            for series, values in [("least", min(runs, key=np.mean)), ("most", max(runs, key=np.mean))]:
                yield cell(f"{row['signal']}: {measure} by spike", series, float(row["spike"]), values)


def min_features(quick: bool) -> Iterator[Cell]:
    """At spike 2 few features pass the variance threshold, and the paper does not say what it did then."""
    rng = np.random.default_rng(1)
    for row in (row for row in published("ma_table_1") if row["spike"] == "2"):
        direction, losses = to_wavelets(signal(row["signal"])), defaultdict(list)
        for _ in range(3 if quick else 100):
            X = make_spiked(1024, direction, 2, rng=rng).X.astype(np.float32)
            for fewest in (1, 2, 3, 5, 10):
                fit = hdlss.iterative_thresholding_pca(X, 1, min_features=fewest)
                losses[fewest].append(hdlss.metrics.subspace_loss(fit.components, direction))
        for fewest, values in losses.items():
            yield cell("ITSPCA: loss by min_features", row["signal"], fewest, values, row["ITSPCA loss"], 100)


SIMULATIONS, ANALYSES = [table_1, table_2], [alignments, min_features]

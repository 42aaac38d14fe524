"""Ma: iterative thresholding, with 1024 samples of 2048 features."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

import hdlss
from hdlss.datasets import make_signal, make_spiked, to_wavelets

from .cells import Cell, cell, published

METHODS = {
    "ITSPCA": hdlss.iterative_thresholding_pca,
    "AUGSPCA": partial(hdlss.augmented_pca, rule="covariance"),
    "CORSPCA": partial(hdlss.augmented_pca, rule="correlation"),
    "DTSPCA": hdlss.diagonal_thresholding_pca,
}


def table_1(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row in itertools.islice(published("ma_table_1"), 10 if quick else 0, None, 3 if quick else 1):
        direction, found = to_wavelets(make_signal(row["signal"])), defaultdict(list)
        for _ in range(3 if quick else 100):
            X = make_spiked(1024, direction, float(row["spike"]), rng=rng).X
            for name, method in METHODS.items():
                fit = method(X, 1)
                found[name, "loss"].append(hdlss.metrics.subspace_loss(fit.components, direction))
                found[name, "size"].append(fit.support_size)
        for (name, measure), values in found.items():
            panel = f"{row['signal']}: {measure} by spike"
            yield cell(panel, name, float(row["spike"]), values, row[f"{name} {measure}"], 100)


def _shifted_signals() -> np.ndarray:
    """The paper does not give its shifts. Multiples of 256 keep each signal's wavelet coefficients."""
    signals = [make_signal(name) for name in ("step", "poly", "peak", "sing")]
    candidates = (
        np.array([np.roll(signal, shift) for signal, shift in zip(signals, (0, *shifts), strict=True)])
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
            counts.append(hdlss.count_spikes(draw.X, "diagonal"))
            for (name, method), count in itertools.product(METHODS.items(), rows):
                estimate = method(draw.X, count).components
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
            direction = to_wavelets(np.roll(make_signal(row["signal"]), shift)).astype(np.float32)
            fit = hdlss.iterative_thresholding_pca(
                noise + float(row["spike"]) ** 0.5 * factors * direction, 1
            )
            found["loss"].append(hdlss.metrics.subspace_loss(fit.components, direction))
            found["size"].append(fit.support_size)
        for measure, runs in found.items():
            for series, values in [("least", min(runs, key=np.mean)), ("most", max(runs, key=np.mean))]:
                yield cell(f"{row['signal']}: {measure} by spike", series, float(row["spike"]), values)


SIMULATIONS, ANALYSES = [table_1, table_2], [alignments]

"""Yata and Aoshima: automatic sparse PCA."""

import itertools
import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.metrics.cluster import contingency_matrix

import hdlss
from hdlss import datasets

from ..data import real_data
from .cells import Cell, cell

WIDTHS = [2**power for power in range(6, 13)]
SETTINGS = {
    "S-i": datasets.make_single_feature_spikes,
    "S-ii": datasets.make_block_spikes,
    "S-iii": datasets.make_two_class_mixture,
    "S-iv": datasets.make_dense_spike,
}
SUPPORT_SIZES = {
    66: {0.1: ("17", "50"), 0.2: ("52", "134"), 0.5: ("381", "640")},
    128: {0.1: ("88", "13"), 0.2: ("229", "35"), 0.5: ("977", "223")},
}


def figures_2_3(quick: bool) -> Iterator[Cell]:
    rng, runs = np.random.default_rng(0), 3 if quick else 200
    for name, make in SETTINGS.items():
        thresholds = (0.01, 0.015, 0.02) if name == "S-iv" else (0.01, 0.05, 0.1)
        methods = {"automatic sparse": hdlss.automatic_sparse_pca, "PCA": hdlss.pca}
        methods |= {
            f"threshold {level}": partial(hdlss.thresholded_pca, threshold=level) for level in thresholds
        }
        axis, sizes = ("n", range(20, 101, 10)) if name == "S-iii" else ("d", WIDTHS)
        for size in sizes:
            draws = [make(size, rng=rng) if axis == "n" else make(None, size, rng=rng) for _ in range(runs)]
            X, truth = np.stack([draw.X for draw in draws]), draws[0].components
            for method, fit in methods.items():
                errors = hdlss.metrics.direction_error(fit(X, len(truth)).components, truth)
                for index in range(len(truth)):
                    yield cell(
                        f"{name}, direction {index + 1}: squared error by {axis}",
                        method,
                        size,
                        errors[:, index],
                    )


def figure_c1(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for name, width in itertools.product(("S-i", "S-ii"), WIDTHS):
        ratios = []
        for _ in range(2 if quick else 30):
            X, times = SETTINGS[name](None, width, rng=rng).X, [time.perf_counter()]
            for fit in (hdlss.regularized_pca, hdlss.automatic_sparse_pca):
                fit(X)
                times.append(time.perf_counter())
            ratios.append((times[1] - times[0]) / (times[2] - times[1]))
        yield cell("Regularized over automatic sparse: time by d", name, width, ratios)


def leukaemia(quick: bool) -> Iterator[Cell]:
    for count, sizes in SUPPORT_SIZES.items():
        data = datasets.load_leukemia(balanced=count == 66)
        for omega, expected in sizes.items():
            fit = hdlss.automatic_sparse_pca(data.X, omega=omega)
            for index, size in enumerate(expected):
                yield cell(
                    f"{count} samples: support by omega",
                    f"direction {index + 1}",
                    omega,
                    fit.support_size[index],
                    size,
                )
            if count == 66:
                agreeing = np.sum((fit.scores[:, 0] > 0) == (data.y == "T"))
                yield cell(
                    "66 samples: errors by omega", "sign rule", omega, min(agreeing, 66 - agreeing), "0"
                )
    X = datasets.load_leukemia(balanced=True).X
    for threshold, angle in [(0.01, "0.154"), (0.05, "0.266")]:
        first, second = hdlss.thresholded_pca(X, threshold=threshold).components
        yield cell(
            "66 samples: angle by threshold", "thresholded", threshold, math.asin(abs(first @ second)), angle
        )


def lung(quick: bool) -> Iterator[Cell]:
    """This cut has no squamous cell carcinomas, so colon metastases are the third class."""
    if not (data := real_data("lung")):
        return
    X, classes = (part[data[1] != "SmallCell"] for part in data)
    for omega in (0.1, 0.2, 0.5):
        result = hdlss.cluster(X, 3, omega=omega)
        counts = contingency_matrix(classes, result.labels)
        found = {
            "support, direction 1": result.pca.support_size[0],
            "support, direction 2": result.pca.support_size[1],
            "genes in both": np.sum(np.all(result.pca.components != 0, axis=0)),
            "samples misplaced": len(X) - counts.max(axis=0).sum(),
        }
        for name, value in found.items():
            yield cell(f"{len(X)} lung samples, by omega", name, omega, value)


SIMULATIONS, ANALYSES = [figures_2_3, figure_c1], [leukaemia, lung]

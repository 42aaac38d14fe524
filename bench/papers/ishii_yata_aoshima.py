"""Ishii, Yata and Aoshima: the first eigenvalue and its share, from ten samples."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import hdlss

from ..data import real_data
from .cells import Cell, cell, published

_BATCH = 100
# The paper cuts its eigenvalues and kappas off, so they are compared by their whole parts.
COLON = {"tumor": ("0.3601", "0.5797", "921", "1078"), "normal": ("0.3038", "0.5995", "867", "1132")}


def draw(rng: np.random.Generator, n: int, d: int, degrees: int | None, shared: bool = True) -> np.ndarray:
    """A batch with a first eigenvalue of d^(2/3), in t noise whose scale each sample's features may share."""
    X = rng.standard_normal((_BATCH, n, d), np.float32)
    if degrees:
        X[..., 1:] /= np.sqrt(rng.chisquare(degrees, (_BATCH, n, 1 if shared else d - 1)) / (degrees - 2))
    X[..., 0] *= d ** (1 / 3)
    return X


def table_1(quick: bool) -> Iterator[Cell]:
    if data := real_data("colon"):
        for group, expected in COLON.items():
            X = data[0][data[1] == group]
            result = hdlss.contribution_ratio_interval(X, method="noise_reduction", standardize=True)
            found = {
                "low": result.low,
                "high": result.high,
                "eigenvalue": int(result.eigenvalue),
                "kappa": int(result.kappa),
            }
            for (name, value), text in zip(found.items(), expected, strict=True):
                yield cell(f"Colon, {group}, by samples", name, len(X), value, text)


def table_2(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    for row, shared in itertools.product(published("ishii_table_2"), (False, True)):
        d, found = int(row["d"]), defaultdict(list)
        value = d ** (2 / 3)
        for _ in range(1 if quick else 20):
            result = hdlss.contribution_ratio_interval(
                draw(rng, 10, d, 5, shared), method="noise_reduction", shortest=False
            )
            share = value / (value + d - 1)
            found["coverage"].append((result.low <= share) & (share <= result.high))
            found["eigenvalue"].append(result.eigenvalue / value)
            found["kappa"].append(result.kappa / (d - 1))
        for name, values in found.items():
            panel = "Coverage by d" if name == "coverage" else f"Estimated over true {name} by d"
            if shared:
                yield cell(panel, "multivariate t(5)", d, values)
            else:
                yield cell(panel, "independent t(5)", d, values, row[name], 2000)


def figure_1(quick: bool) -> Iterator[Cell]:
    rng = np.random.default_rng(0)
    methods = {
        "PCA": hdlss.pca,
        "noise-reduced": hdlss.noise_reduced_pca,
        "cross-data": lambda X, count: hdlss.cross_data_pca(X, count, bias_correction=True),
    }
    for degrees, d in itertools.product((5, 15, None), 2 ** np.arange(4, 13)):
        found, noise = defaultdict(list), f"t({degrees})" if degrees else "Gaussian"
        for _ in range(1 if quick else 20):
            X = draw(rng, 10, d, degrees)
            X[..., 1] *= d ** (1 / 6)
            for name, method in methods.items():
                found[name].append(method(X, 1).eigenvalues / d ** (2 / 3))
        for name, ratios in found.items():
            yield cell(f"{noise}: estimate over truth by d", name, d, ratios)
            yield cell(f"{noise}: its variance by d", name, d, (ratios - np.mean(ratios)) ** 2)


SIMULATIONS, ANALYSES = [table_2, figure_1], [table_1]

"""The defaults where the classical methods are misled: their errors, their power and their refusals."""

import itertools
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hdlss

from .data import real_data
from .report import run_parts, table

Rng = np.random.Generator
REAL = [
    "all_leukemia",
    "bank_minilm",
    "clinc_gpt2mean",
    "colon",
    "covid19",
    "fashion_resnet",
    "gasoline",
    "golub",
    "lung",
    "srbct",
    "su",
]


def percent(trial: Callable[[Rng], float], runs: int) -> float:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdlss.HdlssWarning)
        return round(100 * float(np.mean([trial(rng) for _ in range(runs)])), 1)


def labels(sizes: tuple[int, ...]) -> np.ndarray:
    return np.repeat(np.arange(len(sizes)), sizes)


NOISES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "t(4)": lambda rng, shape: rng.standard_t(4, shape) / 2**0.5,
    "lognormal": lambda rng, shape: rng.lognormal(0, 0.5, shape) / 0.6,
}
# The noise, the groups, the features, the first group's spread, and whether the test is moderated.
FEATURE_DESIGNS = [
    ("exponential", (3, 30), 1000, 1, False),
    ("exponential", (8, 24), 1000, 1, False),
    ("exponential", (2, 10), 1000, 1, False),
    ("t(4)", (3, 30), 1000, 1, False),
    ("lognormal", (4, 10, 20), 1000, 1, False),
    ("normal", (3, 30), 1000, 1, False),
    ("normal", (2, 10), 1, 4, False),
    ("normal", (3, 10), 1, 4, False),
    ("normal", (3, 10), 20, 4, False),
    ("normal", (2, 10), 200, 4, False),
    ("normal", (2, 10), 200, 4, True),
    ("normal", (3, 3, 3, 12), 6, 2.5, True),
    ("normal", (10, 10), 5, 1, False),
]


def features(quick: bool) -> None:
    def row(noise: str, sizes: tuple[int, ...], d: int, spread: float, moderate: bool) -> list[object]:
        groups = labels(sizes)
        n_moved = -(-d // 10)
        error = (spread**2 / sizes[0] + 1 / sum(sizes[1:])) ** 0.5

        def found(rng: Rng, shift: float, **options: object) -> np.ndarray:
            X = NOISES[noise](rng, (len(groups), d))
            X = (X - NOISES[noise](rng, 10_000).mean()) * np.where(groups == 0, spread, 1)[:, None]
            X[groups == 0, :n_moved] += shift * error
            options |= {"moderate": moderate, "n_resamples": 0, "assume": "independent"}
            return hdlss.feature_tests(X, groups, **options).qvalue <= 0.05

        runs = 4 if quick else 200
        errors = [percent(lambda rng, w=w: found(rng, 0, weights=w).any(), runs) for w in (None, "auto")]
        powers = [
            percent(lambda rng, w=w: found(rng, 6, weights=w)[:n_moved].mean(), runs // 4)
            for w in (None, "auto")
        ]
        return [noise, " v ".join(map(str, sizes)), d, spread, "yes" * moderate, *errors, *powers]

    header = ["noise", "groups", "d", "spread of the first", "moderated"]
    header += ["errors, classical", "default", "power, classical", "default"]
    title = "Null studies with a finding, and the power at six standard errors, in per cent"
    table(title, header, itertools.starmap(row, FEATURE_DESIGNS))


def own_clusters(rng: Rng, sizes: tuple[int, ...], count: int) -> np.ndarray:
    parts = []
    for size in sizes:
        centres = rng.normal(0, 3, (count, 400))
        parts.append((centres - centres.mean(axis=0))[rng.integers(count, size=size)])
    return np.vstack(parts) + rng.standard_normal((sum(sizes), 400))


def along(rng: Rng) -> np.ndarray:
    spread = np.arange(1, 151) ** -0.5
    X = rng.normal(size=(120, 150)) * spread
    X[:, 1:5] += 0.3 * (labels((40, 40, 40))[:, None] - 1) * spread[1:5]
    return X


def off_spikes(rng: Rng) -> np.ndarray:
    X = rng.normal(size=(24, 500)) + rng.normal(size=(24, 2)) @ rng.normal(size=(2, 500))
    return X + 0.21 * labels((12, 12))[:, None] * rng.normal(size=500)


def kinds(quick: bool) -> None:
    designs = {
        "no effect; each group has 10 clusters of its own": (
            partial(own_clusters, sizes=(30, 30), count=10),
            (30, 30),
        ),
        "no effect; 5 own clusters in 10 v 30": (partial(own_clusters, sizes=(10, 30), count=5), (10, 30)),
        "an effect along the large components": (along, (40, 40, 40)),
        "an effect off two large components": (off_spikes, (12, 12)),
    }

    def rejects(draw: Callable[[Rng], np.ndarray], sizes: tuple[int, ...], kind: str, rng: Rng) -> bool:
        options = {"n_resamples": 199, "rng": rng, "assume": "independent"}
        return hdlss.manova(draw(rng), labels(sizes), kind=kind, **options).pvalue <= 0.05

    names = ("lfd", "sum_of_squares", "auto")
    rows = (
        [name, *(percent(partial(rejects, *design, kind), 4 if quick else 300) for kind in names)]
        for name, design in designs.items()
    )
    table("Rejections by `manova`, in per cent", ["design", *names], rows)


def is_refused(X: np.ndarray, n: int, call: Callable[[np.ndarray], object], rng: Rng) -> bool:
    try:
        call(X[rng.choice(len(X), n, replace=False)])
    except ValueError:
        return True
    return False


REFUSING = {
    "manova": lambda X: hdlss.manova(X, np.arange(len(X)) % 2, n_resamples=19, rng=0),
    "feature_tests": lambda X: hdlss.feature_tests(X, np.arange(len(X)) % 2, n_resamples=0),
    "covariance": hdlss.covariance,
    "classifier": lambda X: hdlss.estimators.DiscriminantClassifier(screen=False).fit(
        X, np.arange(len(X)) % 2
    ),
}


def refusals(quick: bool) -> None:
    sets = [data[0][:, :2000] for name in REAL if (data := real_data(name))]
    # Raw counts and intensities are refused in tests, as they should be.
    sets = [np.log2(X + 2) if X.min() >= 0 and X.max() > 1000 else X for X in sets]

    def cell(call: Callable[[np.ndarray], object], n: int) -> str:
        rates = [percent(partial(is_refused, X, n, call), 2 if quick else 200) for X in sets]
        return f"{np.mean(rates):.1f} ({max(rates):.1f})"

    sizes = (8, 12, 24, 40)
    rows = ([name, *(cell(call, n) for n in sizes)] for name, call in REFUSING.items() if sets)
    title = "Independent samples of real data that are refused, in per cent: the mean, and the worst set's"
    table(title, ["method", *(f"{n} samples" for n in sizes)], rows)


def depth(quick: bool) -> None:
    path = Path(os.environ.get("HDLSS_DATA", ""), "yeast48.npz")
    if not path.is_file():
        print("(skipped: set HDLSS_DATA to a folder that holds yeast48.npz)")
        return
    with np.load(path) as stored:
        reads = stored["counts"][:48][~stored["bad"][:48]].astype(int)

    def row(kept: float, sizes: tuple[int, int], ratio: int) -> list[object]:
        groups = labels(sizes)

        def counts(rng: Rng) -> object:
            chances = kept / np.where(groups == 0, ratio, 1)[:, None]
            return hdlss.from_counts(
                rng.binomial(reads[rng.choice(len(reads), len(groups), replace=False)], chances), groups
            )

        def rejects(read: Callable[[object], object], rng: Rng) -> bool:
            return hdlss.manova(read(counts(rng)), groups, n_resamples=199, rng=rng).pvalue <= 0.05

        def finds(read: Callable[[object], object], rng: Rng) -> bool:
            return (
                hdlss.feature_tests(read(counts(rng)), groups, moderate=True, n_resamples=0).qvalue <= 0.05
            ).any()

        trials = [partial(trial, read) for trial in (rejects, finds) for read in (np.asarray, lambda X: X)]
        return [
            kept,
            " v ".join(map(str, sizes)),
            ratio,
            *(percent(trial, 2 if quick else 60) for trial in trials),
        ]

    designs = [
        (0.1, (5, 5), 1),
        (0.2, (10, 10), 10),
        (0.05, (4, 12), 10),
        (0.02, (20, 20), 5),
        (0.1, (10, 10), 2),
    ]
    header = ["share of reads", "groups", "ratio of depths", "`manova`, plain logarithms", "default"]
    header += ["features, plain logarithms", "default"]
    table("True nulls rejected on yeast counts, in per cent", header, itertools.starmap(row, designs))


if __name__ == "__main__":
    run_parts(__doc__, features, kinds, refusals, depth)

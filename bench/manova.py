"""The level and the power of `manova` and `feature_tests`, beside the tests that permute labels."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

import hdlss

from .measure import Bench, gram, spiked_data
from .report import run_parts, table

Rows = Iterator[list[object]]
N_FEATURES, N_RESAMPLES = 1000, 199


class Study(NamedTuple):
    effect: np.ndarray
    spread: np.ndarray | float = 1.0
    covariates: np.ndarray | None = None


def _groups(*sizes: int, spreads: tuple[float, ...] = (1, 1, 1)) -> Study:
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return Study(labels, np.array(spreads)[labels])


_CONFOUNDED = np.c_[np.arange(40) % 10 < np.repeat([8, 2], 20), np.repeat([0, 1], 20) + np.sin(np.arange(40))]
STUDIES = {
    "3 and 3": _groups(3, 3),
    "3 and 3, spreads 1 and 1.3": _groups(3, 3, spreads=(1, 1.3)),
    "5 and 5, spreads 1 and 3": _groups(5, 5, spreads=(1, 3)),
    "20 and 20": _groups(20, 20),
    "8 and 24, spreads 1.3 and 1": _groups(8, 24, spreads=(1.3, 1)),
    "8 and 24, spreads 1 and 3": _groups(8, 24, spreads=(1, 3)),
    "50 and 50, spreads 1 and 1.1": _groups(50, 50, spreads=(1, 1.1)),
    "5, 10 and 20, spreads 2, 1 and 1": _groups(5, 10, 20, spreads=(2, 1, 1)),
    "20 and 20, spreads 1 and 1.3, confounded": _groups(20, 20, spreads=(1, 1.3))._replace(
        covariates=_CONFOUNDED
    ),
    "10 pairs, spreads 1 and 1.3": _groups(10, 10, spreads=(1, 1.3))._replace(
        covariates=np.tile(np.arange(10), 2)
    ),
    "6 blocks of 3, spreads 1, 1.3 and 1": _groups(6, 6, 6, spreads=(1, 1.3, 1))._replace(
        covariates=np.tile(np.arange(6), 3)
    ),
    "a quantity that the noise grows with": Study(np.linspace(0, 1, 30) ** 2, np.linspace(1, 2, 30)),
}


@cache
def _expression() -> np.ndarray:
    data = hdlss.datasets.load_leukemia()
    X = np.vstack([data.X[data.y == label] - data.X[data.y == label].mean(axis=0) for label in "BT"])
    return X[:, :: X.shape[1] // N_FEATURES][:, :N_FEATURES] / X.std()


def _real(rng: np.random.Generator, n: int) -> np.ndarray:
    # Random signs undo the dependence that centring and drawing from so few samples would leave.
    return rng.permutation(_expression())[:n] * rng.choice([-1, 1], (n, 1))


NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Gaussian": lambda rng, n: rng.standard_normal((n, N_FEATURES)),
    "heavy-tailed": lambda rng, n: rng.standard_t(5, (n, N_FEATURES)) / np.sqrt(rng.chisquare(5, (n, 1)) / 3),
    "expression": _real,
}


def draw(study: Study, noise: str, runs: int, rng: np.random.Generator) -> np.ndarray:
    X = np.stack([NOISES[noise](rng, len(study.effect)) for _ in range(runs)]) * np.reshape(
        study.spread, (-1, 1)
    )
    if study.covariates is not None:
        design = study.covariates if study.covariates.ndim > 1 else np.eye(10)[study.covariates]
        X += design @ rng.standard_normal((runs, design.shape[1], N_FEATURES))
    return X


def permanova(X: np.ndarray, labels: np.ndarray, permutations: int = N_RESAMPLES) -> float:
    from skbio.stats import distance

    return distance.permanova(distance.DistanceMatrix(pdist(X)), labels, permutations=permutations, seed=0)[
        "p-value"
    ]


def _rejections(study: Study, X: np.ndarray, rng: np.random.Generator, peers: bool) -> dict[str, float]:
    options = {"n_resamples": N_RESAMPLES, "rng": rng}
    found = {
        kind: hdlss.manova(X, study.effect, covariates=study.covariates, kind=kind, **options).pvalue
        for kind in ("auto", "lfd", "sum_of_squares")
    }
    if study.effect.dtype.kind == "i":  # the others take only labels, and no covariates but strata
        strata = None if study.covariates is None else study.covariates.reshape(len(X[0]), -1)[:, 0]
        found |= {
            test: getattr(hdlss, test)(X, study.effect, strata=strata, **options).pvalue
            for test in ("lfd_test", "schott_test")
        }
        if peers:
            found["permanova"] = np.array([permanova(one, study.effect) for one in X[:8]])
    return {name: float(np.mean(pvalues <= 0.05)) for name, pvalues in found.items()}


_TESTS = ("auto", "lfd", "sum_of_squares", "lfd_test", "schott_test", "permanova")
_HEADER = ["`manova`", '`"lfd"`', '`"sum_of_squares"`', "`lfd_test`", "`schott_test`", "`permanova`"]


def _percents(study: Study, noise: str, quick: bool, shift: float = 0, on_a_line: bool = True) -> list[str]:
    rng, found = np.random.default_rng(0), []
    for _ in range(1 if quick else 25):
        X = draw(study, noise, 4 if quick else 40, rng)
        means = rng.standard_normal((len(X), 1 if on_a_line else 3, N_FEATURES))
        X += shift * (study.effect[:, None] * means if on_a_line else means[:, study.effect])
        found.append(_rejections(study, X, rng, peers=not quick))
    return [
        f"{100 * np.mean([one[test] for one in found]):.0f}" if test in found[0] else "-" for test in _TESTS
    ]


def level(quick: bool) -> None:
    rows = (
        [name, *map(" / ".join, zip(*(_percents(study, noise, quick) for noise in NOISES), strict=True))]
        for name, study in STUDIES.items()
    )
    table(f"Percent of true nulls rejected at 5 %: {' / '.join(NOISES)} noise", ["design", *_HEADER], rows)


def power(quick: bool) -> None:
    cells = [
        ((5, 5), "Gaussian", 0.24),
        ((20, 20), "Gaussian", 0.11),
        ((8, 24), "Gaussian", 0.14),
        ((10, 10, 10), "Gaussian", 0.08),
        ((5, 5), "expression", 0.3),
        ((20, 20), "expression", 0.1),
        ((50, 50), "expression", 0.05),
    ]
    rows = (
        [" and ".join(map(str, sizes)), noise, *_percents(_groups(*sizes), noise, quick, shift)]
        for sizes, noise, shift in cells
    )
    apart = [
        "10 and 10 and 10, means not on a line",
        "Gaussian",
        *_percents(_groups(10, 10, 10), "Gaussian", quick, 0.08, False),
    ]
    table("Power in percent, with equal noise", ["groups", "noise", *_HEADER], [*rows, apart])


def findings(quick: bool) -> None:
    def percents(study: Study, noise: str) -> list[str]:
        rng, found = np.random.default_rng(0), []
        for _ in range(1 if quick else 15):
            run = partial(
                hdlss.feature_tests,
                draw(study, noise, 4 if quick else 40, rng),
                study.effect,
                covariates=study.covariates,
                rng=rng,
            )
            weighted, equal = run(n_resamples=99), run(n_resamples=0, weights=None)
            found.append(
                [
                    np.mean(p.min(axis=-1) <= 0.05)
                    for p in (weighted.adjusted_pvalue, weighted.qvalue, equal.qvalue)
                ]
            )
        return [f"{100 * share:.0f}" for share in np.mean(found, axis=0)]

    rows = (
        [name, *map(" / ".join, zip(*(percents(study, noise) for noise in NOISES), strict=True))]
        for name, study in STUDIES.items()
    )
    table(
        f"Percent of runs with any false finding at 5 %: {' / '.join(NOISES)} noise",
        ["design", "family-wise p", "q", "q, equal weights"],
        rows,
    )


def warning(quick: bool) -> None:
    def percent(sizes: tuple[int, ...], ratio: float, shift: float) -> str:
        rng, study, runs = (
            np.random.default_rng(0),
            _groups(*sizes, spreads=(ratio, 1, 1)),
            5 if quick else 500,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hdlss.warnings.UnequalNoiseWarning)
            for _ in range(runs):
                X = (
                    rng.standard_normal((sum(sizes), 3000)) * study.spread[:, None]
                    + shift * study.effect[:, None]
                )
                hdlss.schott_test(X, study.effect, n_resamples=1)
        count = sum(one.category is hdlss.warnings.UnequalNoiseWarning for one in caught)
        return f"{100 * count / runs:.1f}"

    rows = (
        [" and ".join(map(str, sizes)), percent(sizes, 1, 0), percent(sizes, 1, 1), percent(sizes, 1.15, 0)]
        for sizes in [(3, 3), (4, 4), (5, 20), (20, 20), (10, 10, 10)]
    )
    table(
        "Percent of runs with an `UnequalNoiseWarning`, 3,000 features",
        ["groups", "equal noise", "equal noise, unequal means", "ratio 1.15"],
        rows,
    )


def speed(quick: bool) -> None:
    bench = Bench(argparse.Namespace(quick=quick))
    X, labels = spiked_data((100, bench.features(1_000_000)))[0], np.arange(100) % 3
    calls = {
        "`X @ X.T`": partial(gram, X),
        "`manova`": partial(hdlss.manova, X, labels, rng=0),
        "`permanova`, with its distances": partial(permanova, X, labels, 9999),
    }
    seconds = bench.seconds(calls)
    table(
        "9,999 resamples at 100 x 1,000,000, float32",
        ["", "milliseconds", "Gram products"],
        ([name, 1000 * time, time / seconds["`X @ X.T`"]] for name, time in seconds.items()),
    )


if __name__ == "__main__":
    run_parts(__doc__, level, power, findings, warning, speed)

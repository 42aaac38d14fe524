"""Linear probes and tests of drift on embeddings from pretrained models, beside scikit-learn and hyppo."""

import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
from sklearn.linear_model import LogisticRegressionCV, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hdlss
from hdlss.estimators import DiscriminantClassifier

from .data import real_data
from .measure import best_time
from .report import run_parts, table

SETS = ("bank_minilm", "clinc_gpt2last", "clinc_gpt2mean", "fashion_resnet")
SIZE = 100  # of each of the two samples


def _sets() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {name: found for name in SETS if (found := real_data(name)) is not None}


def _ridge() -> RidgeClassifierCV:
    return RidgeClassifierCV(np.logspace(-3, 5, 17))


PROBES: dict[str, Callable] = {
    "hdlss": DiscriminantClassifier,
    "`standardize=True`": lambda: DiscriminantClassifier(standardize=True),
    "`standardize=False`": lambda: DiscriminantClassifier(standardize=False),
    "logistic": LogisticRegressionCV,
    "logistic, scaled": lambda: make_pipeline(StandardScaler(), LogisticRegressionCV()),
    "ridge": _ridge,
    "ridge, scaled": lambda: make_pipeline(StandardScaler(), _ridge()),
}


def probes(quick: bool) -> None:
    def accuracies(X: np.ndarray, y: np.ndarray, size: int, split: int) -> list[float]:
        rng = np.random.default_rng(split)
        training = np.hstack([rng.choice(np.flatnonzero(y == label), size, False) for label in np.unique(y)])
        held_out = np.setdiff1d(np.arange(len(y)), training)
        with warnings.catch_warnings(action="ignore"):
            fits = [make().fit(X[training], y[training]) for make in PROBES.values()]
            return [100 * fit.score(X[held_out], y[held_out]) for fit in fits]

    rows = (
        [
            name,
            size,
            *np.mean([accuracies(*data, size, split) for split in range(1 if quick else 5)], axis=0),
        ]
        for name, data in _sets().items()
        for size in (5, 10)
    )
    table("Held-out samples classified rightly, in per cent", ["", "a class", *PROBES], rows)


def _two_samples(change: str, X: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the first sample above the second, which has been changed."""
    classes = rng.permutation(np.unique(y))
    is_new = (y == classes[0]) & (change == "a fifth from a new class")
    first = rng.choice(np.flatnonzero(~is_new), SIZE, replace=False)
    odds = 1.0 * ~is_new
    odds[first] = 0
    if change == "half the classes four times as often":
        odds[np.isin(y, classes[::2])] *= 4
    second = X[rng.choice(len(y), SIZE, replace=False, p=odds / odds.sum())]
    if is_new.any():
        second[: SIZE // 5] = X[rng.choice(np.flatnonzero(is_new), SIZE // 5, replace=False)]
    if change == "noise of 0.3 spreads":
        second += 0.3 * X.std(axis=0) * rng.standard_normal(second.shape)
    if change == "2 % of units moved by half a spread":
        moved = rng.choice(X.shape[1], X.shape[1] // 50, replace=False)
        second[:, moved] += X[:, moved].std(axis=0) / 2
    return np.vstack([X[first], second])


CHANGES = (
    "none",
    "a fifth from a new class",
    "half the classes four times as often",
    "noise of 0.3 spreads",
    "2 % of units moved by half a spread",
)


def _tests() -> dict[str, Callable[[np.ndarray], float]]:
    groups = np.arange(2 * SIZE) // SIZE
    tests = {
        "`distribution_test`": lambda X: hdlss.distribution_test(X, groups, n_resamples=999, rng=0).pvalue
    }
    if find_spec("hyppo"):
        from hyppo.ksample import MMD, Energy

        # These are its defaults, which take the p-value from a chi-square bound and not from permutations.
        tests["hyppo's MMD"] = lambda X: MMD().test(X[:SIZE], X[SIZE:]).pvalue
        tests["hyppo's energy"] = lambda X: Energy().test(X[:SIZE], X[SIZE:]).pvalue
    return tests


def drift(quick: bool) -> None:
    sets, tests = list(_sets().values()), _tests()

    def rows() -> Iterator[list[object]]:
        for change in CHANGES if sets else ():
            runs = range(4 if quick else 400)
            studies = (
                _two_samples(change, *sets[run % len(sets)], np.random.default_rng(run)) for run in runs
            )
            yield [change, *100 * np.mean([[test(X) <= 0.05 for test in tests.values()] for X in studies], 0)]
        if sets:
            X = _two_samples("none", *sets[0], np.random.default_rng(0))
            yield ["milliseconds", *(1000 * best_time(lambda test=test: test(X)) for test in tests.values())]

    table("Rejected at 5 %, in per cent, with 100 samples against 100", ["the change", *tests], rows())


if __name__ == "__main__":
    run_parts(__doc__, probes, drift)

"""The corners in which a call could cost far more than its job needs: many samples, tall data, many groups.

Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE first, where they are set. The first line names the kernel that
ran.
"""

import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeClassifierCV
from threadpoolctl import threadpool_limits

import hdlss
from hdlss import estimators
from hdlss_backends import spans

from .measure import Bench, gram, spiked_data, with_gaps
from .report import parser_with_parts, table

BINOMIAL = {"standardize": "binomial", "missing": "mean"}


def groups_of(X, count=2):
    return np.arange(len(X)) % count


def gram_and_eigh(X):
    return np.linalg.eigh(gram(X if len(X) <= X.shape[1] else X.T))


def classify(X, count=2):
    return estimators.DiscriminantClassifier().fit(X, groups_of(X, count))


def sets_of(X, count, size=30):
    rng = np.random.default_rng(0)
    return {name: rng.choice(X.shape[1], size, replace=False) for name in range(count)}


def bare_passes(X, count=5):
    """The two passes of a fit with nothing else: no checks, signs or scores."""
    parts = spans(X.shape[1], 8192)

    def products(span):
        return gram(X[:, span] - X[0, span])

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        centring = np.eye(len(X)) - 1 / len(X)
        vectors = np.linalg.eigh(centring @ sum(pool.map(products, parts)) @ centring)[1][:, -count:]
        weights = np.r_[np.full((1, len(X)), 1 / len(X)), vectors.T].astype(X.dtype)
        found = np.empty((count + 1, X.shape[1]), X.dtype)
        list(pool.map(lambda span: np.matmul(weights, X[:, span], out=found[:, span]), parts))
    return found


def _panel(folder, n_people, n_markers):
    stem = hdlss.datasets.write_genotypes(
        Path(folder, str(n_people)), n_people, n_markers, n_populations=12, rng=0
    ).path
    panel = hdlss.open_plink(stem)
    return panel, partial(gram, np.asarray(panel, np.float32))


def _targets(bench, folder):
    shrink = 10 if bench.quick else 1
    X = spiked_data((1000 // shrink, 2000))[0]
    y = groups_of(X)
    yield (
        "the classifier, over `RidgeClassifierCV`",
        partial(classify, X),
        partial(RidgeClassifierCV().fit, X, y),
        6,
    )
    share = partial(hdlss.bias_adjusted_pca, X, 0.7)
    yield "`bias_adjusted_pca(X, 0.7)`, over scikit-learn's `PCA(0.7)`", share, partial(PCA(0.7).fit, X), 6
    tests = partial(hdlss.feature_tests, X, y, n_resamples=0)
    yield (
        "`feature_tests` with no resamples, over the Gram matrix and its `eigh`",
        tests,
        partial(gram_and_eigh, X),
        6,
    )
    sets = partial(hdlss.set_tests, X, y, sets_of(X, 30), rng=0)
    yield "30 sets of 30, over one `manova`", sets, partial(hdlss.manova, X, y, rng=0), 5
    density = partial(hdlss.covariance(X).log_density, missing="mean")
    new = X[:200] + 1
    yield (
        "`log_density` with 0.1 % gaps, over that with none",
        partial(density, with_gaps(new, 0.001)),
        partial(density, new),
        20,
    )
    tall = spiked_data((3000 // shrink, 60), count=2)[0]
    for name, call in (("`covariance`", hdlss.covariance), ("the classifier", classify)):
        yield (
            f"{name} at 3,000 x 60, over 300 x 60",
            partial(call, tall),
            partial(call, tall[: 300 // shrink]),
            20,
        )
    few = spiked_data((24, bench.features(2_000_000)))[0]
    yield (
        "`pca` of 24 x 2,000,000, over two bare passes",
        partial(hdlss.pca, few, 5),
        partial(bare_passes, few),
        1.3,
    )
    panel, product = _panel(folder, 3000 // shrink, 60_000 // shrink)
    yield (
        "`ancestry` of 3,000 x 60,000, over the Gram product in memory",
        partial(hdlss.genotypes.ancestry, panel),
        product,
        3.0,
    )
    panel, product = _panel(folder, 2500 // shrink, 40_000 // shrink)
    yield (
        "`pca` of a `.bed` of 2,500 x 40,000, over the same",
        partial(hdlss.pca, panel, 10, **BINOMIAL),
        product,
        0.8,
    )


def targets(bench):
    def row(name, call, peer, target):
        seconds = bench.seconds({"call": call, "peer": peer})
        return name, seconds["call"], seconds["call"] / seconds["peer"], target

    with tempfile.TemporaryDirectory() as folder:
        rows = (row(*case) for case in _targets(bench, folder))
        table("At 1,000 x 2,000 unless stated", ["call", "seconds", "ratio", "target"], rows)


def _test(function, **options):
    return lambda X, count: function(X, groups_of(X, count), rng=0, **options)


def _calls():
    """Return each analysis as a function of the data and a number of groups, and whether it uses that."""
    calls = {}
    for name in sorted(hdlss.__all__):
        function = getattr(hdlss, name)
        if name.endswith(
            (
                "_pca",
                "_interval",
                "_spikes",
                "eigenvalues",
                "dimension",
                "loading_tests",
                "covariance",
                "diagnose",
            )
        ):
            calls[name] = lambda X, count, function=function: function(X), False
        elif name.endswith(("_test", "manova", "feature_tests")):
            calls[name] = _test(function), not name.startswith(("feng", "cai_liu", "chen", "bai", "sriv"))

    def tests_with_subjects(function):
        return lambda X, count: function(
            X, np.arange(len(X)) // 2 % count, subjects=np.arange(len(X)) // 2, rng=0
        )

    def tests_with_gaps(X, count):
        return hdlss.feature_tests(
            with_gaps(np.asarray(X), 0.02), groups_of(X, count), missing="mean", n_resamples=99
        )

    def sets(kind):
        return lambda X, count: hdlss.set_tests(X, groups_of(X), sets_of(X, 5 * count), kind=kind, rng=0)

    return calls | {
        "feature_tests, hidden factors": (_test(hdlss.feature_tests, hidden_factors=True), True),
        "feature_tests, subjects": (tests_with_subjects(hdlss.feature_tests), True),
        "feature_tests, gaps": (tests_with_gaps, True),
        "manova, subjects": (tests_with_subjects(hdlss.manova), True),
        "set_tests": (sets("auto"), True),
        "set_tests, rotation": (sets("rotation"), True),
        "similarity": (lambda X, count: hdlss.similarity(X, X, rng=0), False),
        "adjusted": (lambda X, count: hdlss.adjusted(X, groups_of(X, count).astype(str)), True),
        "cluster": (lambda X, count: hdlss.cluster(X, count), True),
        "DiscriminantClassifier": (classify, True),
        "DistanceClassifier": (
            lambda X, count: estimators.DistanceClassifier().fit(X, groups_of(X, count)),
            True,
        ),
    }


def _milliseconds(call):
    """Return the best of the runs that fit half a second. A slow call runs once."""
    times = []
    while sum(times) < 0.5 and len(times) < 7:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return 1000 * min(times)


def growth(bench):
    n, d = (24, 300) if bench.quick else (84, 6000)
    usual, more_samples, more_features = (
        spiked_data(shape)[0] for shape in ((n, d), (10 * n, d), (n, 10 * d))
    )
    many = 4 if bench.quick else 20

    def row(name, call, has_groups):
        base = _milliseconds(partial(call, usual, 2))
        others = [_milliseconds(partial(call, X, 2)) / base for X in (more_samples, more_features)]
        return [name, base, *others, _milliseconds(partial(call, usual, many)) / base if has_groups else ""]

    calls = {"the Gram matrix and its `eigh`": (lambda X, count: gram_and_eigh(X), False)}
    calls |= {
        f"`{name}`".replace(", ", "`, ").removesuffix("`" * ("," in name)): call
        for name, call in _calls().items()
    }
    header = ["call", f"{n} x {d:,}, ms", "ten times the samples", "the features", "the groups or sets"]
    table("How times grow", header, (row(name, *call) for name, call in calls.items()))


def interfaces(bench):
    import torch

    def row(shape, folder):
        X = spiked_data(shape)[0]
        np.save(Path(folder, "X.npy"), X)
        forms = (
            pd.DataFrame(X).add_prefix("g"),
            torch.from_numpy(X),
            np.load(Path(folder, "X.npy"), mmap_mode="r"),
        )
        size = f"{shape[0]} x {shape[1]:,}"
        for name, (call, _) in _calls().items():
            base = _milliseconds(partial(call, X, 2))
            yield name, size, base, *(_milliseconds(partial(call, form, 2)) / base for form in forms)
        fit = hdlss.bias_adjusted_pca(X)
        law = hdlss.covariance(X)
        for name, plain, wrapped in (
            ("an estimator's fit", partial(hdlss.bias_adjusted_pca, X), estimators.BiasAdjustedPCA(2).fit),
            ("nn.Projection", partial(fit.transform, X), hdlss.nn.Projection.from_fit(fit)),
            ("nn.Density", partial(law.log_density, X), hdlss.nn.Density.from_fit(law)),
        ):
            base = _milliseconds(plain)
            taken = [not name.startswith("nn") or form is forms[1] for form in forms]
            ratios = (
                _milliseconds(partial(wrapped, form)) / base if ok else ""
                for form, ok in zip(forms, taken, strict=True)
            )
            yield name, size, base, *ratios

    with tempfile.TemporaryDirectory() as folder:
        shapes = [(30, 700)] if bench.quick else [(30, 700), (70, 90_000)]
        header = ["call", "data", "array, ms", "frame", "tensor", "mapped file"]
        table(
            "Each way of calling, over the array's time",
            header,
            (r for shape in shapes for r in row(shape, folder)),
        )


PARTS = {"targets": targets, "growth": growth, "interfaces": interfaces}

if __name__ == "__main__":
    options = parser_with_parts(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    machine = Bench(options)
    for part in options.only:
        PARTS[part](machine)

"""The cost of each method, as a ratio to a peer in the same run."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg, stats
from sklearn.decomposition import PCA, SparsePCA

import hdlss

from .measure import Bench, add_device_flags, allocated_bytes, gram, resident_bytes, spiked_data
from .report import parser_with_parts, table

Rows = Iterator[tuple[str, float, str]]

main_fit = partial(hdlss.automatic_sparse_pca, n_components=5)


def methods(bench: Bench) -> Rows:
    """Time over that of `X @ X.T`: 100 x 1,000,000, float32, five components"""
    host = spiked_data((100, bench.features(1_000_000)))[0]
    X = bench.place(host)
    host = host.copy()
    host[np.random.default_rng(0).random(host.shape, np.float32) < 0.01] = np.nan
    on_numpy = bench.backend.name == "numpy"
    functions = {
        "automatic_sparse_pca": (main_fit, 1.2 if on_numpy else 2.5),
        "automatic_sparse_pca, standardised": (partial(main_fit, standardize=True), None),
        "pca": (partial(hdlss.pca, n_components=5), None),
        "cross_data_pca": (partial(hdlss.cross_data_pca, n_components=5), 1.5),
        "bias_adjusted_pca": (partial(hdlss.bias_adjusted_pca, n_components=5), 1.5),
        "empirical_bayes_pca": (partial(hdlss.empirical_bayes_pca, n_components=5), 6),
        "contribution_ratio_interval": (hdlss.contribution_ratio_interval, 1.5),
        "the same, the paper's": (
            partial(hdlss.contribution_ratio_interval, method="noise_reduction"),
            1.5,
        ),
        "eigenvalue_interval, cross-data": (partial(hdlss.eigenvalue_interval, method="cross_data"), 1.5),
        "count_spikes": (hdlss.count_spikes, 1.5),
    }
    calls = {name: bench.call(function, X) for name, (function, _) in functions.items()}
    calls["automatic_sparse_pca, 1 % missing"] = bench.call(
        partial(main_fit, missing="mean"), bench.place(host)
    )
    targets = {name: target for name, (_, target) in functions.items()} | {list(calls)[-1]: 3}
    seconds = bench.seconds({"gram": bench.call(gram, X), **calls})
    yield "`X @ X.T`, in milliseconds", 1000 * seconds["gram"], ""
    for name, target in targets.items():
        applies = target and (on_numpy or name == "automatic_sparse_pca")
        yield name, seconds[name] / seconds["gram"], f"at most {target}" if applies else ""


def studies(bench: Bench) -> Rows:
    """Automatic sparse PCA with the options for real studies: 100 x 1,000,000, float32"""
    host, rng = spiked_data((100, bench.features(1_000_000)))[0], np.random.default_rng(0)
    X, gappy = (
        bench.place(host),
        bench.place(np.where(rng.random(host.shape, np.float32) < 0.1, np.nan, host)),
    )
    sheet = {"batch": np.arange(100) % 3, "age": rng.uniform(20, 70, 100)}
    models = {
        "three batches and an age": {"covariates": sheet},
        "given weights": {"weights": rng.uniform(0.5, 2, 100)},
        "automatic weights": {"weights": "auto"},
        "covariates and automatic weights": {"covariates": sheet, "weights": "auto"},
    }
    calls = {name: bench.call(partial(main_fit, **options), X) for name, options in models.items()}
    others = {
        "pairwise": bench.call(partial(main_fit, missing="pairwise"), gappy),
        "calibrated": bench.call(partial(main_fit, calibrate=True), X),
    }
    seconds = bench.seconds(
        {"gram": bench.call(gram, X), "plain": bench.call(main_fit, X), **calls, **others}
    )
    for name in models:
        yield f"{name}, over the plain fit", seconds[name] / seconds["plain"], "at most 1.15"
    yield "its peak memory over the input", allocated_bytes(calls[name]) / host.nbytes, "no copy"
    yield "10 % missing, pairwise, over `X @ X.T`", seconds["pairwise"] / seconds["gram"], "at most 3.5"
    yield "calibrated, over `X @ X.T`", seconds["calibrated"] / seconds["gram"], "at most 6"


def growth(bench: Bench) -> Rows:
    """Automatic sparse PCA: host memory, and growth from 100,000 to 1,000,000 features"""
    small, large = (spiked_data((100, bench.features(count)))[0] for count in (100_000, 1_000_000))
    peak = allocated_bytes if bench.backend.name == "numpy" else resident_bytes
    X = bench.place(large)
    calls = {"small": bench.call(main_fit, bench.place(small)), "large": bench.call(main_fit, X)}
    seconds = bench.seconds(calls)
    yield "peak memory of a fit over the input", peak(calls["large"]) / large.nbytes, "at most 0.3"
    transform = bench.call(calls["large"]().transform, X)
    transform()
    yield "peak memory of transform over the input", peak(transform) / large.nbytes, "no copy"
    yield "growth of time", seconds["large"] / seconds["small"], "about 10"
    yield "growth of memory", peak(calls["large"]) / max(1, peak(calls["small"])), "about 10"


def scikit_learn(bench: Bench) -> Rows:
    """Times faster than scikit-learn"""

    def speed_up(ours: partial, theirs: PCA | SparsePCA, host: np.ndarray) -> float:
        seconds = bench.seconds(
            {"ours": bench.call(ours, bench.place(host)), "theirs": lambda: theirs.fit(host)}
        )
        return seconds["theirs"] / seconds["ours"]

    wide = spiked_data((100, bench.features(1_000_000)))[0]
    yield "automatic_sparse_pca and PCA, 100 x 1,000,000", speed_up(main_fit, PCA(5), wide), "at least 6"
    leukemia = hdlss.datasets.load_leukemia(balanced=True).X[:, : bench.features(12_625)].astype(np.float32)
    ratio = speed_up(partial(main_fit, n_components=2), SparsePCA(2, random_state=0), leukemia)
    yield "automatic_sparse_pca and SparsePCA, 66 leukaemias, two components", ratio, "at least 1000"
    ratio = speed_up(
        partial(hdlss.iterative_thresholding_pca, n_components=1),
        PCA(1, svd_solver="full"),
        _curves(2048, bench),
    )
    yield "iterative_thresholding_pca and full PCA, 1024 x 2048", ratio, "above 1"


def _curves(n_features: int, bench: Bench) -> np.ndarray:
    direction = hdlss.datasets.to_wavelets(hdlss.datasets.make_signal("peak", n_features))
    return hdlss.datasets.make_spiked(64 if bench.quick else 1024, direction, 25, rng=0).X


def iterations(bench: Bench) -> Rows:
    """Iterative thresholding, 1024 samples"""
    widths, steps = (2048, 20_480), (2, 12)
    fit = partial(hdlss.iterative_thresholding_pca, n_components=1, stopping="theoretical")
    data = {width: bench.place(_curves(width, bench)) for width in widths}
    calls = {
        f"{width} {count}": bench.call(partial(fit, max_iterations=count), data[width])
        for width, count in itertools.product(widths, steps)
    }
    seconds = bench.seconds(calls)
    narrow, wide = (seconds[f"{width} {steps[1]}"] - seconds[f"{width} {steps[0]}"] for width in widths)
    yield "growth of an iteration's time from 2,048 to 20,480 features", wide / narrow, "about 10"


def jackknife(bench: Bench) -> Rows:
    """The jackknife, 100 x 1,000,000, float32"""
    host = spiked_data((100, bench.features(1_000_000)))[0]
    # The refits all have one shape, so one is timed, and without the cost of dropping its row.
    seconds = bench.seconds(
        {
            "exact": bench.call(partial(hdlss.bias_adjusted_pca, n_components=5), bench.place(host)),
            "refit": bench.call(partial(hdlss.pca, n_components=5), bench.place(host[1:])),
        }
    )
    yield (
        "times faster than 100 refits by hdlss.pca",
        100 * seconds["refit"] / seconds["exact"],
        "at least 50",
    )


def permutations(bench: Bench) -> Rows:
    """9,999 permutations of the LFD test: 100 x 20,000, float64, three groups"""
    host = spiked_data((100, bench.features(20_000)), np.float64)[0]
    X, groups, few = bench.place(host), np.arange(100) % 3, 19

    def literal(*rows: np.ndarray) -> float:
        means = [host[some].mean(axis=0) for some in rows]
        within = np.vstack([(host[some] - mean)[1:] for some, mean in zip(rows, means, strict=True)])
        between = np.array(
            [len(some) ** 0.5 * (mean - host.mean(axis=0)) for some, mean in zip(rows, means, strict=True)]
        )
        between -= linalg.solve(gram(within), within @ between.T, assume_a="pos").T @ within
        return linalg.eigvalsh(gram(between))[-1]

    samples = [np.flatnonzero(groups == group) for group in range(3)]
    ours = bench.call(partial(hdlss.lfd_test, groups=groups, rng=0), X)
    np.testing.assert_allclose(float(ours().statistic), literal(*samples), rtol=1e-6)
    scipy_test = partial(
        stats.permutation_test, samples, literal, n_resamples=few, alternative="greater", rng=0
    )
    seconds = bench.seconds({"gram": bench.call(gram, X), "ours": ours, "scipy": scipy_test})
    yield "time over that of `X @ X.T`", seconds["ours"] / seconds["gram"], "at most 4"
    ratio = seconds["scipy"] * 10_000 / (few + 1) / seconds["ours"]
    yield f"times faster than scipy.stats.permutation_test, scaled up from {few} permutations", ratio, ""


PARTS = {
    part.__name__: part
    for part in (methods, studies, growth, scikit_learn, iterations, jackknife, permutations)
}

if __name__ == "__main__":
    options = add_device_flags(parser_with_parts(__doc__, PARTS)).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    bench = Bench(options)
    for name in options.only:
        table(PARTS[name].__doc__, ["", "measured", "target"], PARTS[name](bench))

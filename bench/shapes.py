"""Speed with few samples, small minibatches and a thousand samples, as ratios to a peer in the same run."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse.linalg import svds

import hdlss

from .data import real_data
from .measure import Bench, allocated_bytes, gram, spiked_data, with_gaps
from .report import parser_with_parts, table

Rows = Iterator[tuple[object, ...]]
main_fit = partial(hdlss.automatic_sparse_pca, n_components=5)


def _over(bench: Bench, peer, calls: dict) -> Rows:
    seconds = bench.seconds({"peer": peer, **{name: call for name, (call, _) in calls.items()}})
    return (
        (name, seconds[name], seconds[name] / seconds["peer"], target) for name, (_, target) in calls.items()
    )


def wide(bench: Bench) -> Rows:
    """100 x 1,000,000, float32, five components, in Gram products"""
    X = spiked_data((100, bench.features(1_000_000)))[0]
    groups = np.arange(100) % 2
    calls = {
        "main fit": (partial(main_fit, X), 1.4),
        "standardised": (partial(main_fit, X, standardize=True), 1.8),
        "1 % missing, mean": (partial(main_fit, with_gaps(X, 0.01), missing="mean"), 2.1),
        "10 % missing, pairwise": (partial(main_fit, with_gaps(X, 0.1), missing="pairwise"), 3.5),
        "covariates and automatic weights": (partial(main_fit, X, covariates=groups, weights="auto"), ""),
        "`calibrate=True`": (partial(main_fit, X, calibrate=True), 6),
        "`pca`": (partial(hdlss.pca, X, 5), ""),
        "`bias_adjusted_pca`": (partial(hdlss.bias_adjusted_pca, X, 5), 1.5),
        "`empirical_bayes_pca`": (partial(hdlss.empirical_bayes_pca, X, 5), 4.5),
        "`eigenvalue_interval`": (partial(hdlss.eigenvalue_interval, X), 1.5),
        "`count_spikes`": (partial(hdlss.count_spikes, X), ""),
        "`manova`, 9,999 resamples": (partial(hdlss.manova, X, groups, rng=0), ""),
        "`DiscriminantClassifier`": (partial(hdlss.estimators.DiscriminantClassifier().fit, X, groups), ""),
    }
    yield from _over(bench, partial(gram, X), calls)
    yield (
        "the main fit's peak memory, over the input",
        "",
        allocated_bytes(calls["main fit"][0]) / X.nbytes,
        0.15,
    )


def few(bench: Bench) -> Rows:
    """24 x 2,000,000, in Gram products"""
    X = spiked_data((24, bench.features(2_000_000)))[0]
    calls = {
        "main fit": (partial(main_fit, X), 3.0),
        "standardised": (partial(main_fit, X, standardize=True), 4.0),
    }
    return _over(bench, partial(gram, X), calls)


def minibatch(bench: Bench) -> Rows:
    """A hundred calls on a tensor of 64 x 768"""
    import torch

    X = torch.tensor(spiked_data((64, 768))[0])
    leaf = X.clone().requires_grad_()

    def often(call):
        return lambda: [call() for _ in range(2 if bench.quick else 100)]

    def by_hand():
        centred = leaf - leaf.mean(0)
        torch.linalg.eigvalsh(centred @ centred.T)[-5:].sum().backward()

    yield from _over(
        bench,
        often(lambda: torch.linalg.svd(X - X.mean(0), full_matrices=False)),
        {"`pca` over `torch.linalg.svd`": (often(partial(hdlss.pca, X, 5)), 0.8)},
    )
    ours = often(lambda: hdlss.eigenvalues(leaf, 5).sum().backward())
    yield from _over(bench, often(by_hand), {"`eigenvalues` and backward, over the same by hand": (ours, 2)})


def thousands(bench: Bench) -> Rows:
    """A thousand samples and more"""
    scale = 10 if bench.quick else 1
    X = spiked_data((1000 // scale, 5000 // scale))[0]
    calls = {
        "`manova`, 1,000 x 5,000, in `eigh`s": (partial(hdlss.manova, X, np.arange(len(X)) % 2, rng=0), 10),
        "`diagnose`, in `eigh`s": (partial(hdlss.diagnose, X), 8),
    }
    yield from _over(bench, partial(np.linalg.eigh, gram(X.astype(float))), calls)
    X = spiked_data((2500 // scale, 40_000 // scale), count=10)[0]
    calls = {
        "`bias_adjusted_pca`, 2,500 x 40,000, over `pca`": (partial(hdlss.bias_adjusted_pca, X, 10), 1.5)
    }
    yield from _over(bench, partial(hdlss.pca, X, 10, solver="gram"), calls)


def real(bench: Bench) -> Rows:
    """`pca` with five components, over SciPy's `svds`"""
    sets = {"the leukaemias": hdlss.datasets.load_leukemia().X.astype(np.float32)}
    if (found := real_data("hapmap3")) is not None:
        sets["hapmap3"] = np.maximum(found[0], 0).astype(np.float32)
    bench.repeats *= 5  # These calls are so short that five runs would be too few.
    for name, X in sets.items():
        peer = partial(lambda X: svds(X - X.mean(axis=0), 5, rng=0), X)
        yield from _over(bench, peer, {name: (partial(hdlss.pca, X, 5), 0.9)})
    bench.repeats //= 5


def impute(bench: Bench) -> Rows:
    """`impute` of 20 samples by a model of 300 x 8,000, in Gram products of the model for each sample"""
    X = spiked_data((320, bench.features(8000)), np.float64)[0]
    model = hdlss.covariance(X[:300])
    calls = {
        f"{share:.0%} missing": (partial(model.impute, with_gaps(X[300:], share)), 5) for share in (0.1, 0.5)
    }
    return _over(bench, lambda: [gram(model.components) for _ in range(20)], calls)


PARTS = {part.__name__: part for part in (wide, few, minibatch, thousands, real, impute)}

if __name__ == "__main__":
    options = parser_with_parts(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    bench = Bench(options)
    for name in options.only:
        table(PARTS[name].__doc__, ["", "seconds", "ratio", "target"], PARTS[name](bench))

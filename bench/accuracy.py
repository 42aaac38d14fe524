"""How right each method is: errors of directions, coverage of intervals, and sizes of tests."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score

import hdlss
from hdlss import datasets

from .data import real_data
from .papers.ishii_yata_aoshima import draw
from .report import run_parts, table

Rows = Iterator[list[object]]


def one_spike(
    rng: np.random.Generator, spike: float, share: float = 1, degrees: float = 1e9, unequal: float = 0
) -> datasets.Simulation:
    """64 x 4096. A `share` of the direction's entries are t, and the noise's log sd has spread `unequal`."""
    direction = rng.standard_t(degrees, 4096) * (np.arange(4096) < share * 4096)
    signal = datasets.make_spiked(64, direction, spike, noise_variance=0, rng=rng)
    noise = rng.standard_normal(signal.X.shape) * np.exp(unequal * rng.standard_normal(4096))
    return datasets.Simulation(signal.X + noise, signal.components, signal.eigenvalues)


SIMULATIONS: dict[str, Callable[..., datasets.Simulation]] = {
    "S-i: two single features": datasets.make_single_feature_spikes,
    "S-ii: two blocks": datasets.make_block_spikes,
    "S-iii: two classes": datasets.make_two_class_mixture,
    "S-iv: constant and dense, Gaussian": partial(datasets.make_dense_spike, gaussian=True),
    "all entries normal, spike 256": partial(one_spike, spike=256),
    "all entries t(3), spike 100": partial(one_spike, spike=100, degrees=3),
    "5 % of entries, spike 100": partial(one_spike, spike=100, share=0.05),
    "1 % of entries, spike 20": partial(one_spike, spike=20, share=0.01),
    "5 % of entries, spike 200, unequal noise": partial(one_spike, spike=200, share=0.05, unequal=0.5),
}


def directions(quick: bool) -> None:
    methods = (hdlss.pca, hdlss.automatic_sparse_pca, hdlss.empirical_bayes_pca)

    def rows() -> Rows:
        for name, make in SIMULATIONS.items():
            rng = np.random.default_rng(0)
            draws = [make(rng=rng) for _ in range(2 if quick else 300)]
            X, truth = np.stack([one.X for one in draws]), np.stack([one.components for one in draws])
            errors = (
                hdlss.metrics.direction_error(fit(X, truth.shape[1]).components, truth) for fit in methods
            )
            yield [name, *(", ".join(f"{value:.2g}" for value in error.mean(axis=0)) for error in errors)]

    table("Squared error of each direction", ["", *(fit.__name__ for fit in methods)], rows())


def held_out(quick: bool) -> None:
    names = ("all_leukemia", "golub", "srbct", "colon", "hapmap3_ceu_tsi")
    sets = {
        name: np.log(data[0]) if name == "colon" else data[0] for name in names if (data := real_data(name))
    }

    def captured(fit: Callable[..., hdlss.PCAResult], X: np.ndarray) -> np.ndarray:
        rng, found = np.random.default_rng(0), []
        for _ in range(2 if quick else 20):
            training, rest = np.split(rng.permutation(X), [20])
            result = fit(training, 3)
            found.append(np.sum(((rest - result.mean) @ np.linalg.qr(result.components.T)[0]) ** 2))
        return np.array(found)

    plain = {name: captured(hdlss.pca, X) for name, X in sets.items()}
    rows = (
        [
            method,
            *(
                f"{np.mean(captured(getattr(hdlss, method), X) / plain[name]):.2f}"
                for name, X in sets.items()
            ),
        ]
        for method in hdlss.__all__
        if method.endswith("_pca")
    )
    table("Held-out variance in the span of three directions, over PCA's", ["", *sets], rows)


def new_samples(quick: bool) -> None:
    methods = ("jackknife", "spiked", "general")

    def rows() -> Rows:
        for name in ("hapmap3_ceu_tsi", "all_leukemia", "golub"):
            if data := real_data(name):
                rng, ratios = np.random.default_rng(0), []
                for _ in range(2 if quick else 20):
                    training, rest = np.split(rng.permutation(data[0]), [2 * len(data[0]) // 3])
                    fits = [hdlss.bias_adjusted_pca(training, 1, method=m, standardize=True) for m in methods]
                    scores = [fits[0].transform(rest, adjust=False), *(fit.transform(rest) for fit in fits)]
                    ratios.append(
                        np.sqrt(np.mean(np.square(scores), axis=(1, 2)) / np.mean(fits[0].scores ** 2))
                    )
                yield [name, *(f"{ratio:.2f}" for ratio in np.mean(ratios, axis=0))]

    table("Spread of held-out scores over that of the training scores", ["", "unadjusted", *methods], rows())


def coverage(quick: bool) -> None:
    def rows() -> Rows:
        for degrees, n, d in itertools.product((None, 5), (10, 30), (100, 500, 2500)):
            rng, value, covered = np.random.default_rng(0), d ** (2 / 3), []
            for _ in range(1 if quick else 20):
                X, share = draw(rng, n, d, degrees), value / (value + d - 1)
                results = [
                    (hdlss.contribution_ratio_interval(X, method="noise_reduction", shortest=False), share),
                    (hdlss.contribution_ratio_interval(X), share),
                    (hdlss.eigenvalue_interval(X), value),
                    (hdlss.eigenvalue_interval(X, method="cross_data"), value),
                ]
                covered.append([(result.low <= truth) & (truth <= result.high) for result, truth in results])
            percents = 100 * np.mean(covered, axis=(0, 2))
            yield [
                "multivariate t(5)" if degrees else "Gaussian",
                n,
                d,
                *(f"{value:.1f}" for value in percents),
            ]

    header = ["share: paper's", "robust", "eigenvalue: robust", "cross-data"]
    table("Coverage at 95 %, with equal tails", ["noise", "n", "d", *header], rows())


def sizes(quick: bool) -> None:
    rng, leukemia = np.random.default_rng(0), datasets.load_leukemia().X.astype(np.float32)
    nulls = {
        "white noise": lambda n: rng.standard_normal((n, 200)),
        "two spikes": lambda n: rng.standard_normal((n, 200)) * np.sqrt(np.r_[300, 200, np.ones(198)]),
        "leukaemia": lambda n: leukemia[rng.choice(len(leukemia), n, replace=False)],
    }
    forms = [
        ("lfd_test", 2, "asymptotic"),
        ("lfd_test", 3, "asymptotic"),
        ("schott_test", 3, "asymptotic"),
        ("bai_saranadasa_test", 2, "asymptotic"),
        ("chen_qin_test", 2, "asymptotic"),
        ("cai_liu_xia_test", 2, "asymptotic"),
        ("lfd_test", 3, "permutation"),
    ]

    def size(test: str, count: int, method: str, null: Callable[[int], np.ndarray]) -> str:
        run = partial(
            getattr(hdlss, test), groups=np.arange(20 * count) % count, method=method, n_resamples=199
        )
        batches = (np.stack([null(20 * count) for _ in range(20)]) for _ in range(1 if quick else 100))
        return f"{100 * np.mean([run(X, rng=rng).pvalue <= 0.05 for X in batches]):.1f}"

    rows = ([*form, *(size(*form, null) for null in nulls.values())] for form in forms)
    table(
        "True nulls rejected at 5 %, with 20 samples in a group", ["test", "groups", "method", *nulls], rows
    )


def clusters(quick: bool) -> None:
    def rows() -> Rows:
        for balanced, options in [(True, {}), (False, {}), (False, {"component": 1})]:
            data = datasets.load_leukemia(balanced=balanced)
            yield [
                f"{len(data.y)} leukaemias",
                options,
                adjusted_rand_score(data.y, hdlss.cluster(data.X, **options).labels),
            ]
        if data := real_data("srbct"):
            for options in [
                {},
                {"standardize": True},
                {"n_components": 8},
                {"n_components": 8, "standardize": True},
            ]:
                yield [
                    "srbct, four clusters",
                    options,
                    adjusted_rand_score(data[1], hdlss.cluster(data[0], 4, **options).labels),
                ]

    table("Agreement of clusters with the known classes", ["", "options", "adjusted Rand index"], rows())


def counts(quick: bool) -> None:
    def rows(reads: np.ndarray) -> Rows:
        per_million = 1e6 * reads / reads.sum(axis=1, keepdims=True)
        for name, X in [("read counts", reads), ("log2(1 + counts per million)", np.log2(1 + per_million))]:
            fit = hdlss.automatic_sparse_pca(X, 1, omega=0.5)
            yield [name, f"{100 * fit.contribution_ratio[0]:.0f}", fit.support_size[0]]

    if data := real_data("covid19"):
        table(
            "The first component of covid19", ["", "share (%)", "genes that hold half of it"], rows(data[0])
        )


if __name__ == "__main__":
    run_parts(__doc__, directions, held_out, new_samples, coverage, sizes, clusters, counts)

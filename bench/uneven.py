"""The methods for uneven features, beside scikit-learn on real data."""

import functools
import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.covariance import OAS, LedoitWolf
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import adjusted_rand_score, balanced_accuracy_score
from sklearn.svm import LinearSVC

import hdlss
from hdlss.estimators import DiscriminantClassifier, DistanceClassifier

from .data import real_data
from .report import run_parts, table

EXPRESSION = ("all_leukemia", "colon", "golub", "srbct", "lung", "su", "covid19")


@functools.cache
def sets(n_features):
    """On a log scale where raw, with a random choice of the features that vary."""
    found, rng = {}, np.random.default_rng(0)
    for name in (*EXPRESSION, "hapmap3_ceu_tsi", "gasoline"):
        if data := real_data(name) or (name == "all_leukemia" and hdlss.datasets.load_leukemia()[:2]):
            X, y = data
            if name == "covid19":
                X = np.log2(1 + 1e6 * X / X.sum(axis=1, keepdims=True))[:, np.mean(X >= 10, axis=0) > 0.5]
            X = np.log2(np.clip(X, 1 if name == "colon" else 20, None)) if name in ("colon", "golub") else X
            varies = np.flatnonzero(X.std(axis=0) > 1e-9)
            found[name] = X[:, np.sort(rng.permutation(varies)[:n_features])], y
    return found


def tasks():
    """Each set's own labels, and the sex and the subtype of the leukaemias, on all their genes."""
    found, leukemia = dict(sets(3000)), hdlss.datasets.load_leukemia()
    for column, labels in (("sex", ["F", "M"]), ("subtype", ["BCR/ABL", "NEG"])):
        rows = np.isin(values := np.array(leukemia.samples[column], str), labels)
        found[column] = leukemia.X[rows], values[rows]
    return found


def training_rows(rng, y, size, is_uneven):
    labels, counts = np.unique(y, return_counts=True)
    shares = np.where(np.arange(len(labels)) == counts.argmax(), 5 if is_uneven else 1, 1)
    wanted = np.clip(np.round(size * shares / shares.sum()).astype(int), 2, counts - 2)
    return np.concatenate(
        [rng.permutation(np.flatnonzero(y == label))[:k] for label, k in zip(labels, wanted, strict=True)]
    )


def classes(quick):
    models = {
        "`DiscriminantClassifier`": DiscriminantClassifier(),
        "with `screen=False`": DiscriminantClassifier(screen=False),
        "`DistanceClassifier`": DistanceClassifier(),
        "`RidgeClassifierCV`, balanced": RidgeClassifierCV(np.logspace(-1, 5, 7), class_weight="balanced"),
        "`LinearSVC`, balanced": LinearSVC(class_weight="balanced", max_iter=200),
    }

    def error(model, X, y, design, run):
        fitted = np.isin(np.arange(len(y)), training_rows(np.random.default_rng(run), y, *design))
        X = (X - X[fitted].mean(axis=0)) / X[fitted].std(axis=0).mean()
        return 100 - 100 * balanced_accuracy_score(
            y[~fitted], model.fit(X[fitted], y[fitted]).predict(X[~fitted])
        )

    def row(name, model, every=tasks()):  # noqa: B008
        runs, designs = range(1 if quick else 10), ((20, False), (40, False), (30, True))
        errors = {
            task: [np.mean([error(model, *every[task], d, r) for r in runs]) for d in designs]
            for task in every
        }
        own = np.mean([errors[task][0] for task in errors if task in EXPRESSION])
        return [name, *np.mean(list(errors.values()), axis=0), own]

    warnings.filterwarnings("ignore", "Liblinear failed")
    header = ["", "20 samples", "40 samples", "30, five to one", "expression labels alone, 20"]
    table("Mean class error, in per cent", header, (row(*item) for item in models.items()))


def splits(X, size, runs):
    for run in range(runs):
        yield np.split(X[np.random.default_rng(run).permutation(len(X))], [size])


def likelihood(quick):
    peers = [PCA(5), FactorAnalysis(5, max_iter=50, random_state=0), LedoitWolf(), OAS()]

    def row(name, X):
        found = []
        for fitted, new in splits(X, 20, 1 if quick else 3):
            variance = fitted.var(axis=0, ddof=1).mean()
            plain = -np.mean((new - fitted.mean(axis=0)) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
            scores = [
                hdlss.covariance(fitted).log_density(new).mean(),
                *(peer.fit(fitted).score(new) for peer in peers),
            ]
            found.append(np.array(scores) / X.shape[1] - plain)
        return [name, *np.mean(found, axis=0)]

    warnings.filterwarnings("ignore", "FactorAnalysis did not converge")
    header = ["", "`covariance`", "`PCA`", "`FactorAnalysis`", "`LedoitWolf`", "`OAS`"]
    rows = (row(name, X) for name, (X, _) in sets(200 if quick else 1000).items())
    table("Held-out nats for each feature over an isotropic law, from 20 samples", header, rows)


def flags(quick):
    def row(name, X):
        found, rng = [], np.random.default_rng(0)
        for fitted, new in splits(X, 39, 2 if quick else 60):
            pca, model = PCA(5).fit(fitted), hdlss.covariance(fitted)
            ours, theirs = (
                np.sum((Z - pca.inverse_transform(pca.transform(Z))) ** 2, axis=1) for Z in (fitted, new)
            )
            gappy = hdlss.covariance(
                np.where(rng.random(fitted.shape) < 0.03, np.nan, fitted), missing="mean"
            )
            weighted = hdlss.covariance(fitted, weights=rng.uniform(0.8, 1.25, 39))
            rates = [np.mean(each.pvalue(new) <= 0.05) for each in (model, gappy, weighted)]
            found.append([*rates, np.mean((1 + np.sum(ours >= theirs[:, None], axis=1)) / 40 <= 0.05)])
        return [name, *100 * np.mean(found, axis=0)]

    header = ["", "`pvalue`", "3 % gaps in training", "with weights", "PCA's residual"]
    table(
        "Sound new samples with p <= 0.05, in per cent",
        header,
        (row(name, X) for name, (X, _) in sets(1000).items()),
    )


def counts(quick):
    n, d = 60, 2000

    def draw(kind, n_spikes, rng):
        noise = rng.standard_t(3, (n, d)) / 3**0.5 if "t(3)" in kind else rng.normal(size=(n, d))
        noise = (noise + 0.3 * np.roll(noise, 1, axis=1)) / 1.04 if kind == "correlated neighbours" else noise
        noise *= np.exp(rng.normal(0, 0.3, (n, 1))) if "samples" in kind else 1
        sizes = np.array([3000 if kind == "a dominant spike" else 90, 60, 40])[:n_spikes]
        directions = rng.normal(size=(n_spikes, d)) * (
            rng.random((n_spikes, d)) < (0.05 if "sparse" in kind else 1)
        )
        signal = (
            rng.normal(size=(n, n_spikes))
            * sizes**0.5
            @ (directions / np.linalg.norm(directions, axis=1)[:, None])
        )
        if kind == "counts":
            rates = np.exp(rng.normal(3, 1, d))
            return np.log1p(rng.poisson(rates * np.exp(signal / np.sqrt(rates))))
        spreads = (
            np.exp(rng.normal(0, 0.7, d))
            if "features" in kind
            else np.where(np.arange(d) < 5, 10 ** ("five" in kind), 1)
        )
        return (noise + signal) * spreads

    def row(kind):
        cells = [kind]
        for method in ("whitened", "tracy_widom"):
            for n_spikes in (0, 3):
                runs = range(2 if quick else 50)
                found = [
                    hdlss.count_spikes(draw(kind, n_spikes, np.random.default_rng(run)), method)
                    for run in runs
                ]
                cells.append(100 * np.mean(np.array(found) == n_spikes))
        return cells

    kinds = [
        "white",
        "uneven features",
        "five noisy ones",
        "t(3)",
        "uneven samples",
        "t(3), uneven features and samples",
    ]
    rows = [
        row(kind) for kind in (*kinds, "correlated neighbours", "counts", "a dominant spike", "sparse spikes")
    ]
    header = ["noise", "default, none", "default, three", "Tracy-Widom, none", "Tracy-Widom, three"]
    table(
        "Right counts of spikes, in per cent",
        header,
        [*rows, ["mean", *np.mean([r[1:] for r in rows], axis=0)]],
    )


def loadings(quick):
    def row(n, d, first, second, uneven):
        found = []
        for run in range(2 if quick else 1000):
            rng = np.random.default_rng(run)
            X = rng.normal(size=(n, d)) * np.exp(rng.normal(0, uneven, d))
            X[:, :100] += np.repeat(rng.normal(size=(n, 2)) * [first, second], 50, axis=1)
            passed = hdlss.loading_tests(X).pvalue[0] <= 0.05
            found.append([passed[100:].mean(), passed[50:100].mean(), passed[:50].mean()])
        return [
            f"{n} x {d:,}, spikes {first} and {second}" + ", uneven" * bool(uneven),
            *100 * np.mean(found, axis=0),
        ]

    designs = [
        (20, 1000, 4, 2, 0),
        (40, 2000, 2.5, 1.5, 0),
        (40, 2000, 3, 1.5, 0.5),
        (100, 2000, 1.5, 1, 0),
        (60, 300, 2, 1, 0),
    ]
    table(
        "Features that pass at 5 %, in per cent",
        ["", "noise", "the other spike's", "its own"],
        (row(*d) for d in designs),
    )


def clusters(quick):
    def k_means(X, count):
        return KMeans(count, n_init=10, random_state=0).fit_predict(X)

    methods = [
        lambda X, count: hdlss.cluster(X, count, method="spread").labels,
        lambda X, count: hdlss.cluster(X, count).labels,
        lambda X, count: k_means(X[:, np.argsort(-X.var(axis=0))[:500]], count),
    ]

    def row(name, X, y):
        chosen = [
            np.random.default_rng(run).permutation(len(X))[: len(X) * 4 // 5]
            for run in range(1 if quick else 10)
        ]
        return [
            name,
            *(
                np.mean([adjusted_rand_score(y[r], find(X[r], len(set(y[r])))) for r in chosen])
                for find in methods
            ),
        ]

    classed = {name: data for name, data in sets(None).items() if name != "gasoline"}
    if data := real_data("hapmap3"):
        classed["hapmap3"] = np.maximum(data[0][::3], 0), data[1][::3]
    rows = [row(name, *data) for name, data in classed.items()]
    header = ["", "`spread`", "default", "k-means on the 500 most variable"]
    table(
        "Adjusted Rand index, on 80 % of the samples",
        header,
        [*rows, ["mean", *np.mean([r[1:] for r in rows], axis=0)]],
    )


if __name__ == "__main__":
    run_parts(__doc__, classes, likelihood, flags, counts, loadings, clusters)

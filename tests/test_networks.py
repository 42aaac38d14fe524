"""Trees of arrays, comparisons of layers, and losses for training."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import hdlss
from support import ANALYSES, Watched, assert_close, assert_same, jax, spiked, torch

X = spiked().astype(np.float32).astype(float)


def as_tree(rows):
    conv = rows[..., :120].reshape(*rows.shape[:-1], 5, 4, 6)
    return {
        "conv": {"weight": conv, "bias": None},
        "head": [rows[..., 120].astype(np.float32), (rows[..., 121:],)],
    }


SOURCES = {
    "tree": lambda data: hdlss.from_tree(as_tree(data)),
    "samples": lambda data: hdlss.from_samples([as_tree(row) for row in data]),
}
every_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


@every_source
@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_takes_a_tree(source, name):
    assert_same(ANALYSES[name](source(X)), ANALYSES[name](X), 1e-7)


@every_source
def test_components_come_back_in_the_tree_s_shape_with_its_names(source, tmp_path):
    tree = source(X)
    hdlss.pca(tree).save(tmp_path / "fit")
    fit = hdlss.load(tmp_path / "fit")
    parts, place = tree.unflatten(fit.components), hdlss.pca(X).top_features(1, 1)[0]
    assert_close(parts["conv"]["weight"], fit.components[:, :120].reshape(2, 5, 4, 6))
    assert (parts["conv"]["bias"], parts["head"][0].shape, parts["head"][1][0].shape) == (None, (2,), (2, 79))
    assert fit.top_features(1, 1) == [f"conv.weight[0, {place // 6}, {place % 6}]"]
    assert (fit.feature_names[120], fit.feature_names[-1]) == ("head.0", "head.1.0[78]")
    assert_close(fit.transform(hdlss.from_tree(dict(reversed(as_tree(X).items())))), fit.scores)
    with pytest.raises(ValueError, match=r"leaf 'head\.0' is in the fit, but not in X"):
        fit.transform(hdlss.from_tree({"conv": as_tree(X)["conv"]}))
    tall = spiked(300).astype(np.float32).astype(float)
    assert_same(hdlss.pca(source(tall)), hdlss.pca(tall))


def test_trees_of_every_library(library):
    stacked = {"a": library(X[:, :50].reshape(30, 5, 10)), "b": library(X[:, 50:])}
    for tree in (hdlss.from_tree(stacked), hdlss.from_samples([{"a": library(row)} for row in X])):
        assert_same(fit := hdlss.automatic_sparse_pca(tree), hdlss.automatic_sparse_pca(X), library.tolerance)
        assert type(tree.unflatten(fit.components)["a"]) is type(stacked["a"])


def test_trees_that_differ_name_the_leaf():
    for make, error, message in [
        (lambda: hdlss.from_tree({"a": X, "b": X[1:]}), ValueError, r"'b' has shape \(29, 200\)"),
        (lambda: hdlss.from_samples([{"a": X}, {"a": X.T}]), ValueError, "'a' has shape .* in sample 1"),
        (lambda: hdlss.from_samples([{"a": X}, {"a": X, "b": X}]), ValueError, "'b' is in sample 1, but not"),
        (lambda: hdlss.from_tree({"a": X, "note": "text"}), TypeError, "'note'"),
        (lambda: hdlss.pca(hdlss.from_tree({"a": X, "b": X * np.nan})), ValueError, r"feature 'b\[0\]'"),
    ]:
        with pytest.raises(error, match=message):
            make()


@pytest.mark.parametrize("kind", ["tree", "samples", "files"])
def test_a_tree_is_not_copied(kind, tmp_path):
    weights = np.random.default_rng(0).standard_normal((40, 300, 500), np.float32)
    weights[:, 0] *= np.sin(np.arange(40))[:, None] + 9 * np.cos(np.arange(40))[:, None] / weights[:, 0]
    for index, sample in enumerate(weights if kind == "files" else ()):
        safetensors.numpy.save_file({"w": sample}, tmp_path / f"{index:02}")
    tracemalloc.start()
    try:
        samples = sorted(tmp_path.iterdir()) if kind == "files" else [{"w": sample} for sample in weights]
        fit = hdlss.pca(
            hdlss.from_tree({"w": weights.mT}) if kind == "tree" else hdlss.from_samples(samples), 1
        )
        assert tracemalloc.get_traced_memory()[1] < weights.nbytes / 2
    finally:
        tracemalloc.stop()
    assert_close(fit.eigenvalues, hdlss.pca(weights.reshape(40, -1), 1).eigenvalues, 1e-5)


def test_a_gradient_reaches_the_leaves():
    def function(data):
        return hdlss.noise_reduced_pca(hdlss.from_tree([torch.tensor(X[:, :9]), data])).scores

    assert torch.autograd.gradcheck(function, torch.tensor(X[:, 9:], requires_grad=True), fast_mode=True)


def cross_squares(first, second):
    """The U-statistic for the squared norm of the cross-covariance, over all ordered fours of samples."""
    return np.mean(
        [
            (first[a] - first[b])
            @ (first[c] - first[d])
            * ((second[a] - second[b]) @ (second[c] - second[d]))
            / 4
            for a, b, c, d in itertools.permutations(range(len(first)), 4)
        ]
    )


def test_similarity_and_dimension_are_the_literal_u_statistics():
    first, second = X[:7, :12], X[:7, 4:60]
    expected = cross_squares(first, second) / np.sqrt(
        cross_squares(first, first) * cross_squares(second, second)
    )
    assert_close(hdlss.similarity(first, second).estimate, expected)
    squared_trace = np.mean(
        [
            np.sum((second[a] - second[b]) ** 2) * np.sum((second[c] - second[d]) ** 2) / 4
            for a, b, c, d in itertools.permutations(range(7), 4)
        ]
    )
    assert_close(hdlss.effective_dimension(second), squared_trace / cross_squares(second, second))
    assert_close(hdlss.effective_dimension(X, weights=np.ones(30)), hdlss.effective_dimension(X))
    assert hdlss.effective_dimension(hdlss.datasets.load_leukemia().X) == pytest.approx(24.6, abs=0.05)


def test_neither_is_biased_on_wide_data():
    first, second = np.random.default_rng(0).standard_normal((2, 40, 30, 1000))
    found = hdlss.similarity(first, second, n_resamples=99, rng=0)
    assert abs(found.estimate.mean()) < 0.03
    assert 0.35 < found.pvalue.mean() < 0.65
    assert hdlss.similarity(X[:, :8], X[:, 4:], n_resamples=99).pvalue == 0.01
    for covariates in (None, np.arange(30) % 6):
        assert np.mean(hdlss.effective_dimension(first, covariates=covariates)) == pytest.approx(
            1000, rel=0.05
        )


def test_layers_are_matched_by_name_and_read_once():
    table, sources = pd.DataFrame(X).add_prefix("s", axis=0), [Watched(X[:, start::4]) for start in range(4)]
    assert_close(hdlss.similarity(table, 3 * table[::-1], n_resamples=0).estimate, 1)
    layers = [hdlss.prepare(source) for source in sources]
    for first, second in itertools.product(range(2), range(2, 4)):
        assert_same(
            hdlss.similarity(layers[first], layers[second], n_resamples=0),
            hdlss.similarity(X[:, first::4], X[:, second::4], n_resamples=0),
        )
    assert all((source.reads == 1).all() for source in sources)


def test_similarity_is_differentiable():
    tensors = [torch.tensor(part, requires_grad=True) for part in (X[:, :50], X[:, 10:])]
    assert torch.autograd.gradcheck(
        lambda *pair: hdlss.similarity(*pair, n_resamples=19).estimate, tensors, fast_mode=True
    )


DEGENERATE = {
    "rank one": np.outer(X[:, 0], X[0]),
    "ties": np.eye(8, 20),
    "constant": np.ones((8, 20)),
    "two samples": X[:2],
    "tall": np.eye(20, 2),
}


@pytest.mark.parametrize("data", DEGENERATE.values(), ids=DEGENERATE)
@pytest.mark.parametrize("noise_reduced", [False, True])
def test_a_loss_on_eigenvalues_stays_finite(data, noise_reduced):
    tensor = torch.tensor(data, dtype=torch.float32, requires_grad=True)
    values = hdlss.eigenvalues(tensor, 3, noise_reduced=noise_reduced)
    values.square().sum().backward()
    assert tensor.grad.isfinite().all()
    assert values.shape == (3,)
    exact = np.r_[np.linalg.eigvalsh(np.cov(data.T))[::-1], 0][:3]
    assert_close(
        values + 1 if not noise_reduced else values.clamp(max=0) + 1, (not noise_reduced) * exact + 1, 1e-5
    )


def test_eigenvalues_are_those_of_the_fits():
    assert_close(hdlss.eigenvalues(X, 3), hdlss.noise_reduced_pca(X, 3).eigenvalues)


def test_second_derivatives_are_refused():
    def loss(data):
        return hdlss.pca(data, 1).eigenvalues.sum()

    tensor = torch.tensor(X[:8, :16], requires_grad=True)
    (first,) = torch.autograd.grad(loss(tensor), tensor, create_graph=True)
    for ask in (
        lambda: first.square().sum().backward(),
        lambda: torch.func.hessian(loss)(tensor),
        lambda: jax.hessian(loss)(X[:8, :16]),
    ):
        with pytest.raises(NotImplementedError, match="second derivatives"):
            ask()

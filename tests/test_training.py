"""Batches, layers and checkpoints, as a training run has them."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import hdlss
from hdlss import warnings as said
from hdlss._inference.comparisons import unbiased
from support import Watched, assert_close, assert_same, jax, jnp, needs, spiked, torch

X = spiked()


def test_batches_are_joined(library):
    def batches():
        for rows in (slice(0, 16), slice(16, 16), slice(16, 30)):
            yield {"maps": library(X[rows, :120].reshape(-1, 3, 40)), "rest": library(X[rows, 120:])}

    assert_same(hdlss.pca(hdlss.from_batches(batches())), hdlss.pca(X), library.tolerance)
    tall = hdlss.from_batches(library(part) for part in np.array_split(np.tile(X.T, (3, 1)), 7))
    assert_same(hdlss.pca(tall), hdlss.pca(np.tile(X.T, (3, 1))), library.tolerance)


def test_batches_that_are_probably_mistakes():
    with pytest.warns(said.BatchesWarning, match="from_batches"):
        hdlss.from_tree(np.split(X, 3))
    assert hdlss.from_tree(tuple(np.split(X, 2, axis=1))).shape == X.shape
    with pytest.warns(said.BatchesWarning, match="labels"):
        hdlss.from_batches((part, np.arange(10)) for part in np.split(X, 3))
    buffer = np.empty((10, 200))
    with pytest.raises(ValueError, match="overwritten"):
        hdlss.from_batches(np.add(part, 0, out=buffer) for part in np.split(X, 3))
    with pytest.raises(ValueError, match="batch 1"):
        hdlss.from_batches([X[:10], X[10:, :5]])


@pytest.fixture
def model():
    class Pair(torch.nn.Linear):
        def forward(self, values):
            return {"main": super().forward(values), "extra": None}, values

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.norm, self.pair = torch.nn.Linear(200, 12), torch.nn.BatchNorm1d(12), Pair(12, 7)
            self.relu = torch.nn.ReLU(inplace=True)

        def forward(self, values):
            return self.relu(self.pair(self.norm(self.relu(self.first(values))))[0]["main"])

    torch.manual_seed(0)
    made = Model().double()
    made.first.eval()
    return made


def state_of(model):
    return [(m.training, len(m._forward_hooks)) for m in model.modules()], model.norm.running_mean.tolist()


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: (x, x[:, 0]), lambda x: {"values": x, "label": 1}])
def test_activations_are_collected_and_the_model_left_alone(model, wrap):
    inputs, before = torch.tensor(X), state_of(model)
    layers = hdlss.nn.collect_activations(model, map(wrap, inputs.split(8)), ["first", "p*"])
    for layer, batches, message in (
        ("relu", [inputs], "2 times"),
        ("none", [], "no layer"),
        ("first", [inputs.T], "shapes"),
    ):
        with pytest.raises((ValueError, RuntimeError), match=message):
            hdlss.nn.collect_activations(model, batches, layer)
    assert state_of(model) == before
    first = model.eval().first(inputs).detach()
    assert_same(hdlss.pca(layers["first"]), hdlss.pca(first))
    assert_same(
        hdlss.pca(layers["pair"]), hdlss.pca(model.pair(model.norm(first.relu()))[0]["main"].detach())
    )


def test_the_matrix_holds_each_pair_and_reads_each_layer_once(library):
    layers = {"a": X[:, :8], "b": X[:, 8:90], "c": X[:, 50:] ** 2}
    expected = [
        [hdlss.similarity(a, b, n_resamples=0).estimate for b in layers.values()] for a in layers.values()
    ]
    placed = {name: library(values) for name, values in layers.items()}
    assert_close(hdlss.similarity_matrix(placed).estimate, expected, library.tolerance)
    files = [Watched(values) for values in layers.values()]
    between = hdlss.similarity_matrix(files[:1], files[1:])
    assert_close(between.table(), [expected[0][1:]])
    assert all((file.reads == 1).all() for file in files)
    assert hdlss.plot.similarity(between, ax=Figure().subplots()).images[0].get_array().shape == (1, 2)


def test_tall_data_needs_no_square_matrix(library, monkeypatch):
    rng = np.random.default_rng(0)
    first = rng.normal(size=(600, 9)) + 100
    second = first[:, :5] ** 2 + 200 * rng.normal(size=(600, 5))

    def run(convert):
        a, b = convert(first), convert(second)
        return (
            hdlss.similarity(a, b, n_resamples=0).estimate,
            hdlss.effective_dimension(a),
            hdlss.similarity_matrix([a, b]).estimate,
        )

    found = run(library)
    monkeypatch.setattr(unbiased, "_MOST_FOR_GRAM", 1000)
    for ours, expected in zip(found, run(np.asarray), strict=True):
        assert_close(ours, expected, library.tolerance)


def test_permutations_that_would_not_fit_name_the_way_out():
    tokens = np.random.default_rng(0).standard_normal((400_000, 3), np.float32)
    assert hdlss.similarity(tokens, 2 * tokens, n_resamples=0).estimate == pytest.approx(1)
    with pytest.raises(hdlss.TooLargeError, match="n_resamples=0"):
        hdlss.similarity(tokens, tokens)


@pytest.mark.filterwarnings(
    "ignore::hdlss.warnings.DominantSampleWarning", "ignore::hdlss.warnings.NoSignalWarning"
)
def test_checkpoints_of_every_layout_and_type(tmp_path):
    save_file, rows = needs("safetensors.torch").save_file, torch.tensor(X[:6]).bfloat16()
    states = [{"a.weight": row[:150].reshape(10, 15).clone(), "b.bias": row[150:].clone()} for row in rows]
    paths = [tmp_path / f"checkpoint-{index}" for index in range(5)]
    for folder in paths[:3]:
        folder.mkdir()
    save_file({name: value.float() for name, value in states[0].items()}, paths[0] / "model.safetensors")
    for name, value in states[1].items():
        save_file({name: value}, paths[1] / f"{name}.safetensors")
    index = {"weight_map": {name: f"{name}.safetensors" for name in states[1]}}
    (paths[1] / "model.safetensors.index.json").write_text(json.dumps(index))
    torch.save(states[2], paths[2] / "pytorch_model.bin")
    torch.save(states[3], paths[3])
    save_file(states[4], paths[4])
    for options, columns in (
        ({}, slice(None)),
        ({"include": "a"}, slice(150)),
        ({"exclude": ["*.weight"]}, slice(150, None)),
    ):
        tree = pickle.loads(pickle.dumps(hdlss.from_samples([*paths, states[5]], **options)))
        assert_same(hdlss.pca(tree), hdlss.pca(rows[:, columns].float()), 1e-4)
    with pytest.raises(ValueError, match="matches no leaf"):
        hdlss.from_samples(paths, include="c*")
    torch.save(torch.nn.Linear(2, 2), paths[3])
    with pytest.raises(ValueError, match=r"checkpoint-3.*state_dict"):
        hdlss.from_samples(paths)


def test_tied_weights_and_counters_are_left_out():
    states = [
        {"embedding": row, "head": row[:], "optimizer": {"step": 100.0 * index}}
        for index, row in enumerate(X)
    ]
    assert_close(np.asarray(hdlss.from_samples(states)), X)


def test_a_trajectory_is_named_in_any_order_and_its_differences_are_not():
    rng, halves = np.random.default_rng(0), {"n_resamples": 19}
    first, second = rng.normal(size=(2, 21, 500)).cumsum(axis=1)[:, rng.permutation(21)]
    for test in (hdlss.manova, hdlss.lfd_test, hdlss.feature_tests):
        with pytest.raises(ValueError, match="one path"):
            test(first, np.arange(21) % 2, **halves)
    with pytest.raises(ValueError, match="one path"):
        hdlss.similarity(first, second)
    for describe in (hdlss.count_spikes, hdlss.effective_dimension, hdlss.noise_reduced_pca):
        with pytest.warns(said.TrajectoryWarning):
            describe(first)
    with pytest.warns(said.TrajectoryWarning, match="differences"):
        hdlss.similarity(first, second, n_resamples=0)
    steps, subjects = rng.normal(size=(2, 20, 500)), 3 * rng.normal(size=(5, 500)).repeat(4, axis=0)
    assert abs(hdlss.similarity(*steps, n_resamples=0).estimate) < 0.3
    assert hdlss.similarity(*(steps + subjects), n_resamples=0).estimate > 0.9


@pytest.mark.parametrize("value", [0.0, 3.0])
@pytest.mark.parametrize("name", ["similarity", "dimension"])
def test_a_collapsed_minibatch_has_a_finite_gradient(name, value):
    def loss(batch, teacher):
        return (
            hdlss.effective_dimension(batch)
            if name == "dimension"
            else hdlss.similarity(batch, teacher, n_resamples=0).estimate
        )

    batch = torch.full(X.shape, value, requires_grad=True)
    (found := loss(batch, torch.tensor(X).float())).backward()
    assert found == 0
    assert batch.grad.isfinite().all()
    assert np.isfinite(jax.jit(jax.grad(loss))(jnp.full(X.shape, value), jnp.asarray(X))).all()


def test_narrow_and_ragged_tensors():
    narrow = torch.tensor(X).to(torch.float8_e4m3fn)
    assert_same(hdlss.automatic_sparse_pca(narrow), hdlss.automatic_sparse_pca(narrow.float()), 1e-5)
    with pytest.raises(TypeError, match="nested"):
        hdlss.pca(torch.nested.nested_tensor([torch.ones(2, 3), torch.ones(4, 3)], layout=torch.jagged))


def test_a_loss_that_is_compiled_under_autocast_warns():
    loss = torch.compile(lambda batch: hdlss.eigenvalues(batch).sum(), backend="eager")
    with pytest.warns(said.PrecisionWarning, match="autocast"), torch.autocast("cpu", torch.bfloat16):
        loss(torch.tensor(X).float().requires_grad_())

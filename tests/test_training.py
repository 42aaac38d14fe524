"""Batches, layers and checkpoints, as a training run has them."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import hdlss
from hdlss import warnings as said
from hdlss._inference.comparisons import unbiased
from hdlss_backends import backend_of, to_host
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


LOSSES = {
    "effective_dimension": hdlss.effective_dimension,
    "eigenvalues": lambda z, **options: hdlss.eigenvalues(z, 3, **options),
    "similarity": lambda z, **options: (
        hdlss.similarity(z[:, :20], z[:, 20:], n_resamples=0, **options).estimate
    ),
}


def minibatch():
    rng = np.random.default_rng(0)
    return np.float32(rng.normal(size=(16, 3)) @ rng.normal(size=(3, 50)) + rng.normal(size=(16, 50)))


@pytest.mark.parametrize("name", LOSSES)
def test_a_traced_padding_mask_gives_the_loss_of_the_real_rows(name):
    loss, z, mask = LOSSES[name], minibatch(), np.float32(np.arange(16) < 11)
    expected = loss(z[:11])
    z[11:] = np.nan
    torch.compiler.reset()
    compiled = torch.compile(lambda z, mask: loss(z, weights=mask), fullgraph=True, backend="eager")
    leaf = torch.tensor(z, requires_grad=True)
    found = compiled(leaf, torch.tensor(mask))
    assert_close(found, expected, 1e-4)
    (gradient,) = torch.autograd.grad(found.sum(), leaf)
    assert gradient[:11].all()
    assert not gradient[11:].any()
    assert_close(jax.jit(lambda z, mask: loss(z, weights=mask))(z, mask), expected, 1e-4)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("size", [1e-8, 1e-18, 1e-30, 0.0])
def test_a_loss_is_one_function_on_the_way_to_a_collapse(name, size):
    loss, z = LOSSES[name], minibatch() * np.float32(size)
    leaf = torch.tensor(z, requires_grad=True)
    in_training = loss(leaf)
    assert torch.autograd.grad(in_training.sum(), leaf)[0].isfinite().all()
    for other in (loss(leaf.detach()), jax.jit(loss)(z)):
        np.testing.assert_allclose(np.asarray(other), in_training.detach(), rtol=1e-3, atol=1e-30)
    assert size or not in_training.any()


def test_micro_batches_compile_as_one_graph():
    z = torch.tensor(minibatch())
    torch.compiler.reset()
    compiled = torch.compile(
        lambda z: hdlss.effective_dimension(hdlss.from_batches(z.split(8))), fullgraph=True, backend="eager"
    )
    assert_close(compiled(z), hdlss.effective_dimension(z), 1e-5)


def test_a_monitor_gives_its_p_value_after_loading_and_under_vmap():
    needs("torch")
    X = np.float32(hdlss.datasets.make_block_spikes(60, 300, rng=0).X)
    law, new = hdlss.covariance(X[:40]), X[40:]
    module = hdlss.nn.Density(300)
    with pytest.raises(ValueError, match="from_fit"):
        module.pvalue(torch.tensor(new))
    module.load_state_dict(hdlss.nn.Density.from_fit(law).state_dict())
    assert_close(module.pvalue(torch.tensor(new).reshape(4, 5, 300)).ravel(), law.pvalue(new), 1e-6)
    assert 0.2 < law.pvalue(new).mean() < 0.8
    on_jax = law.to(jax.numpy.zeros(1))
    assert_close(jax.vmap(on_jax.log_density)(new), law.log_density(new), 1e-5)
    assert_close(jax.vmap(on_jax.pvalue)(new), law.pvalue(new), 1e-6)


def test_any_result_or_model_moves_to_an_array_s_place(library):
    X = hdlss.datasets.make_block_spikes(30, 200, rng=0).X + 1e3
    labels, like = np.array(["a", "b"])[(X[:, 0] > 1e3) * 1], library(np.zeros(1))
    for found, method in (
        (hdlss.bias_adjusted_pca(X), "transform"),
        (hdlss.cluster(X), "predict"),
        (hdlss.covariance(X), "mahalanobis"),
        (hdlss.estimators.AutomaticSparsePCA().fit(X), "transform"),
        (hdlss.estimators.DiscriminantClassifier().fit(X, labels), "predict_proba"),
        (hdlss.estimators.DistanceClassifier().fit(X, labels), "decision_function"),
    ):
        new = to_host(library(X))  # A library with no float64 rounds the new samples.
        moved = getattr(found.to(like), method)(library(X))
        assert backend_of(moved).name == backend_of(like).name
        assert_close(moved, getattr(found, method)(new.astype(float)), 1e-3)
    test = hdlss.manova(X, labels, n_resamples=99, rng=0)
    assert_close(test.to(like).to(X).null_distribution, test.null_distribution, 1e-6)
    with pytest.raises(TypeError, match="like must be an array"):
        test.to("cuda")


def test_contrast_pairs_and_a_stack_of_noise_pass_in_silence():
    rng = np.random.default_rng(0)
    pairs = np.repeat(rng.normal(size=(20, 400)), 2, axis=0) + 0.3 * rng.normal(size=(40, 400))
    assert hdlss.manova(pairs, np.arange(40) % 2, rng=0).pvalue > 0.01
    assert hdlss.count_spikes(rng.normal(size=(64, 16, 49))).mean() < 0.1
    assert (
        hdlss.manova(rng.normal(size=(32, 16, 196)), np.arange(16) % 2, n_resamples=99, rng=0).pvalue.mean()
        > 0.3
    )


@pytest.mark.parametrize("function", [hdlss.count_spikes, hdlss.effective_dimension, hdlss.noise_reduced_pca])
def test_checkpoints_along_a_path_are_named_by_counts_and_dimensions(function):
    with pytest.warns(hdlss.warnings.TrajectoryWarning):
        function(np.random.default_rng(0).normal(size=(30, 2000)).cumsum(axis=0))

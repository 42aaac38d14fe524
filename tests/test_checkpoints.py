"""Checkpoints mean what their owners mean, and trees may be any framework's."""

import dataclasses
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

import hdlss
from hdlss import warnings as said
from support import assert_close, jax, needs, spiked, torch


def write_adapter(folder, A, B, **settings):
    folder.mkdir()
    save_file({"fc.lora_A.weight": A, "fc.lora_B.weight": B}, folder / "adapter_model.safetensors")
    (folder / "adapter_config.json").write_text(json.dumps(settings))
    return folder


def test_adapters_of_any_rank_and_alpha_are_compared_by_their_updates(tmp_path):
    rng, folders, updates = np.random.default_rng(0), [], []
    scaled = [
        (2, {"lora_alpha": 16}, 8),
        (4, {"lora_alpha": 16, "use_rslora": True}, 8),
        (8, {"lora_alpha": 16, "alpha_pattern": {"fc": 4}}, 0.5),
    ]
    for rank, settings, scale in scaled:
        A, B = rng.normal(size=(rank, 30)), rng.normal(size=(20, rank))
        folders.append(write_adapter(tmp_path / str(rank), A, B, **settings))
        updates.append(scale * B @ A)
    tree = pickle.loads(pickle.dumps(hdlss.from_samples(folders, lora="update")))
    assert_close(tree.unflatten(np.asarray(tree))["fc.update.weight"], np.array(updates))
    assert_close(np.asarray(hdlss.from_samples(folders)), np.asarray(tree))
    assert hdlss.from_samples(folders[:1] * 2, lora="factors").shape == (2, 100)


def test_updates_are_never_held_whole(library):
    rng = np.random.default_rng(0)
    factors = [(rng.normal(size=(2, 600)), rng.normal(size=(500, 2))) for _ in range(16)]
    trees = [{"q": {"lora_A": library(A), "lora_B": library(B)}} for A, B in factors]
    of_rank_one = {"q": {"lora_A": library(np.ones((1, 600))), "lora_B": library(np.ones((500, 1)))}}
    with pytest.raises(ValueError, match="lora_alpha="):
        hdlss.from_samples([*trees, of_rank_one])
    tracemalloc.start()
    found = hdlss.eigenvalues(hdlss.from_samples(trees, lora="update", lora_alpha=4), 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    updates = np.array([2 * (B @ A).ravel() for A, B in factors])
    assert_close(found, hdlss.eigenvalues(updates, 2), library.tolerance)
    assert library.name != "numpy" or peak < updates.nbytes / 2


@pytest.mark.parametrize("blocks", [(200, 300), (1, 300), (128, 128), (1, 50)])
@pytest.mark.parametrize("kind", ["float8_e4m3fn", "int8"])
def test_codes_are_multiplied_by_their_scales(tmp_path, blocks, kind):
    files, generator = needs("safetensors.torch"), torch.Generator().manual_seed(0)
    paths, weights = [tmp_path / f"{index}.safetensors" for index in range(3)], []
    for path in paths:
        codes = torch.randint(-15, 15, (200, 300), generator=generator).to(getattr(torch, kind))
        scales = torch.rand(-(-200 // blocks[0]), -(-300 // blocks[1]), generator=generator)
        weights.append(codes.float() * torch.kron(scales, torch.ones(blocks))[:200, :300])
        leaves = {"fc.weight": codes, "fc.weight_scale": scales.squeeze(), "fc.input_scale": torch.ones(1)}
        files.save_file(leaves, path)
    for options in ({}, {"include": "fc.weight"}):
        assert_close(np.asarray(hdlss.from_samples(paths, **options)), torch.stack(weights).flatten(1), 1e-6)


@pytest.mark.parametrize("table", ["fc.qweight", "fc.weight.absmax", "fc.SCB", "fc.weight_zero_point"])
def test_packed_weights_are_refused_unless_their_layer_is_left_out(table):
    trees = [{"fc.weight": np.ones((4, 2), np.uint8), table: np.ones(3), "norm": np.ones(5)}] * 2
    for options in ({}, {"exclude": table}):
        with pytest.raises(ValueError, match="quantised"):
            hdlss.from_samples(trees, **options)
    assert hdlss.from_samples(trees, exclude="fc").shape == (2, 5)


def test_copies_are_left_out_and_equal_constants_are_not():
    rng = np.random.default_rng(0)
    trees = [
        {"embed": w, "head": w.copy(), "a": np.ones(99), "b": np.ones(99)} for w in rng.normal(size=(3, 9, 9))
    ]
    assert list(hdlss.from_samples(trees).feature_names.shapes) == ["embed", "a", "b"]


def test_an_optimizer_s_state_is_left_out_unless_it_is_chosen():
    trees = []
    for _ in range(3):
        model = torch.nn.Linear(5, 4)
        optimizer = torch.optim.Adam(model.parameters())
        model(torch.randn(2, 5)).sum().backward()
        optimizer.step()
        trees.append({"net": model.state_dict(), "optimizer": optimizer.state_dict()})
    assert list(hdlss.from_samples(trees).feature_names.shapes) == ["net.weight", "net.bias"]
    assert hdlss.from_samples(trees, include="net").shape == (3, 24)
    assert hdlss.from_samples(trees, include="*.exp_avg").shape == (3, 24)


@pytest.mark.parametrize("index", ["model.safetensors.index.fp16.json", "unet.safetensors.index.json"])
def test_an_index_of_shards_under_any_name(tmp_path, index):
    for name in "ab":
        save_file({name: np.ones(3)}, tmp_path / f"{name}.safetensors")
    (tmp_path / index).write_text('{"weight_map": {"a": "a.safetensors", "b": "b.safetensors"}}')
    assert hdlss.from_samples([tmp_path] * 2).shape == (2, 6)
    (tmp_path / index).write_text('{"weight_map": {"a": ')
    with pytest.raises(ValueError, match=index):
        hdlss.from_samples([tmp_path] * 2)


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_registered_class_is_a_tree_and_comes_back_from_unflatten(framework):
    @dataclasses.dataclass
    class Layer:
        weight: object
        inner: object
        activation: object

    if framework == "jax":
        jax.tree_util.register_dataclass(Layer)
    else:
        torch.export.register_dataclass(Layer)
    X = spiked(12, 20)
    tree = hdlss.from_tree(Layer(X[:, :12].reshape(12, 3, 4), [Layer(X[:, 12:], None, 0.1)], abs))
    assert (tree.feature_names[0], tree.feature_names[12]) == ("weight[0, 0]", "inner.0.weight[0]")
    back = tree.unflatten(np.asarray(tree))
    assert back.activation is abs
    assert_close(back.inner[0].weight, X[:, 12:], 0)


def test_transform_maps_over_single_samples():
    X, age = jax.numpy.asarray(spiked(), "float32"), jax.numpy.cos(jax.numpy.arange(30.0))
    fit = hdlss.bias_adjusted_pca(X, covariates=np.asarray(age))
    found = jax.vmap(lambda x, age: fit.transform(x, covariates=age))(X, age)
    assert_close(found, fit.transform(X, covariates=age), 1e-4)


def test_similarity_compiles_as_one_graph():
    X, Y = torch.tensor(spiked()), torch.tensor(spiked()[:, 5:])

    def loss(X, Y):
        return hdlss.similarity(X, Y, n_resamples=0).estimate

    assert_close(torch.compile(loss, fullgraph=True, backend="eager")(X, Y), loss(X, Y))


def test_the_effective_dimension_is_at_most_the_number_of_features():
    X = np.eye(64, 128) + 0.01 * np.random.default_rng(0).normal(size=(64, 128))
    assert hdlss.effective_dimension(X) == 128


@pytest.mark.parametrize("shape", [(30, 200), (600, 20)])
def test_a_dead_layer_is_like_no_other(library, shape):
    X = spiked(*shape)
    layers = {"a": library(X), "dead": library(0 * X + 3), "b": library(X[:, ::2])}
    with pytest.warns(said.DeadLayerWarning, match="'dead'"):
        found = hdlss.similarity_matrix(layers).table()
    assert found.isna().to_numpy().tolist() == [[False, True, False], [True] * 3, [False, True, False]]
    assert found.loc["a", "b"] == pytest.approx(hdlss.similarity(X, X[:, ::2], n_resamples=0).estimate, 1e-3)


def test_every_named_layer_is_matched_by_name():
    frame = pd.DataFrame(spiked(), [f"s{row}" for row in range(30)])
    found = hdlss.similarity_matrix({"plain": frame.to_numpy(), "a": frame}, {"b": frame[::-1]})
    assert_close(found.estimate, np.ones((2, 1)))

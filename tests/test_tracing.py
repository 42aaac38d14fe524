"""Gradients, compilation and vectorisation."""

import numpy as np
import pytest

import hdlss
from support import ANALYSES, DECOMPOSITIONS, assert_close, assert_same, jax, jnp, spiked, torch

X = spiked(14, 60, seed=3)
# The samples are few, so that gradients are quick to check.
pytestmark = pytest.mark.filterwarnings(
    "ignore::hdlss.warnings.NoSignalWarning", "ignore::hdlss.warnings.MixedComponentsWarning"
)
every_decomposition = pytest.mark.parametrize("name", DECOMPOSITIONS)


def outputs(name, data, **options):
    fit = DECOMPOSITIONS[name](data, **options)
    return fit.eigenvalues, fit.components, fit.scores


def loss(name, data):
    return sum((part**3).sum() for part in outputs(name, data)) / 1e3


def with_ties(data):
    return np.vstack([data, data[:2], 0 * data[:3]])


@every_decomposition
def test_gradcheck(name):
    tensor = torch.tensor(X, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda data: outputs(name, data), tensor, fast_mode=True, atol=1e-7, rtol=1e-4
    )


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "cross_data_pca", "bias_adjusted_pca"])
@pytest.mark.parametrize("shape", [(20, 60), (40, 18)], ids=str)
def test_gradcheck_with_standardizing_gaps_and_a_constant(name, shape):
    data = spiked(*shape)
    data[::5, 3] = np.nan
    constant = torch.ones(shape[0], 1)

    def function(data):
        return outputs(name, torch.hstack([data, constant]), standardize=True, missing="mean")

    tensor = torch.tensor(data, requires_grad=True)
    assert torch.autograd.gradcheck(function, tensor, fast_mode=True, check_forward_ad=True)


@every_decomposition
def test_gradients_are_right_when_discarded_eigenvalues_tie(name):
    data, step = with_ties(X), 1e-6 * np.random.default_rng(0).standard_normal((19, 60))
    tensor = torch.tensor(data, requires_grad=True)
    loss(name, tensor).backward()
    assert_close(
        np.sum(tensor.grad.numpy() * step), (loss(name, data + step) - loss(name, data - step)) / 2, 1e-4
    )
    with jax.enable_x64():
        assert_close(jax.jit(jax.grad(lambda data: loss(name, data)))(data), tensor.grad, 1e-6)


def test_jax_gradient_without_jit():
    tensor = torch.tensor(X, requires_grad=True)
    loss("automatic_sparse_pca", tensor).backward()
    assert_close(jax.grad(lambda data: loss("automatic_sparse_pca", data))(jnp.asarray(X)), tensor.grad, 1e-3)


@pytest.mark.parametrize("name", ANALYSES)
def test_jit_of_vmap_returns_the_result_as_a_pytree(name):
    batch = np.stack([spiked(seed=seed) for seed in range(2)])
    with jax.enable_x64():
        result = jax.jit(jax.vmap(ANALYSES[name]))(batch)
    assert_same(result, ANALYSES[name](batch), 1e-7)


def test_a_fit_passes_into_jit_with_its_names():
    names = [f"g{index}" for index in range(60)]
    fit = jax.jit(lambda data: hdlss.bias_adjusted_pca(data, feature_names=names, missing="mean"))(X)
    gappy = jnp.asarray(X).at[0, ::2].set(jnp.nan)
    expected = jax.tree.map(np.asarray, fit).transform(np.asarray(gappy))
    assert_close(jax.jit(lambda fit, data: fit.transform(data))(fit, gappy), expected, 1e-4)
    assert fit.feature_names == tuple(names)


def test_auto_under_tracing_is_refused():
    with pytest.raises(ValueError, match="under tracing, pass an integer"):
        jax.jit(lambda data: hdlss.pca(data, "auto"))(X)


@every_decomposition
def test_torch_compiles_one_graph(name):
    torch.compiler.reset()
    compiled = torch.compile(DECOMPOSITIONS[name], fullgraph=True, backend="eager")
    assert_same(compiled(torch.tensor(X)), DECOMPOSITIONS[name](X), 1e-7)


def test_torch_compiles_a_fit_with_its_gradient_and_transform():
    def function(data):
        return (hdlss.automatic_sparse_pca(data, standardize=True).transform(data + 1) ** 3).sum()

    tensor = torch.tensor(X, requires_grad=True)
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_close(*(torch.autograd.grad(run(tensor), tensor)[0] for run in (compiled, function)))


def test_torch_vmap():
    batch = np.stack([X, 2 * X[::-1]])
    assert_same(
        torch.vmap(hdlss.automatic_sparse_pca)(torch.tensor(batch)), hdlss.automatic_sparse_pca(batch)
    )

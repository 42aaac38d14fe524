"""Prepared data gives the answer, the warnings and the gradient of a direct call, whatever came before."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hdlss
from support import ANALYSES, Watched, assert_close, assert_same, jax, jnp, spiked, torch

X, GROUPS = spiked(), np.arange(30) % 2


def loss(data):
    fit = hdlss.pca(data)
    return fit.components[0, :5].sum() + hdlss.eigenvalues(data).sum() + hdlss.effective_dimension(data)


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode", "enable_grad"])
def test_a_gradient_does_not_depend_on_earlier_calls(mode):
    batch = torch.tensor(X, requires_grad=True)
    (expected,) = torch.autograd.grad(loss(batch), batch)
    with getattr(torch, mode)():
        data = hdlss.prepare(batch)
        loss(data)
    for _ in range(2):  # the second comes after a backward pass
        assert_close(torch.autograd.grad(loss(data), batch)[0], expected)


def test_a_teacher_that_was_read_in_inference_mode_serves_a_gradient():
    teacher, student = hdlss.prepare(torch.tensor(X)), torch.tensor(spiked(seed=1), requires_grad=True)
    with torch.inference_mode():
        hdlss.similarity(teacher, teacher, n_resamples=0)
    found, expected = (
        torch.autograd.grad(hdlss.similarity(student, other, n_resamples=0).estimate, student)[0]
        for other in (teacher, torch.tensor(X))
    )
    assert_close(found, expected)


def test_no_trace_leaves_anything_behind():
    data, expected = hdlss.prepare(jnp.asarray(X, np.float32)), hdlss.eigenvalues(X)
    for factor in (1.0, 2.0):
        assert_close(jax.jit(lambda c: c * hdlss.eigenvalues(data))(factor), factor * expected, 1e-4)
        assert_close(hdlss.eigenvalues(data), expected, 1e-4)


@pytest.mark.parametrize("name", ["manova", "pca", "count_whitened", "schott_test"])
def test_a_lenient_call_does_not_switch_off_later_checks(name):
    data = hdlss.prepare(np.full((12, 80), 3, np.float32))
    assert not hdlss.eigenvalues(data).any()
    with pytest.raises(ValueError, match="no variance"):
        ANALYSES[name](data)


def test_every_call_warns_as_a_direct_one():
    noise = np.random.default_rng(0).standard_normal((30, 200))
    noise[:, 0] = np.arange(30)

    def said(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            hdlss.automatic_sparse_pca(data, standardize=True)
        return sorted(str(warning.message) for warning in caught)

    with pytest.warns(hdlss.warnings.RowCounterWarning):
        data = hdlss.prepare(noise, standardize=True)
    assert len(said(noise)) == 2
    assert said(data) == said(data) == said(noise)


def test_threads_share_one_first_pass():
    source, together = Watched(X), threading.Barrier(4)
    data = hdlss.prepare(source, standardize=True)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: (together.wait(10), hdlss.eigenvalues(data))[1], range(4)))
    assert_close(np.array(found), np.tile(hdlss.eigenvalues(X, standardize=True), (4, 1)))
    assert source.reads.max() == 1


def test_changing_a_result_changes_no_later_one():
    data = hdlss.prepare(X, standardize=True)
    first = hdlss.pca(data)
    for array in (first.mean, first.scale, first.scores, first.eigenvalues):
        array *= 0
    assert_same(hdlss.pca(data), hdlss.pca(X, standardize=True))


@pytest.mark.parametrize(
    "source", [X, hdlss.from_tree({"a": X[:, :9], "b": X[:, 9:]})], ids=["array", "tree"]
)
def test_it_pickles_after_use(source):
    data = hdlss.prepare(source, covariates=GROUPS)
    assert_same(hdlss.pca(data), hdlss.pca(pickle.loads(pickle.dumps(data))))


def test_equal_weights_are_not_ignored_on_weighted_data():
    with pytest.raises(ValueError, match="weights contradicts"):
        hdlss.manova(hdlss.prepare(X, weights=1.0 + GROUPS), GROUPS, weights=None)

"""Whole fits on the Triton kernels: their results and counts, and what happens when one cannot run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hdlss
import interpreted
from hdlss_backends import backend_named, forms
from hdlss_backends.tuned.triton_forms import family
from support import assert_close, assert_same, jax, needs, spiked, torch

X = spiked(30, 700).astype(np.float32)
FIT = {"centred_gram", "left", "cutoff", "right", "peaks"}
SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024, 120: 99 * 1024}
on_torch = pytest.mark.usual_libraries("torch")


def ran(record):
    return {operation for (name, operation), reason in record.items() if name == "Triton" and reason is None}


@pytest.fixture
def tensors(with_kernels, monkeypatch):
    """A function that makes PyTorch's tensors, for kernels that nobody has tried yet."""
    if "torch" not in with_kernels.name:
        pytest.skip("for PyTorch alone")
    monkeypatch.setattr(backend_named("torch").forms[0], "faults", {})
    return with_kernels.convert


@pytest.mark.parametrize("options", [{}, {"standardize": True, "missing": "mean"}, {"missing": "pairwise"}])
@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_a_fit_runs_through_the_kernels_and_equals_numpy(with_kernels, options):
    data = np.where(np.random.default_rng(0).random(X.shape) < 0.02, np.nan, X) if options else X
    with forms.recording() as record:
        fit = hdlss.automatic_sparse_pca(with_kernels.convert(data), **options)
    assert ran(record) >= ({"moments", "gram", "left", "cutoff"} if options else FIT)
    assert_same(fit, hdlss.automatic_sparse_pca(data, **options), 1e-4)


@on_torch
def test_the_leukaemias_run_through_the_kernels(tensors):
    data = hdlss.datasets.load_leukemia().X.astype(np.float32)
    with forms.recording() as record:
        fit = hdlss.automatic_sparse_pca(tensors(data), 5)
    assert ran(record) == FIT
    assert_same(fit, hdlss.automatic_sparse_pca(data, 5), 1e-4)


@on_torch
@pytest.mark.slow
def test_hapmap_runs_through_the_kernels_as_bytes(tensors, real_data):
    data = real_data("hapmap3")[0].astype(np.int8)
    options = {"standardize": "binomial", "missing": "mean", "missing_value": -1, "solver": "gram"}
    with forms.recording() as record:
        fit = hdlss.automatic_sparse_pca(tensors(data), 2, **options)
    assert ran(record) >= {"moments", "extremes", "gram", "left", "cutoff", "right", "peaks"}
    assert not backend_named("torch").forms[0].known_faults()
    assert_same(fit, hdlss.automatic_sparse_pca(data, 2, **options), 1e-4)


@on_torch
def test_the_main_fit_s_counts(tensors):
    rng = np.random.default_rng(0)
    data = tensors(
        np.float32(rng.normal(size=(40, 3001)) + 3 * rng.normal(size=(40, 5)) @ rng.normal(size=(5, 3001)))
    )
    if not data.is_cpu:
        pytest.skip("counted in the interpreter")
    counts = interpreted.count(lambda: hdlss.automatic_sparse_pca(data, 5), 3001)
    assert 15 <= counts["launches"] <= 40
    assert 0 < counts["bytes"] <= 4 * (5 * 4 * 3001)  # in sizes of the components
    assert 0 < counts["calls"] <= 1500
    assert counts["reads"] == 2
    assert counts["bytes read"] + counts["bytes sent"] < 3001 * 4


@on_torch
def test_a_fit_compiles_as_one_graph_with_the_kernels_and_their_gradients(tensors):
    def loss(data):
        fit = hdlss.automatic_sparse_pca(data, standardize=True)
        return hdlss.eigenvalues(data).sum() + (fit.scores**3).mean() + (fit.components**3).sum()

    data = tensors(X[:, :100]).requires_grad_()
    with forms.in_mode("off"):
        (expected,) = torch.autograd.grad(loss(data), data)
    torch.compiler.reset()
    for function in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        with needs("torch.profiler").profile() as profile:
            (found,) = torch.autograd.grad(function(data), data)
        assert any(event.name == "hdlss::kernel" for event in profile.events())
        assert_close(found, expected, 2e-4)
    assert not backend_named("torch").forms[0].known_faults()


@on_torch
def test_a_loss_keeps_no_copy_of_the_data_for_its_backward_pass(tensors):
    data, kept = tensors(X).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: kept.append(saved) or saved, lambda saved: saved
    ):
        hdlss.eigenvalues(data)
    assert {saved.data_ptr() for saved in kept if saved.numel() >= data.numel()} == {data.data_ptr()}


@on_torch
def test_the_transforms_of_torch_func_take_the_plain_bodies(tensors):
    def leading(data):
        return hdlss.eigenvalues(data)[0]

    data = tensors(X[:, :100])
    gradient = torch.func.grad(leading)(data)
    assert_close(torch.func.jvp(leading, (data,), (gradient,))[1], (gradient**2).sum(), 1e-4)
    assert_close(
        torch.vmap(leading)(torch.stack([data, 2 * data])), leading(data) * data.new_tensor([1, 4]), 1e-4
    )


@pytest.mark.usual_libraries("jax")
def test_the_kernels_run_under_jit_and_vmap(with_kernels):
    if "jax" not in with_kernels.name:
        pytest.skip("for JAX alone")
    with forms.recording() as record:
        fit = jax.jit(hdlss.automatic_sparse_pca)(with_kernels.convert(X[:, :301]))
    assert ran(record) >= FIT
    assert_same(fit, hdlss.automatic_sparse_pca(X[:, :301]), 1e-4)
    stack = np.stack([X[:, :301], X[:, :602:2]])
    assert_close(jax.vmap(hdlss.eigenvalues)(with_kernels.convert(stack)), hdlss.eigenvalues(stack), 1e-4)


def no_compiler(*arguments, **options):
    raise RuntimeError("Failed to find C compiler.")


def too_large_beyond_the_trial(kernel, grid, *arguments, **options):
    if 700 in [argument for argument in arguments if isinstance(argument, int)]:
        raise needs("triton.runtime.errors").OutOfResources(200_000, 100_000, "shared memory")
    kernel[grid](*arguments, **options)


def a_little_wrong(kernel, grid, *arguments, **options):
    kernel[grid](*arguments, **options)
    if kernel.__name__ in ("_gram_of_few", "_left_by_rows", "_right", "_keep", "_of_rows"):
        for buffer in [argument for argument in arguments[1:] if torch.is_tensor(argument)]:
            buffer *= 1.001 if buffer.is_floating_point() else 1


@on_torch
@pytest.mark.parametrize(
    ("launch", "words"),
    [
        (no_compiler, "C compiler"),
        (too_large_beyond_the_trial, "shared memory"),
        (a_little_wrong, "differed"),
    ],
)
def test_a_kernel_that_fails_gives_way_to_the_plain_body_and_says_why(tensors, monkeypatch, launch, words):
    monkeypatch.setattr("hdlss_backends.tuned.triton_forms.on_torch._launch", launch)
    monkeypatch.setattr("hdlss_backends.passes._CACHED_ENTRIES", 1000)
    monkeypatch.setattr("hdlss_backends.passes._DEVICE_ENTRIES", 9000)  # The plain bodies get three blocks.
    with forms.recording() as record:
        fit = hdlss.automatic_sparse_pca(tensors(X))
    assert_same(fit, hdlss.automatic_sparse_pca(X), 1e-5)
    assert all(words in record["Triton", operation] for operation in FIT)


@on_torch
def test_without_triton_or_with_the_forms_off_the_plain_bodies_run(tensors, monkeypatch):
    with forms.in_mode("off"), forms.recording() as record:
        assert_same(hdlss.automatic_sparse_pca(tensors(X)), hdlss.automatic_sparse_pca(X), 1e-5)
    assert set(record.values()) == {"HDLSS_KERNELS is off"}

    for module in [
        name for name in sys.modules if name.startswith("hdlss_backends.tuned.triton_forms.kernels")
    ]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(
        "hdlss_backends.tuned.triton_forms.on_torch.why_not_triton", family.why_not_triton.__wrapped__
    )
    with forms.recording() as record:
        assert_same(hdlss.automatic_sparse_pca(tensors(X)), hdlss.automatic_sparse_pca(X), 1e-5)
    assert record["Triton", "left"] == "Triton is not installed"


@on_torch
@pytest.mark.parametrize("missing", ["raise", "mean"])
def test_the_kernels_hide_no_bad_value(tensors, missing):
    data = X.copy()
    data[3, 7] = np.inf
    with pytest.raises(ValueError, match="infinity at row 3, column 7"):
        hdlss.pca(tensors(data), standardize=True, missing=missing)
    with pytest.raises(ValueError, match="infinity at row 3, column 7"):
        hdlss.pca(tensors(X)).transform(tensors(data), missing=missing)


@pytest.mark.slow
@pytest.mark.parametrize("card", SHARED_MEMORY)
def test_every_kernel_compiles_within_a_card_s_shared_memory(card, tmp_path):
    needs("triton")
    script = Path(__file__).with_name("compiled_for_cards.py")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, script, str(card)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    compiled = [line.split() for line in done.stdout.splitlines()]
    assert max(int(size) for _, size in compiled) <= SHARED_MEMORY[card]

    # A kernel is a function of Triton's that is launched, and all of them were compiled.
    folder = Path(family.__file__).with_name("kernels")
    source = "".join(file.read_text() for file in folder.glob("*.py"))
    assert {name for name, _ in compiled} == set(re.findall(r"(?:launch|_plan)\(\s*(_\w+),", source))

"""What can be checked of the GPU path with no GPU. Real devices run in `test_backends.py`."""

import functools
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask.array
import ml_dtypes
import numpy as np
import pytest

import hdlss
import hdlss_backends
import stubbed_cupy
from hdlss._sources import streamed
from support import ANALYSES, DECOMPOSITIONS, arrays_of, assert_close, assert_same, jax, needs, spiked, torch

X = spiked().astype(np.float32)
FEW_STEPS = {
    name: {"max_iterations": 3} for name in ("iterative_thresholding_pca", "regularized_pca", "theoretical")
}
# These take their p-values from SciPy, and so read their statistics.
HOST_PVALUES = (
    "feature_tests",
    "uneven_feature_tests",
    "moderated_feature_tests",
    "feature_tests_of_the_mean",
    "distribution_test",
    "loading_tests",
    "lfd_asymptotic",
    "schott_asymptotic",
)


@pytest.mark.parametrize("name", [name for name in ANALYSES if name not in HOST_PVALUES])
def test_nothing_leaves_the_device_or_reads_a_value(name):
    with needs("torch._subclasses.fake_tensor").FakeTensorMode():
        tensor = torch.empty(30, 200, device="cpu:1")
        result = ANALYSES[name](tensor, **FEW_STEPS.get(name, {}))
        arrays = list(arrays_of(result).values())
        if name in DECOMPOSITIONS:
            arrays += [result.transform(tensor, missing="mean"), result.inverse_transform(result.scores)]
        assert {array.device for array in arrays} == {tensor.device}


@pytest.mark.parametrize("name", [*DECOMPOSITIONS, "lfd_test", "cai_xia_test", "ratio_interval", "k_means"])
def test_lowers_for_cuda_with_every_product_at_full_precision(name):
    function = jax.jit(lambda X: jax.tree.leaves(ANALYSES[name](X)))
    program = jax.export.export(function, platforms=["cuda"])(jax.ShapeDtypeStruct((30, 90_000), np.float32))
    products = [
        line for line in program.mlir_module().splitlines() if "dot_general" in line and "stablehlo." in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_devices_without_solvers_use_the_host_and_no_float64(monkeypatch):
    monkeypatch.setattr(needs("hdlss_backends._torch"), "LIMITED_DEVICES", ("cpu",))
    assert hdlss.pca(torch.tensor(X).long()).scores.dtype == torch.float32
    for name in ("automatic_sparse_pca", "iterative_thresholding_pca", "lfd_test"):
        assert_same(ANALYSES[name](torch.tensor(X)), ANALYSES[name](X), 1e-3)


def test_every_name_that_cupy_needs_exists():
    cupy = pytest.importorskip("cupy", reason="needs the cuda12 or cuda13 extra, though no driver")
    from hdlss_backends import _cupy

    files = [*Path(hdlss.__file__).parent.rglob("*.py"), *Path(hdlss_backends.__file__).parent.glob("*.py")]
    source = "\n".join(file.read_text() for file in files)
    names = set(re.findall(r"(?:\bxp|namespace\(\w+\))\.((?:linalg\.)?[a-z]\w*)", source))
    names |= {f"linalg.{name}" for name in re.findall(r'linalg\("(\w+)"', source)}
    assert {"vecdot", "linalg.eigh"} <= names
    adapter = inspect.getsource(_cupy)
    for root, paths in [(_cupy.CUPY.xp, names), (cupy, re.findall(r"\bcupy\.([\w.]*\w)", adapter))]:
        for path in paths:
            value = root
            for part in path.split("."):
                value = getattr(value, part)
    with _cupy.cupyx.errstate(linalg="raise"):
        assert hasattr(cupy.cuda.Device, "mem_info")


@pytest.mark.slow
def test_sharded_arrays_are_never_gathered():
    needs("jax")
    script = Path(__file__).with_name("sharded_checks.py")
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    # XLA's host devices can deadlock in an all-reduce on few cores, and then abort. Only that is tried again.
    for _ in range(4):
        done = subprocess.run(
            [sys.executable, script], env=os.environ | flags, capture_output=True, text=True
        )
        if "Termination timeout" not in done.stderr:
            break
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_the_shared_tests_on_the_second_device_of_a_stubbed_cupy():
    version = pytest.importorskip("cupy", reason="needs the cuda12 extra, though no driver").__version__
    if not version.startswith(stubbed_cupy.KNOWN_VERSIONS):
        pytest.skip(f"the stubs do not know the internals of CuPy {version}")
    # Without other plugins, since Zarr's imports CuPy before the stubs are in place.
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-k",
        "stubbed-cupy",
        "-p",
        "xdist",
        Path(__file__).parent,
    ]
    done = subprocess.run(
        command,
        env=os.environ | {"HDLSS_STUBBED_CUPY": "1", "CUPY_TF32": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-5000:]
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) > 100


def test_cupy_s_tf32_is_off_during_a_fit_and_bfloat16_is_read(library):
    if "cupy" not in library.name:
        pytest.skip("for CuPy alone")
    compute_type, data = functools.partial(needs("cupy._core").get_compute_type, np.float32), library(X)
    before = compute_type()
    with hdlss_backends.backend_of(data).computing(data, ()):
        assert compute_type() == 1
    assert compute_type() == before
    narrow = X.astype(ml_dtypes.bfloat16)
    assert_same(hdlss.pca(library.convert(narrow)), hdlss.pca(narrow), 1e-4)


def test_long_products_and_large_batches_are_split(library):
    backend, rng = hdlss_backends.backend_of(library(X)), np.random.default_rng(0)
    rows, matrices = rng.standard_normal((2, 3, 40_000), np.float32), rng.standard_normal((2, 8500, 2, 2))
    with backend.computing(on_device := library.convert(rows), ()):
        assert_close(backend.row_products(on_device, on_device[:, :2, :]), rows @ rows[:, :2].mT, 1e-5)
        found = backend.linalg("eigvalsh", library(matrices + matrices.mT))
    assert_close(found, np.linalg.eigvalsh(matrices + matrices.mT), library.tolerance)


def test_chunks_bound_for_a_device_are_computed_once_a_pass(monkeypatch):
    monkeypatch.setattr(streamed, "SLAB_ENTRIES", 600)
    computed = []
    chunks = dask.array.from_array(X, (30, 70)).map_blocks(
        lambda chunk: computed.append(1) or chunk, meta=X[:0, :0]
    )
    assert_same(hdlss.pca(chunks, like=torch.zeros(0)), hdlss.pca(X), 1e-4)
    assert len(computed) == 2 * 3
    chunks._meta = torch.zeros(0, 0)
    with pytest.raises(TypeError, match="Dask array of torch chunks"):
        hdlss.pca(chunks)


def test_a_host_pvalue_under_jit_explains_a_missing_cpu_device(monkeypatch):
    def no_cpu(backend):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(needs("jax"), "local_devices", no_cpu)
    with pytest.raises(ValueError, match="JAX_PLATFORMS"):
        jax.eval_shape(ANALYSES["schott_asymptotic"], X)


def test_a_full_device_names_the_way_out(monkeypatch):
    def full(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    data = torch.tensor(X)
    adapter = type(hdlss_backends.backend_of(data))
    monkeypatch.setattr(adapter, "prefers_numpy", lambda self, array: False)
    monkeypatch.setattr(adapter, "row_products", full)
    with pytest.raises(hdlss.TooLargeError, match="like="):
        hdlss.bias_adjusted_pca(data)


@pytest.mark.parametrize("shape", [(30, 400), (600, 2000)])
def test_a_parameter_under_no_grad_does_the_work_of_a_plain_tensor(shape):
    data, work = torch.tensor(spiked(*shape)), []
    for given in (data, torch.nn.Parameter(data)):
        with torch.no_grad(), needs("torch.utils.flop_counter").FlopCounterMode(display=False) as counter:
            assert not hdlss.pca(given, solver="krylov").components.requires_grad
        work.append(counter.get_total_flops())
    assert work[0] == work[1]
    assert hdlss.pca(given).eigenvalues.requires_grad


def test_a_default_device_moves_nothing():
    data = torch.tensor(spiked(30, 20_000))
    with torch.device("meta"):
        fit = hdlss.pca(data)
    assert_same(fit, hdlss.pca(data.numpy()))


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_no_product_is_as_long_as_those_that_apple_gets_wrong():
    lengths, mode = [], needs("torch.utils._python_dispatch").TorchDispatchMode

    class Products(mode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            found = function(*arguments, **keywords or {})
            if function.overloadpacket.__name__ in ("mm", "bmm") and min(found.shape[-2:]) >= 16:
                lengths.append(arguments[0].shape[-1])
            return found

    data = torch.tensor(
        spiked(20, 32_767), dtype=torch.float32, requires_grad=True
    )  # so that it is one block
    with Products():
        fit = hdlss.pca(data, 16)
        fit.inverse_transform(fit.transform(data, missing="mean"))
    assert 0 < max(lengths) < 32_767


def test_mlx_differentiates_eigenvalues():
    mx, centred = needs("mlx.core"), X - X.mean(axis=0)
    left, singular, right = np.linalg.svd(centred.astype(float), full_matrices=False)
    gradient = mx.grad(lambda data: hdlss.eigenvalues(data, noise_reduced=False).sum())(mx.array(X))
    assert_close(gradient, 2 * left[:, :2] * singular[:2] @ right[:2] / 29, 1e-4)


def test_mlx_multiplies_in_full_precision_and_lets_go_of_each_slab(monkeypatch):
    mx = needs("mlx.core")
    like = mx.zeros(1)
    backend = hdlss_backends.backend_of(like)
    with backend.computing(like, ()):
        assert mx.config.get("MLX_ENABLE_TF32", 1) == 0
    assert mx.config.get("MLX_ENABLE_TF32", 1) == 1

    monkeypatch.setattr(type(backend), "free_memory", lambda self, like: 0)
    monkeypatch.setattr(streamed, "SLAB_ENTRIES", 2**16)
    wide = np.random.default_rng(0).standard_normal((60, 80_000), np.float32)
    mx.reset_peak_memory()
    before = mx.get_active_memory()
    mx.eval(hdlss.pca(wide, 1, like=like).components)
    assert mx.get_peak_memory() - before < wide.nbytes / 3


@pytest.mark.parametrize(("free", "passes_sent"), [(10**9, 1), (X.nbytes, 2)])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">f2", ">i2", ">f8"])
def test_slabs_of_any_byte_order_stay_on_a_device_only_if_it_has_room(monkeypatch, free, passes_sent, dtype):
    adapter, sent = type(hdlss_backends.backend_of(torch.zeros(1))), []
    monkeypatch.setattr(adapter, "on_accelerator", lambda self, array: True)
    monkeypatch.setattr(adapter, "free_memory", lambda self, like: free)
    monkeypatch.setattr(
        adapter, "sent", lambda self, staged, like: sent.append(1) or (torch.tensor(staged), list)
    )
    data = (10 * X).astype(dtype)
    assert_close(hdlss.pca(data, like=torch.zeros(1)).components, hdlss.pca(data).components, 1e-4)
    assert len(sent) == passes_sent


def test_the_free_memory_of_a_card_is_what_neither_a_model_nor_another_process_holds(monkeypatch):
    answers = {
        "get_per_process_memory_fraction": 1.0,
        "get_device_properties": SimpleNamespace(total_memory=100),
        "memory_allocated": 60,
        "memory_reserved": 70,
        "mem_get_info": (5, 100),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    like = SimpleNamespace(device=torch.device("cuda"))
    assert hdlss_backends.backend_named("torch").free_memory(like) == 15


@pytest.mark.parametrize("has_fp64", [False, True])
def test_an_intel_card_is_asked_for_float64(monkeypatch, has_fp64):
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda device: SimpleNamespace(has_fp64=has_fp64))
    widest = hdlss_backends.backend_named("torch").widest_float(SimpleNamespace(device=torch.device("xpu")))
    assert widest == (torch.float64 if has_fp64 else torch.float32)


@pytest.mark.parametrize(("served", "carrier"), [("meta:nccl", "meta"), ("meta:nccl,cpu:gloo", "cpu")])
def test_an_offloaded_shard_travels_on_a_device_that_its_group_serves(monkeypatch, served, carrier):
    """The device `meta` stands for a GPU. It has no values, so the collective is stopped at its start."""
    shards = needs("hdlss_backends.torch_shards")

    def stop(*arguments):
        raise InterruptedError(*{array.device.type for array in arguments if torch.is_tensor(array)})

    monkeypatch.setattr(shards.dist, "get_backend_config", lambda group: served)
    for name in ("all_reduce", "all_gather", "all_to_all_single"):
        monkeypatch.setattr(shards.dist, name, stop)
    mesh = SimpleNamespace(get_group=lambda: None, size=lambda: 1, device_type="meta")
    channel = shards._Channel(mesh, torch.device("cpu"))
    for collective in (channel.reduced, channel.gathered, lambda own: channel.exchanged(own, [3], [3])):
        with pytest.raises(InterruptedError, match=f"^{carrier}$"):
            collective(torch.ones(3))

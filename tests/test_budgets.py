"""The shortcuts that spare a GPU host reads, memory traffic and transfers."""

import threading

import numpy as np
import pytest

import hdlss
import literal
import stubbed_cupy
from hdlss._sources import streamed
from hdlss.warnings import NoSignalWarning
from hdlss_backends import NUMPY, backend_named, staging
from support import ON_STUBBED_CUPY, assert_close, assert_same, jax, needs, spiked, torch

X = spiked().astype(np.float32)


@pytest.fixture
def counted(library):
    if not ON_STUBBED_CUPY:
        pytest.skip("counted on the stubbed CuPy, in a process of its own")
    return library.convert


def test_the_main_fit_s_host_reads_and_traffic(counted):
    wide = np.random.default_rng(0).standard_normal((100, 2**17), np.float32)
    wide[:, :2000] += np.repeat(wide[:, -2:] * np.float32([4, 2]), 1000, axis=1)
    placed = counted(wide + 3)
    counts, fit = stubbed_cupy.count(lambda: hdlss.automatic_sparse_pca(placed, 2))
    assert 1 <= counts["host reads"] <= 4
    assert counts["operations"] <= 120
    assert 2 <= counts["bytes"] / wide.nbytes <= 14  # The plain bodies centre a copy in each of three passes.
    assert_close(fit.eigenvalues, hdlss.noise_reduced_pca(wide.astype(float)).eigenvalues, 1e-5)


@pytest.mark.parametrize(
    ("test", "operations", "reads"),
    [
        (hdlss.manova, 120, 6),
        (hdlss.schott_test, 200, 4),
        (hdlss.cai_xia_test, 6000, 3),
        (hdlss.feng_test, 6000, 3),
        (hdlss.feature_tests, 6500, 6),
    ],
)
def test_the_tests_operations_and_host_reads(counted, test, operations, reads):
    placed = counted(np.random.default_rng(0).standard_normal((100, 100_000), np.float32))
    counts = stubbed_cupy.count(lambda: test(placed, np.arange(100) % 2, rng=0))[0]
    assert 0 < counts["operations"] <= operations
    assert 0 < counts["host reads"] <= reads


@pytest.mark.parametrize("fit", [hdlss.pca, hdlss.cross_data_pca])
def test_the_scores_come_to_the_host_with_the_checks(counted, fit):
    placed = counted(X)
    assert 0 < stubbed_cupy.count(lambda: fit(placed))[0]["host reads"] <= 4


def test_a_step_of_regularized_pca_reads_little(counted):
    counts, fit = stubbed_cupy.count(lambda: hdlss.regularized_pca(counted(X), 4))
    assert counts["host reads"] <= 1.25 * int(fit.n_iterations) + 12


def test_the_counts_include_reductions_and_copies_of_slices(counted):
    placed, xp = counted(np.ones((30, 4000), np.float32)), backend_named("cupy").xp
    with backend_named("cupy").on_device(placed):
        part = placed[:, :2000]
        assert stubbed_cupy.count(lambda: xp.sum(placed, axis=-1))[0]["bytes"] >= 4 * 30 * 4000
        assert stubbed_cupy.count(lambda: placed[:1, :30] @ part)[0]["bytes"] >= 3 * 4 * 30 * 2000


def test_a_slab_is_sent_from_its_one_host_copy(counted):
    like = counted(X)
    parts = staging.sent_in_turn(lambda _: (None, X[:, :50]), [0], like, is_thread_safe=True)
    counts, ((_, sent),) = stubbed_cupy.count(lambda: list(parts))
    assert counts["pinned bytes sent"] == X[:, :50].nbytes
    assert_close(sent, X[:, :50], 0)


def test_whole_numbers_travel_as_single_bytes_from_pinned_memory(counted):
    genotypes, like = np.random.default_rng(0).integers(3, size=(30, 20_000)), counted(X)
    counts, fit = stubbed_cupy.count(lambda: hdlss.pca(genotypes, like=like))
    assert genotypes.size <= counts["pinned bytes sent"] <= counts["bytes sent"] < 1.2 * genotypes.size
    assert_same(fit, hdlss.pca(genotypes), 1e-6)


@pytest.mark.parametrize("mean", ["small", "large", "hidden"])
def test_a_large_mean_costs_no_digits(library, mean):
    data = spiked(30, 5000).astype(np.float32)
    data[:, 1234 if mean == "hidden" else slice(None)] += {"small": 1, "large": 1e3, "hidden": 1e5}[mean]
    fit, (values, directions) = hdlss.pca(library.convert(data)), literal.pca(data.astype(float), 2)
    assert_close(fit.eigenvalues, values, 2e-5)
    assert_close(fit.components, directions, 2e-4)


def test_checks_that_are_read_together_still_name_the_cause(library):
    gappy = X.copy()
    gappy[3, 7] = np.nan
    for data, message in [(gappy, "row 3"), (X[[0, 1] * 5], "rank"), (0 * X + 1, "varia|constant")]:
        with pytest.raises(ValueError, match=message):
            hdlss.automatic_sparse_pca(library(data))
    with pytest.warns(NoSignalWarning) as caught:
        hdlss.automatic_sparse_pca(library(X[:, 16:]))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_busy_device_holds_the_readers_back_and_no_buffer_is_filled_too_soon(monkeypatch):
    buffers, copies = [], []

    def pinned(self, n_bytes, like):
        buffers.append(np.empty(n_bytes, np.uint8))
        return buffers[-1]

    def sent(self, staged, like):
        """The device is so busy that it copies only when somebody waits for it."""
        copies.append(array := np.full_like(staged, np.nan))
        assert any(np.shares_memory(staged, buffer) for buffer in buffers)
        return array, lambda: np.copyto(array, staged)

    monkeypatch.setattr(type(NUMPY), "pinned", pinned)
    monkeypatch.setattr(type(NUMPY), "sent", sent)
    monkeypatch.setattr(staging, "BUFFER_BYTES", X[:, :2].nbytes)
    monkeypatch.setattr("os.cpu_count", lambda: 3)
    together = threading.Barrier(3, timeout=20)

    def read(start):
        if start < 6:
            together.wait()  # Three threads read at once.
        return start, X[:, start : start + 2]

    starts = [start for start, _ in staging.sent_in_turn(read, range(0, 200, 2), X, is_thread_safe=True)]
    assert starts == list(range(0, 200, 2))
    assert len(buffers) == 4
    np.testing.assert_array_equal(np.hstack(copies), X)


def test_host_data_reaches_a_device_whole_in_many_blocks(library, monkeypatch):
    monkeypatch.setattr(streamed, "SLAB_ENTRIES", 900)
    counts = np.round(X * np.geomspace(1, 1e4, 200)[::-1]).astype(np.int64)  # blocks of several widths
    assert_same(hdlss.pca(counts, like=library(X)), hdlss.pca(counts), library.tolerance)


@pytest.mark.parametrize("missing", ["raise", "mean"])
def test_a_projection_on_an_accelerator_reads_no_value(monkeypatch, missing):
    fit, new = hdlss.bias_adjusted_pca(torch.tensor(X), missing=missing), torch.tensor(X[:5])
    module, expected = hdlss.nn.Projection.from_fit(fit), fit.transform(new)
    monkeypatch.setattr(
        type(backend_named("torch")), "on_accelerator", lambda self, array: self.readable(array)
    )

    class NoReads(needs("torch.overrides").TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            assert function.__name__ not in (
                "__bool__",
                "__int__",
                "__float__",
                "item",
                "tolist",
                "numpy",
                "cpu",
            )
            return function(*arguments, **keywords or {})

    new[0] = np.nan
    with NoReads():
        found = module(new)
    assert_close(found[1:], expected[1:], 1e-5)
    assert found[0].isnan().all()


@pytest.mark.parametrize("test", [hdlss.cai_xia_test, hdlss.feng_test])
def test_jax_s_temporaries_on_a_gpu_are_at_most_twice_the_data(monkeypatch, test):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arrays, default, **others: default(*arrays))
    shape = jax.ShapeDtypeStruct((100, 100_001), np.float32)
    program = jax.jit(lambda X: test(X, np.arange(100) % 2, rng=0)).lower(shape).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 2 * 4 * shape.size

"""Every analysis gives the same answer on every library, and leaves it there."""

import numpy as np
import pytest

import hdlss
from hdlss._linalg.vectors import median
from hdlss_backends import backend_of, is_array, to_host
from hdlss_backends.tuned.selection import cutoff_by_digits, cutoff_by_sorting
from support import ANALYSES, DECOMPOSITIONS, arrays_of, assert_close, assert_same, jax, spiked, torch

BATCH = np.stack([spiked(seed=seed) * (1 + seed) for seed in range(3)])


def device_of(array):
    return getattr(array, "device", "MLX has one memory")


@pytest.mark.parametrize("name", ANALYSES)
def test_libraries_agree_and_results_stay_in_place(library, name):
    X = library(BATCH)
    result = ANALYSES[name](X)
    assert_same(result, ANALYSES[name](BATCH), library.tolerance)
    np.testing.assert_array_equal(to_host(X), BATCH.astype(library.dtype))
    for field, array in arrays_of(result).items():
        assert type(array) is type(X), field
        assert device_of(array) == device_of(X), field
        assert to_host(array).dtype.kind != "f" or array.dtype == X.dtype, field


@pytest.mark.parametrize("name", ANALYSES)
def test_a_batch_is_its_problems_one_by_one(name):
    batch = np.stack([BATCH, BATCH[::-1]])
    together = arrays_of(ANALYSES[name](batch))
    for index in [(0, 0), (0, 2), (1, 0)]:
        for field, alone in arrays_of(ANALYSES[name](batch[index])).items():
            assert_close(together[field][index], alone, name=field)


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "empirical_bayes_pca", "cai_xia_test", "lfd_test"])
def test_a_batch_large_enough_to_be_split_by_problems(name):
    batch = np.stack([spiked(30, 3000, seed) for seed in range(25)])
    together = arrays_of(ANALYSES[name](batch))
    for field, alone in arrays_of(ANALYSES[name](batch[23])).items():
        assert_close(together[field][23], alone, name=field)


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "cai_xia_test"])
def test_libraries_agree_on_data_of_many_blocks(library, name):
    X = spiked(24, 90_001)
    assert_same(ANALYSES[name](library(X)), ANALYSES[name](X), library.tolerance)


@pytest.mark.parametrize(
    "name",
    [
        "automatic_sparse_pca",
        "cross_data_pca",
        "bias_adjusted_pca",
    ],
)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.MissingShareWarning")
def test_libraries_agree_on_tall_standardized_data_with_gaps(library, name):
    X = spiked(60, 20)
    X[::7, ::3] = np.nan
    fit, expected = (DECOMPOSITIONS[name](data, standardize=True, missing="mean") for data in (library(X), X))
    assert_same(fit, expected, library.tolerance)
    assert_close(fit.transform(library(X)), expected.transform(X), library.tolerance)


def test_the_methods_of_a_fit_work_on_every_library(library):
    X = spiked()
    fit, expected = hdlss.automatic_sparse_pca(library(X)), hdlss.automatic_sparse_pca(X)
    for use in [
        lambda fit, X: fit.transform(X),
        lambda fit, X: fit.transform(to_host(X).tolist()),
        lambda fit, X: fit.inverse_transform(fit.scores),
        lambda fit, X: fit.signal_covariance([0, 9, 3]),
        lambda fit, X: fit.loadings,
        lambda fit, X: fit.support_size,
        lambda fit, X: hdlss.metrics.subspace_loss(fit.components, np.eye(2, 200)),
        lambda fit, X: hdlss.metrics.direction_error(fit.components, np.eye(2, 200)),
    ]:
        value = use(fit, library(X))
        assert is_array(value)
        assert backend_of(value).name == backend_of(fit.scores).name
        assert_close(value, use(expected, X), library.tolerance)
    assert fit.top_features(1, 5) == expected.top_features(1, 5)
    assert "automatic_sparse_pca" in repr(fit)


def test_host_data_is_sent_to_the_library_of_like(library):
    X, like = spiked(), library([0])
    fit = hdlss.automatic_sparse_pca(X, like=like)
    assert (type(fit.components), device_of(fit.components)) == (type(like), device_of(like))
    assert_same(fit, hdlss.automatic_sparse_pca(X), library.tolerance)
    assert_close(fit.transform(X, like=fit.components), fit.scores, library.tolerance)


@pytest.mark.parametrize("length", [7, 70_000])
def test_every_adapter_finds_the_median(library, length):
    values = np.random.default_rng(0).standard_normal((2, length))
    with backend_of(placed := library(values)).on_device(placed):
        assert_close(median(placed), np.median(values, axis=1, keepdims=True), library.tolerance)
        expected = np.median(values[:, values[0] < 0.5], axis=1, keepdims=True)
        assert_close(median(placed, library(values[:1]) < 0.5), expected, library.tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_selection_by_digits_finds_the_cutoff_of_a_sort(dtype):
    rng = np.random.default_rng(0)
    values = (rng.standard_t(3, (2, 3, 5000)) ** 2 * [[1e-20], [1], [1e20]]).astype(dtype)
    values[1, :, ::2] = 0
    for share in (1e-6, 0.1, 0.9, 0.999_99, 1.01):
        mass = (share * values.sum(axis=-1, keepdims=True, dtype=float)).astype(dtype)
        expected, found = cutoff_by_sorting(np, values, mass, float), cutoff_by_digits(np, values, mass)
        np.testing.assert_array_equal(values >= found, values >= expected)


def test_the_squares_of_long_rows_keep_their_digits(library):
    rows = 1 + np.random.default_rng(0).random((2, 1, 300_001), np.float32)
    placed = library.convert(rows)
    with backend_of(placed).computing(placed, ()):
        found = backend_of(placed).row_squares(placed)
    assert_close(
        found,
        np.sum(rows.astype(float) ** 2, axis=-1, keepdims=True),
        2e-6 if library.name == "numpy" else 1e-4,
    )


def test_a_jax_array_that_was_offloaded_to_the_host_is_brought_back():
    X = jax.random.normal(jax.random.key(0), (20, 300)).astype("bfloat16")
    offloaded = jax.device_put(X, X.sharding.with_memory_kind("pinned_host"))
    assert_close(hdlss.eigenvalues(offloaded, 2), hdlss.eigenvalues(X, 2), 1e-5)


def test_tf32_is_turned_off_and_back_on_where_global_flags_are_frozen(monkeypatch):
    torch.set_float32_matmul_precision("high")
    monkeypatch.setattr(torch.backends.m, "__allow_nonbracketed_mutation_flag", False)
    try:
        assert hdlss.pca(torch.randn(20, 20_000), 1).eigenvalues > 0
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.flags_frozen()
    finally:
        torch.set_float32_matmul_precision("highest")

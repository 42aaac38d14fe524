"""Files, sparse arrays and Dask arrays give the results of the same data in memory."""

import tracemalloc

import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr

import hdlss
from hdlss._sources import sparse, streamed
from support import ANALYSES, MEAN_TESTS, Watched, assert_close, assert_same, spiked, torch

X = spiked()


@pytest.fixture
def narrow_slabs(monkeypatch):
    """Makes small data take several slabs."""
    monkeypatch.setattr(streamed, "SLAB_ENTRIES", 2000)
    monkeypatch.setattr(sparse, "_SLAB_COLUMNS", 70)


@pytest.fixture(params=["memmap", "fortran memmap", "h5py", "zarr", "sparse", "dask"])
def store(request, tmp_path, narrow_slabs):
    def put(values):
        if "memmap" in request.param:
            np.save(tmp_path / "X.npy", np.asarray(values, order="F" if "fortran" in request.param else "C"))
            return np.load(tmp_path / "X.npy", mmap_mode="r")
        if request.param == "h5py":
            return file.create_dataset("X", data=values, chunks=(7, 10), compression="gzip")
        if request.param == "zarr":
            return zarr.create_array(tmp_path / "X.zarr", data=values, chunks=(100, 33))
        if request.param == "sparse":
            return scipy.sparse.csr_array(values)
        return dask.array.from_array(values, (13, 70))

    with h5py.File(tmp_path / "X.h5", "w") as file:
        yield put


def mostly_zeros(n_samples=30, n_features=600):
    """About 3 % filled, with two spikes, a constant column, and a full one whose mean is huge."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n_samples, n_features)) * (rng.random((n_samples, n_features)) < 0.015)
    values[:, ::75] = spiked(n_samples)[:, 4:12][:, : len(values[0, ::75])]
    values[:, 101], values[:, 202] = 0.1, 1e4 + rng.standard_normal(n_samples)
    return values


@pytest.mark.filterwarnings("ignore::hdlss.warnings.ApproximationWarning")
def test_every_analysis_takes_every_storage(store):
    stored = store(X)
    for name, analysis in ANALYSES.items():
        few = {"penalty": 0.5} if name == "regularized_pca" else {}
        assert_same(analysis(stored, **few), analysis(X, **few), 1e-7)


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=["wide", "tall"])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.MissingShareWarning")
def test_standardized_data_with_gaps_and_its_transform(store, shape):
    data = spiked(*shape)
    data[np.random.default_rng(0).random(shape) < 0.05] = np.nan
    stored, options = store(data), {"standardize": True, "missing": "mean"}
    fit, expected = (hdlss.automatic_sparse_pca(values, **options) for values in (stored, data))
    assert_same(fit, expected)
    assert_close(fit.transform(stored), expected.transform(data))


def test_int8_goes_to_another_library_a_block_at_a_time(store):
    data = X.round().astype(np.int8)
    fit = hdlss.automatic_sparse_pca(store(data), like=torch.zeros(0))
    assert fit.components.dtype == torch.float32
    assert_same(fit, hdlss.automatic_sparse_pca(data.astype(float)), 1e-4)


def test_nan_is_located_in_any_storage(store):
    data = X.copy()
    data[17, 151] = np.nan
    with pytest.raises(ValueError, match="row 17, column 151"):
        hdlss.pca(store(data))


PASSES = {
    "pca": 2,
    "noise_reduced_pca": 2,
    "cross_data_pca": 2,
    "bias_adjusted_pca": 2,
    "automatic_sparse_pca": 2,
    "thresholded_pca": 2,
    "cluster": 2,
    "diagonal_thresholding_pca": 2,
    "augmented_pca": 4,
    "empirical_bayes_pca": 7,
    "ratio_interval": 1,
    "papers_interval": 1,
    "cross_data_interval": 1,
    "count_tracy_widom": 1,
    **dict.fromkeys(MEAN_TESTS, 1),
    "lfd_test": 2,
    **dict.fromkeys(["diagnose", "manova", "pairwise_manova"], 1),
    "feature_tests": 3,
    "loading_tests": 2,
    "distribution_test": 2,
    "count_whitened": 4,
    "covariance": 6,
    "spread_cluster": 3,
    **dict.fromkeys(["cai_xia_test", "cai_liu_xia_test", "feng_test"], 3),
}


@pytest.mark.parametrize("name", PASSES)
def test_the_documented_number_of_passes(name, narrow_slabs):
    source = Watched(spiked(30, 600))
    ANALYSES[name](source)
    assert source.reads.min() == PASSES[name]


def test_a_failed_read_names_its_block(narrow_slabs):
    with pytest.raises(OSError, match=r"columns 132 to 197 of X.*bad sector"):
        hdlss.pca(Watched(X, broken=150))


def test_a_shortened_file_is_an_error_and_no_crash(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    with open(tmp_path / "X.npy", "r+b") as file:
        file.truncate(5000)
    with pytest.raises(OSError, match=r"block of columns.*shorter"):
        hdlss.pca(mapped)


def test_chunks_of_whole_rows_draw_a_warning(tmp_path, narrow_slabs):
    with pytest.warns(hdlss.HdlssWarning, match="decodes each one 4 times"):
        hdlss.pca(zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(15, 200)))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning", "ignore::PendingDeprecationWarning"
)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
@pytest.mark.filterwarnings("ignore::hdlss.warnings.NoSignalWarning")
def test_every_sparse_format_gives_the_dense_result(layout, kind, standardize):
    dense = mostly_zeros()
    stored = getattr(scipy.sparse, f"{layout}_{kind}")(dense)
    fit = hdlss.automatic_sparse_pca(stored, standardize=standardize)
    assert_same(fit, hdlss.automatic_sparse_pca(dense, standardize=standardize))
    assert_close(fit.transform(stored), fit.scores)


@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_explicit_zeros_and_duplicates_count_and_are_left_as_they_were():
    dense = mostly_zeros()
    halves = scipy.sparse.csc_array(dense / 2 + (dense == 0) * (np.arange(600) == 7))
    halves.data[halves.data == 1] = 0
    doubled = scipy.sparse.csc_array(
        (halves.data.repeat(2), halves.indices.repeat(2), 2 * halves.indptr), dense.shape
    )
    before = doubled.data.copy()
    for stored in (doubled, doubled.tocoo()):
        assert_same(hdlss.pca(stored, standardize=True), hdlss.pca(dense, standardize=True))
    np.testing.assert_array_equal(doubled.data, before)


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "lfd_test", "cai_xia_test"])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_sparse_data_is_never_made_dense(name):
    stored = scipy.sparse.random_array((200, 100_000), density=0.002, rng=0).tocsr()
    tracemalloc.start()
    try:
        ANALYSES[name](stored)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.7 * 8 * 200 * 100_000


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("shape", [(40, 30_000), (30, 40, 1800)], ids=["blocks", "batch"])
def test_threaded_blocks_give_the_result_of_one_product(shape):
    data = np.random.default_rng(0).standard_normal(shape)
    data[..., :16] += spiked(shape[-2], 16)
    # With a gradient, PyTorch takes the whole matrix at once.
    whole = torch.tensor(data, requires_grad=True)
    for fit in (hdlss.automatic_sparse_pca, hdlss.empirical_bayes_pca):
        assert_same(fit(data), fit(whole))


@pytest.mark.parametrize("solver", ["gram", "krylov"])
@pytest.mark.parametrize(("mean", "effect", "first"), [(3, 1, 1), (1e4, 1000, 1), (0, 0, 30)])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_the_shortcuts_for_large_data_keep_the_digits(solver, mean, effect, first):
    rng, batch = np.random.default_rng(0), np.arange(64) % 2
    data = rng.standard_normal((64, 70_000)) + rng.standard_normal((64, 2)) * [1, 0.6] @ rng.standard_normal(
        (2, 70_000)
    )
    data[0] *= first
    narrow = (data + mean + effect * batch[:, None]).astype(np.float32)
    narrow[:, 7] = 0.1
    fit = hdlss.noise_reduced_pca(narrow, covariates=batch, solver=solver)
    expected = hdlss.noise_reduced_pca(narrow.astype(float), covariates=batch, missing="mean", solver="gram")
    assert_same(fit, expected, 2e-5 if mean < 10 else 2e-4)
    assert not fit.components[:, 7].any()

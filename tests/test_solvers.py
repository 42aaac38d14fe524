"""The Krylov solver gives what the Gram matrix gives, and prepared data is read once."""

import functools
import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.sparse

import hdlss
from hdlss._matrix import solvers, spaces
from hdlss._passes import faults, residuals
from support import ANALYSES, DECOMPOSITIONS, Watched, assert_close, assert_same, jax, spiked, torch

X = spiked(150, 400)
MODEL = {
    "covariates": {"batch": np.arange(150) % 4, "age": np.cos(np.arange(150))},
    "weights": np.linspace(1, 3, 150),
}
NEEDS_SPECTRUM = ("bias_adjusted_pca", "cross_data_pca")
krylov = functools.partial(hdlss.automatic_sparse_pca, solver="krylov")
by_gram = functools.partial(hdlss.automatic_sparse_pca, solver="gram")


@pytest.fixture
def no_fallback(monkeypatch):
    """A call with solver="krylov" must then get its answer from the iteration."""
    directly = spaces._solve_directly

    def guarded(data, *arguments):
        assert data.options.solver != "krylov"
        return directly(data, *arguments)

    monkeypatch.setattr(spaces, "_solve_directly", guarded)


@pytest.mark.parametrize("name", [name for name in DECOMPOSITIONS if name not in NEEDS_SPECTRUM])
@pytest.mark.parametrize("options", [{}, MODEL], ids=["plain", "model"])
def test_every_method_gets_the_same_from_either_solver(name, options, no_fallback):
    assert_same(*(DECOMPOSITIONS[name](X, solver=solver, **options) for solver in ("krylov", "gram")), 1e-10)


@pytest.mark.parametrize("name", [*NEEDS_SPECTRUM, "count_tracy_widom", "ratio_interval"])
def test_a_method_that_needs_the_spectrum_keeps_the_gram_matrix(name):
    assert_same(ANALYSES[name](X, solver="krylov"), ANALYSES[name](X, solver="gram"), 0)


def test_libraries_and_batches(library, request):
    if library.name != "mlx":  # its arrays may carry a gradient unseen, so it takes the Gram matrix
        request.getfixturevalue("no_fallback")
    batch = np.stack([X, spiked(150, 400, 1)])
    assert_same(
        krylov(library(batch), standardize=True, **MODEL),
        by_gram(batch, standardize=True, **MODEL),
        library.tolerance,
    )


@pytest.mark.parametrize(
    "store",
    [scipy.sparse.csr_array, scipy.sparse.csc_array, scipy.sparse.coo_array, Watched, dask.array.from_array],
)
@pytest.mark.parametrize("options", [{"standardize": True}, MODEL], ids=["standardized", "model"])
@pytest.mark.parametrize("width", [400, 100], ids=["wide", "tall"])
def test_storages(store, options, width, no_fallback):
    data = np.where((np.arange(400) < 16) | (np.random.default_rng(0).random(X.shape) < 0.1), X, 0)[:, :width]
    data[:, 50], data[:, 51] = 0.3, 1e4 + data[:, 51]
    fit = hdlss.noise_reduced_pca(store(data), solver="krylov", **options)
    assert_same(fit, hdlss.noise_reduced_pca(data, solver="gram", **options), 1e-9)
    assert not fit.components[:, 50].any()


@pytest.mark.parametrize("name", ["all_leukemia", "hapmap3", "su"])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_real_spectra_in_float32_are_as_accurate_as_by_the_gram_matrix(real_data, name, no_fallback):
    data = np.maximum(real_data(name)[0], 0)
    exact = hdlss.pca(data, 10, solver="gram")
    fits = [hdlss.pca(data.astype(np.float32), 10, solver=solver) for solver in ("krylov", "gram")]
    for field in ("eigenvalues", "components"):
        ours, theirs = (np.abs(getattr(fit, field) - getattr(exact, field)).max() for fit in fits)
        assert ours < max(5 * theirs, 2e-6 * np.abs(getattr(exact, field)).max()), field


def test_float32_with_a_huge_mean(no_fallback):
    shifted = (X + 1e4).astype(np.float32)
    assert_same(krylov(shifted), by_gram(shifted.astype(float)), 3e-5)


@pytest.mark.parametrize(
    "spectrum", [[9, 9, 9, 5, 5] + [1] * 100, [9, 5, 5], [4] * 20], ids=["ties", "low rank", "flat"]
)
def test_ties_and_low_rank(spectrum, no_fallback):
    left, _, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    data = left[:, : len(spectrum)] * spectrum @ right[: len(spectrum)]
    fit = hdlss.pca(data, 3, solver="krylov")
    assert_close(fit.eigenvalues, np.square(spectrum[:3]) / 149, 1e-12)
    assert_close(fit.components @ data.T @ data / 149, fit.eigenvalues[:, None] * fit.components, 1e-12)
    assert_same(fit, hdlss.pca(data, 3, solver="krylov"), 0)


def test_with_no_gap_it_gives_up_early_or_restarts_until_it_converges(monkeypatch):
    noise, passes = np.random.default_rng(0).standard_normal((800, 1000)), []
    times = residuals.Residuals.gram_times
    monkeypatch.setattr(
        residuals.Residuals, "gram_times", lambda *arguments: passes.append(1) or times(*arguments)
    )
    expected = hdlss.pca(noise, solver="gram")
    assert_same(hdlss.pca(noise), expected)
    assert 3 <= len(passes) <= 20
    monkeypatch.setattr(faults, "can_hold_square", lambda *arguments: False)
    assert_same(hdlss.pca(noise), expected, 1e-9)
    monkeypatch.setattr(solvers, "_MOST_PASSES", 5)
    with pytest.raises(hdlss.TooLargeError, match="did not converge"):
        hdlss.pca(noise)


def test_many_sparse_samples_need_no_square_matrix():
    rng = np.random.default_rng(0)
    counts = scipy.sparse.random_array((30_000, 9000), density=0.002, rng=rng, dtype=np.float32)
    counts = scipy.sparse.hstack(
        [
            scipy.sparse.csr_array(
                5 * (np.arange(30_000)[:, None] % 3 == np.arange(20) % 2), dtype=np.float32
            ),
            counts,
        ],
        "csr",
    )
    tracemalloc.start()
    try:
        fit = hdlss.automatic_sparse_pca(counts)
        assert tracemalloc.get_traced_memory()[1] < 0.15 * 4 * 9000**2
    finally:
        tracemalloc.stop()
    assert set(fit.top_features(0, 20)) == set(range(20))


def test_under_jit_it_converges_or_falls_back_and_keeps_the_gradient():
    def loss(solver):
        return lambda data: (hdlss.pca(data, solver=solver).components ** 3).sum()

    with jax.enable_x64():
        compiled = jax.jit(functools.partial(hdlss.pca, solver="krylov"))
        for data in (X, np.random.default_rng(0).standard_normal(X.shape)):
            assert_same(compiled(data), hdlss.pca(data), 1e-9)
        assert_close(*(jax.jit(jax.grad(loss(solver)))(X) for solver in ("krylov", "gram")))


def test_a_tensor_with_a_gradient_takes_the_gram_matrix():
    assert torch.autograd.gradcheck(
        lambda data: krylov(data).eigenvalues, torch.tensor(X, requires_grad=True), fast_mode=True
    )


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_prepared_data_gives_the_results_of_the_data(name, dtype):
    data = spiked().astype(dtype)
    prepared = hdlss.prepare(data)
    hdlss.pca(prepared, 1)
    for _ in range(2):
        assert_same(ANALYSES[name](prepared), ANALYSES[name](data), 1e-9 if dtype == np.float64 else 2e-4)


def test_a_whole_analysis_reads_a_file_once():
    source, groups = Watched(spiked().astype(np.float32)), np.arange(30) % 2
    data = hdlss.prepare(source)
    (
        hdlss.count_spikes(data, "tracy_widom"),
        hdlss.eigenvalue_interval(data),
        hdlss.diagnose(data),
        hdlss.schott_test(data, groups),
    )
    found = hdlss.manova(data, groups, covariates=np.arange(30) % 5, rng=0)
    result = hdlss.lfd_test(data, groups)
    assert (source.reads == 1).all()
    assert_same(found, hdlss.manova(source.values, groups, covariates=np.arange(30) % 5, rng=0), 1e-6)
    assert_close(
        pickle.loads(pickle.dumps(result)).direction, hdlss.lfd_test(source.values, groups).direction, 1e-6
    )


def test_prepared_options_reach_every_call_and_cannot_be_contradicted():
    options = {**MODEL, "weights": "auto", "standardize": True}
    data, expected = hdlss.prepare(X, **options), hdlss.noise_reduced_pca(X, **options)
    assert_same(hdlss.noise_reduced_pca(data, **options), expected)
    assert_close(expected.transform(data), expected.scores)
    assert_close(hdlss.estimators.NoiseReducedPCA().fit(data).transform(data), expected.scores)
    for other in (
        {"standardize": False},
        {"missing": "mean"},
        {"covariates": np.arange(150) % 2},
        {"weights": MODEL["weights"]},
    ):
        with pytest.raises(ValueError, match=f"{next(iter(other))} contradicts"):
            hdlss.pca(data, **other)
    with pytest.raises(ValueError, match="manova"):
        hdlss.lfd_test(data, np.arange(150) % 2)

"""What each job asks of an accelerator: launches, reads, and bytes to and from the host.

No card is needed.
"""

import numpy as np
import pytest

import hdlss
import interpreted
from genotype_files import draw_populations, write_bed
from hdlss import estimators, genotypes
from hdlss_backends import backend_named, forms
from support import assert_close, assert_same, needs, torch

pytestmark = [pytest.mark.usual_libraries("torch"), pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")]
WIDTH = 400_003
GROUPS = np.arange(24) % 2
SETS = dict(enumerate(np.arange(2000).reshape(-1, 10) * 37))
BINOMIAL = {"standardize": "binomial", "missing": "mean"}


@pytest.fixture
def place(with_kernels):
    if with_kernels.name not in ("torch", "torch-cpu"):
        pytest.skip("counted on PyTorch's CPU tensors")
    return with_kernels.convert


def spiked(n, d):
    rng = np.random.default_rng(0)
    directions = np.float32(rng.random((5, d)) < 0.05) * np.float32([[9], [7], [5], [4], [3]])
    return rng.standard_normal((n, d), np.float32) + rng.standard_normal((n, 5), np.float32) @ directions


def counted(call):
    """Return the counts of a call, in which what is sent counts as launched too, and its result."""
    results = []
    counts = interpreted.count(lambda: results.append(call()), 0, runs_kernels=False)
    counts["launches"] += counts["sends"]
    return counts, results[0]


JOBS = {
    "pairwise gaps": lambda X: hdlss.pca(torch.where(X > 12, torch.nan, X), 5, missing="pairwise"),
    "calibration": lambda X: hdlss.automatic_sparse_pca(X, 5, calibrate=True),
    "empirical_bayes_pca": lambda X: hdlss.empirical_bayes_pca(X, 5),
    "regularized_pca": lambda X: hdlss.regularized_pca(X, 5),
    "count_spikes": hdlss.count_spikes,
    "loading_tests": hdlss.loading_tests,
    "the classifier": lambda X: estimators.DiscriminantClassifier().fit(X, GROUPS),
    "feature_tests": lambda X: hdlss.feature_tests(X, GROUPS, n_resamples=199, rng=0),
    "moderated tests": lambda X: hdlss.feature_tests(X, GROUPS, moderate=True, n_resamples=0),
    "cai_xia_test": lambda X: hdlss.cai_xia_test(X, GROUPS, n_resamples=199, rng=0),
    "feng_test": lambda X: hdlss.feng_test(X, GROUPS, n_resamples=199, rng=0),
    "lfd_test": lambda X: hdlss.lfd_test(X, GROUPS, n_resamples=999, rng=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_a_job_takes_few_launches_and_nothing_as_long_as_a_row_travels(place, name):
    X = place(spiked(24, WIDTH))
    counts, result = counted(lambda: JOBS[name](X))
    assert 20 < counts["launches"] <= 500 + 40 * int(getattr(result, "n_iterations", 0))
    assert max(counts["bytes read"], counts["bytes sent"]) < WIDTH


@pytest.mark.parametrize(("kind", "most"), [("lfd", 500), ("auto", 700), ("rotation", 200)])
def test_hundreds_of_sets_are_tested_together(place, kind, most):
    X = spiked(24, 74_000)
    counts, result = counted(
        lambda: hdlss.set_tests(place(X), GROUPS, SETS, kind=kind, n_resamples=999, rng=0)
    )
    assert counts["launches"] <= most
    assert_close(
        result.statistic, hdlss.set_tests(X, GROUPS, SETS, kind=kind, n_resamples=9, rng=0).statistic, 1e-4
    )


@pytest.mark.parametrize("n", [256, 257])
def test_the_jackknife_has_no_cliff(place, n):
    X = spiked(n, 2000)
    counts, result = counted(lambda: hdlss.bias_adjusted_pca(place(X), 5))
    assert counts["launches"] <= 300
    assert_same(result, hdlss.bias_adjusted_pca(X, 5), 2e-4)


def test_a_prior_and_a_ranking_found_on_the_device_are_the_host_s(place):
    X = spiked(24, 20_000) * np.exp(np.random.default_rng(0).normal(0, 0.3, 20_000), dtype=np.float32)
    X[:, :9] += 3 * GROUPS[:, None]
    for moderate in (True, "flat"):
        options = {"moderate": moderate, "n_resamples": 99, "rng": 0}
        found = counted(lambda options=options: hdlss.feature_tests(place(X), GROUPS, **options))[1]
        assert_close(found.log10_pvalue, hdlss.feature_tests(X, GROUPS, **options).log10_pvalue, 1e-4)
    on_device = counted(lambda: estimators.DiscriminantClassifier().fit(place(X), GROUPS))[1]
    on_host = estimators.DiscriminantClassifier().fit(X, GROUPS)
    assert_close(on_device.feature_importances_, on_host.feature_importances_, 1e-3)


def test_host_data_travels_once_and_is_then_one_block(place, monkeypatch):
    monkeypatch.setattr("hdlss_backends.staging.BUFFER_BYTES", 2**16)
    X = spiked(24, 20_000)
    counts, result = counted(lambda: hdlss.automatic_sparse_pca(X, 5, like=place(X[:1, :1])))
    assert X.nbytes <= counts["bytes sent"] < 1.01 * X.nbytes
    assert counts["launches"] - counts["sends"] < 50 < 2 * counts["sends"]
    assert_same(result, hdlss.automatic_sparse_pca(X, 5), 1e-4)


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    counts = draw_populations(0, 402, 9000, count=3)[0]
    counts[1] = counts[0]
    counts[np.random.default_rng(0).random(counts.shape) < 0.01] = np.nan
    return write_bed(
        tmp_path_factory.mktemp("panel") / "panel", counts, positions=1 + 30_000 * np.arange(9000)
    )


STEPS = {
    "pca": lambda panel, like: hdlss.pca(panel, 2, like=like, **BINOMIAL).scores,
    "kinship": lambda panel, like: genotypes.kinship(panel, like=like).matrix,
    "clump": lambda panel, like: genotypes.clump(panel, max_r2=0.03, like=like).places.arrays[2],
    "ancestry": lambda panel, like: genotypes.ancestry(panel, 2, like=like).scores,
}


@pytest.mark.parametrize("name", STEPS)
def test_a_file_s_bytes_travel_once(place, panel, name, monkeypatch):
    adapter, sent = type(backend_named("torch")), []
    send = adapter.sent
    monkeypatch.setattr(
        adapter, "sent", lambda self, staged, like: sent.append(staged.nbytes) or send(self, staged, like)
    )
    counts, result = counted(lambda: STEPS[name](panel, place(np.zeros(1, np.float32))))
    assert sum(sent) == 9000 * 4 * -(-402 // 16)
    assert counts["launches"] <= (900 if name == "ancestry" else 300)
    assert_close(result, STEPS[name](panel, None), 2e-3)


def test_genotypes_that_do_not_fit_are_sent_for_each_pass(place, panel, monkeypatch):
    monkeypatch.setattr(type(backend_named("torch")), "free_memory", lambda self, like: 10**6)
    monkeypatch.setattr("hdlss_backends.staging.BUFFER_BYTES", 2**18)
    some = panel.select(range(2, 300))
    counts, result = counted(lambda: STEPS["pca"](some, place(np.zeros(1, np.float32))))
    assert counts["bytes sent"] > 2 * 9000 * 100
    assert_close(result, STEPS["pca"](some, None), 2e-3)


@pytest.mark.parametrize("options", [{"covariates": GROUPS}, {"standardize": True, "weights": 1.0 + GROUPS}])
def test_the_blocks_on_a_crowded_device_are_small(place, monkeypatch, options):
    X = place(spiked(24, 100_000))
    monkeypatch.setattr(type(backend_named("torch")), "free_memory", lambda self, like: X.nbytes // 2)
    largest = []

    class Sizes(needs("torch.utils._python_dispatch").TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            result = operation(*arguments, **keywords or {})
            if torch.is_tensor(result) and not operation.is_view:
                largest.append(result.nbytes)
            return result

    with Sizes():
        counted(lambda: hdlss.pca(X, **options))
    assert X.nbytes / 24 < max(largest) <= X.nbytes / 8


@pytest.mark.parametrize("kind", ["Projection", "Density"])
def test_a_module_reads_nothing_and_sends_only_constants(place, monkeypatch, kind):
    X, dose = spiked(24, 300), np.c_[np.linspace(0, 1, 24)]
    fit = (hdlss.pca if kind == "Projection" else hdlss.covariance)(X, covariates=dose, missing="mean")
    new = np.where(X > 9, np.nan, X)
    module, given = getattr(hdlss.nn, kind).from_fit(fit), (place(new), place(dose))
    adapter, sent = type(backend_named("torch")), []
    send = adapter.asarray
    monkeypatch.setattr(
        adapter, "asarray", lambda self, values, *rest: sent.append(values) or send(self, values, *rest)
    )
    waits = ("local_scalar", "linalg_check_errors", "eigh", "nonzero")

    class NoWaits(needs("torch.utils._python_dispatch").TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
            assert not any(word in operation.__name__ for word in waits)
            return operation(*arguments, **keywords or {})

    with monkeypatch.context() as patch, NoWaits():
        patch.setattr(type(backend_named("torch").forms[0]), "declines", lambda *arguments: "not wanted")
        found = module(*given)
    assert {type(values) for values in sent} == {tuple}  # These come from pinned memory that stays.
    assert_close(
        found, (fit.transform if kind == "Projection" else fit.log_density)(new, covariates=dose), 1e-4
    )


@pytest.mark.parametrize("options", [{}, {"missing": "mean"}, {"covariates": GROUPS}])
@pytest.mark.parametrize("loss", [hdlss.eigenvalues, hdlss.effective_dimension])
def test_no_loss_keeps_a_copy_of_the_data_without_the_kernels_either(place, monkeypatch, loss, options):
    X, kept = place(spiked(24, 6000)).requires_grad_(), []
    with forms.in_mode("off"):
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: kept.append(saved) or saved, lambda saved: saved
        ):
            value = loss(X, **options).sum()
        assert {saved.data_ptr() for saved in kept if saved.numel() >= X.numel()} == {X.data_ptr()}
        (found,) = torch.autograd.grad(value, X)
        monkeypatch.setattr("hdlss_backends._torch._RECOMPUTED_ENTRIES", 10**9)
        assert_close(found, torch.autograd.grad(loss(X, **options).sum(), X)[0], 1e-6)


def test_an_array_that_only_shows_its_address_is_told_to_be_converted():
    class OnDevice:
        shape, dtype, __cuda_array_interface__ = (5, 9), np.dtype("f4"), {}

    with pytest.raises(TypeError, match=r"cupy\.asarray"):
        hdlss.pca(OnDevice())

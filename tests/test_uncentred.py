"""Second moments about zero, the test of the mean itself, shares of the variance, and whitening."""

import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.decomposition import PCA

import hdlss
from hdlss_backends import to_host
from support import DECOMPOSITIONS, assert_close, assert_same, needs, spiked

pytestmark = pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
X = spiked()
ROWS = np.arange(len(X))


@pytest.mark.parametrize("shape", [(30, 200), (60, 20)])
def test_uncentred_pca_is_the_svd(library, shape):
    data = spiked(*shape)
    fit = hdlss.pca(library(data), 3, center=False)
    _, singular, right = np.linalg.svd(data, full_matrices=False)
    assert_close(fit.eigenvalues, singular[:3] ** 2 / len(data), library.tolerance)
    assert_close(np.abs(to_host(fit.components) @ right[:3].T), np.eye(3), library.tolerance)
    assert_close(fit.scores, data @ to_host(fit.components).T, library.tolerance)
    assert_close(fit.transform(library(data)), fit.scores, library.tolerance)
    values = hdlss.eigenvalues(library(data), 3, noise_reduced=False, center=False)
    assert_close(values, fit.eigenvalues, library.tolerance)


@pytest.mark.parametrize("name", [name for name in DECOMPOSITIONS if name[:4] not in ("cros", "bias")])
def test_n_uncentred_samples_are_as_n_plus_one_centred_ones(name):
    from scipy.linalg import helmert

    found = DECOMPOSITIONS[name](X, center=False)
    expected = DECOMPOSITIONS[name](helmert(len(X) + 1).T @ X + 5)
    assert_close(found.eigenvalues, expected.eigenvalues, 1e-6)
    assert_close(found.components, expected.components, 1e-6)


def test_the_methods_that_treat_samples_one_by_one():
    cross = hdlss.cross_data_pca(X, center=False, first_half=ROWS < 15)
    assert_close(cross.eigenvalues, np.linalg.svd(X[:15] @ X[15:].T / 15)[1][:2])
    left_out = [X[row] @ np.linalg.svd(np.delete(X, row, 0), full_matrices=False)[2][0] for row in ROWS]
    fit = hdlss.bias_adjusted_pca(X, 1, center=False)
    assert_close(fit.raw_shrinkage[0], np.linalg.norm(left_out) / np.linalg.norm(fit.scores), 1e-6)


@pytest.mark.parametrize(
    "source", [sparse.csr_array, hdlss.prepare, lambda values: hdlss.from_tree({"a": values})]
)
def test_every_source_stays_uncentred(source):
    data = np.where(np.random.default_rng(0).random((30, 900)) < 0.04, 5.0, 0.0)
    assert_same(hdlss.pca(source(data), center=False), hdlss.pca(data, center=False))


def test_uncentred_options():
    weights = 1.0 + ROWS % 3
    weighted = np.linalg.svd(X * np.sqrt(weights / weights.sum())[:, None])[1][:2] ** 2
    assert_close(hdlss.pca(X, center=False, weights=weights).eigenvalues, weighted)
    scaled = hdlss.pca(X / np.sqrt(np.mean(X**2, axis=0)), center=False)
    assert_close(hdlss.pca(X, center=False, standardize=True).eigenvalues, scaled.eigenvalues)
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.05, np.nan, X)
    whole = hdlss.pca(X, center=False).eigenvalues
    assert_close(hdlss.pca(gappy, center=False, missing="pairwise").eigenvalues, whole, 0.05)
    assert_close(hdlss.pca(X, center=False, weights="auto", calibrate=True).eigenvalues, whole, 0.1)
    with pytest.raises(ValueError, match=r"center=False.*pairwise"):
        hdlss.pca(gappy, center=False, missing="mean")
    for function in (hdlss.count_spikes, hdlss.cluster, hdlss.covariance, hdlss.prepare):
        with pytest.raises(TypeError, match="takes no center"):
            function(X, center=False)


def test_the_effect_one_is_the_one_sample_t_test(library):
    data = np.random.default_rng(0).normal(0.4, 1, (14, 9))
    data[[0, 5], [2, 2]] = np.nan
    found = hdlss.feature_tests(library(data), 1, weights=None, missing="mean", n_resamples=99, rng=0)
    expected = stats.ttest_1samp(data, 0, nan_policy="omit")
    assert_close(found.pvalue, expected.pvalue, library.tolerance)
    table = found.feature_table()
    assert list(table.columns[-5:]) == ["mean", "low", "high", "n_observed", "t"]
    assert_close(
        table[["low", "high"]].to_numpy().T, np.array(expected.confidence_interval()), library.tolerance
    )
    assert_close(table[["effect", "mean"]].to_numpy().T, [np.nanmean(data, axis=0)] * 2, library.tolerance)
    assert table["n_observed"].tolist() == np.sum(data == data, axis=0).tolist()


def test_manova_of_the_mean_flips_the_products_of_distinct_samples(library):
    data = np.random.default_rng(0).normal(0.1, 1, (8, 60))
    products = data @ data.T * (1 - np.eye(8))
    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    expected = np.mean(np.sum(signs @ products * signs, axis=1) >= products.sum() - 1e-9)
    assert_close(hdlss.manova(library(data), 1, kind="sum_of_squares").pvalue, expected, library.tolerance)
    assert to_host(hdlss.manova(library(data + 1), 1).pvalue) < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"moderate": True},
        {"subjects": np.arange(24) // 3},
        {"hidden_factors": True},
        {"covariates": np.arange(24) % 6},
        {"weights": 1.0 + np.arange(24) % 2},
    ],
)
def test_the_mean_is_found_with_every_option(options):
    data = np.random.default_rng(0).normal(size=(24, 400)) + 2 * (np.arange(400) < 20)
    result = hdlss.feature_tests(data, 1, n_resamples=99, rng=0, **options)
    assert np.all(result.qvalue[:20] < 0.05)
    assert 0.02 < np.mean(result.pvalue[20:] < 0.05) < 0.09
    assert_close(result.mean, data.mean(axis=0))


@pytest.mark.parametrize("kind", ["lfd", "sum_of_squares", "rotation"])
def test_sets_of_the_mean(kind):
    data = np.random.default_rng(0).normal(size=(12, 400)) + (np.arange(400) < 20)
    pvalues = hdlss.set_tests(data, 1, dict(enumerate(np.arange(400).reshape(20, 20))), kind=kind).pvalue
    assert pvalues[0] < 0.002 < pvalues[1:].min()


@pytest.mark.parametrize("share", [0.3, 0.7, 0.9])
def test_a_float_is_a_share_of_the_variance(library, share):
    expected = PCA(share).fit(X).n_components_
    assert hdlss.pca(library(X), share).n_components == expected
    assert hdlss.noise_reduced_pca(library(X), share).n_components == expected


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("kind", [hdlss.estimators.NoiseReducedPCA, hdlss.estimators.BiasAdjustedPCA])
def test_whitening_is_remembered(kind, center, tmp_path):
    estimator, new = kind(center=center, whiten=True), spiked(seed=1)
    scores, plain = estimator.fit_transform(X), kind(center=center).fit(X)
    assert_close(np.var(scores, axis=0, ddof=1) if center else np.mean(scores**2, axis=0), np.ones(2))
    expected = plain.transform(new) * scores[0] / plain.scores_[0]
    estimator.result_.save(tmp_path / "fit")
    loaded = hdlss.load(tmp_path / "fit")
    assert loaded.center is center
    assert_close(loaded.transform(new), expected)
    assert_close(loaded.inverse_transform(scores), plain.inverse_transform(plain.scores_))
    torch = needs("torch")
    assert_close(hdlss.nn.Projection.from_fit(loaded)(torch.tensor(new)), expected)

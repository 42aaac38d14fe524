"""Gaps: filled with means, or left out pair by pair."""

import functools

import numpy as np
import pytest
import scipy.sparse

import hdlss
from hdlss.warnings import MissingShareWarning
from support import ANALYSES, DECOMPOSITIONS, ESTIMATES, assert_close, assert_same, jax, spiked, torch

# What filling leaves of a strong feature is a spike of its own.
pytestmark = pytest.mark.filterwarnings("ignore::hdlss.warnings.MissingShareWarning")


FILLED = {"missing": "mean", "assume": "harmless_gaps"}


def with_gaps(X, share=0.1):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


def filled(X):
    return np.where(np.isnan(X), np.nanmean(X, axis=0), X)


X = with_gaps(spiked())


@pytest.mark.parametrize(
    "name", [name for name in ANALYSES if "feature_tests" not in name and name != "covariance"]
)  # it fills nothing
def test_equals_filling_in_the_means(name):
    assert_same(ANALYSES[name](X, **FILLED), ANALYSES[name](filled(X)), ignore=["missing_share"])


@pytest.mark.parametrize("data", [X, with_gaps(spiked(90, 20))], ids=["wide", "tall"])
def test_scales_come_from_the_observed_entries(data):
    fit, scale = hdlss.pca(data, standardize=True, **FILLED), np.nanstd(data, axis=0, ddof=1)
    assert_close(fit.scale, scale)
    assert_close(fit.scores, hdlss.pca(filled(data) / scale).scores)


def test_masked_entries_are_absent_whatever_they_hide():
    masked = np.ma.array(np.where(np.isnan(X), np.inf, X), mask=np.isnan(X))
    fit = hdlss.pca(masked, missing="mean")
    assert_same(fit, hdlss.pca(X, missing="mean"))
    assert_close(fit.transform(masked), fit.transform(X))


@pytest.mark.filterwarnings("ignore::hdlss.warnings.NoSignalWarning")
def test_an_empty_column_is_constant_and_an_empty_row_is_an_error():
    data = X.copy()
    data[:, 50] = data[1:, 51] = np.nan
    fit = hdlss.automatic_sparse_pca(data, standardize=True, **FILLED)
    assert not fit.components[:, 50:52].any()
    assert_close(
        fit.scores,
        hdlss.automatic_sparse_pca(np.delete(X, [50, 51], 1), standardize=True, **FILLED).scores,
    )
    data[17] = np.nan
    for call in (lambda: hdlss.pca(data, missing="mean"), lambda: fit.transform(data)):
        with pytest.raises(ValueError, match="row 17"):
            call()


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_a_new_sample_with_gaps_keeps_its_scale(name):
    directions = np.kron(np.eye(2, 10), np.ones(100))
    training, new = np.split(hdlss.datasets.make_spiked(260, directions, [900, 300], rng=0).X, [60])
    fit = DECOMPOSITIONS[name](training)
    complete, partial = fit.transform(new), fit.transform(with_gaps(new, 0.4), missing="mean")
    np.testing.assert_allclose(np.sum(partial * complete, axis=0) / np.sum(complete**2, axis=0), 1, atol=0.03)


def test_scores_with_gaps_are_the_least_squares_ones():
    fit = hdlss.pca(X, missing="mean")
    seen = ~np.isnan(X[4])
    assert_close(fit.transform(X)[4], np.linalg.lstsq(fit.components[:, seen].T, (X[4] - fit.mean)[seen])[0])


def test_a_sample_that_lacks_a_whole_support_is_an_error():
    fit, new = hdlss.automatic_sparse_pca(spiked(), omega=0.3), spiked()
    new[2, fit.components[1] != 0] = np.nan
    with pytest.raises(ValueError, match=r"Row 2 .* component 1"):
        fit.transform(new, missing="mean")


def test_all_of_hapmap3(real_data):
    genotypes = np.ma.masked_equal(real_data("hapmap3")[0].astype(np.int8), -1)
    fit, dense = (
        hdlss.bias_adjusted_pca(genotypes, 3, standardize=True, missing="mean"),
        genotypes.astype(float).filled(np.nan),
    )
    assert_close(fit.scores, hdlss.pca(filled(dense) / np.nanstd(dense, axis=0, ddof=1), 3).scores, 1e-4)
    assert (fit.shrinkage > 0.8).all()


def test_filling_gives_way_to_pairs_where_it_would_bias_an_estimate():
    assert hdlss.pca(with_gaps(spiked(), 0.03), missing="mean").missing == "mean"
    uneven = spiked()
    uneven[4, ::3] = np.nan
    for data in (X, uneven, hdlss.prepare(X, missing="mean")):
        found = hdlss.pca(data, missing="mean")
        assert found.missing == "pairwise"
        assert_same(found, hdlss.pca(getattr(data, "X", data), missing="pairwise"))
    few = with_gaps(spiked(), 0.01)
    for name in ("eigenvalue_interval", "ratio_interval", "dimension", "similarity"):
        assert_same(ANALYSES[name](few, missing="mean"), ANALYSES[name](few, missing="pairwise"))
    with pytest.raises(ValueError, match=r"3,000 x 3,000.*assume='harmless_gaps'"):
        hdlss.pca(with_gaps(spiked(3000, 20)), missing="mean")


@pytest.mark.parametrize(
    ("missing", "expected"),
    [("mean", [26.1606, 23.3938, 6.91573, 6.04983]), ("pairwise", [26.2397, 23.4583, 6.9318, 6.0688])],
)
def test_the_eigenvalues_of_plink_2(real_data, missing, expected):
    fit = hdlss.pca(
        real_data("hapmap3")[0].astype(np.int8), 4, standardize="binomial", missing=missing, missing_value=-1
    )
    np.testing.assert_allclose(fit.eigenvalues * 956 / 14_079, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
def test_the_binomial_scale(store):
    counts = np.random.default_rng(0).binomial(2, 0.02, (30, 400))
    frequency, fit = counts.mean(axis=0) / 2, hdlss.pca(store(counts), 1, standardize="binomial")
    assert_close(fit.scale, np.where(frequency > 0, np.sqrt(2 * frequency * (1 - frequency)), 1))
    with pytest.raises(ValueError, match=r"allele counts from 0 to 2.*missing_value"):
        hdlss.pca(store(3 * counts), standardize="binomial")


@pytest.mark.parametrize("data", [X, with_gaps(spiked(50, 40))], ids=["wide", "tall"])
def test_pairwise_is_the_literal_recipe(data):
    seen, centred = ~np.isnan(data), np.nan_to_num(data - np.nanmean(data, axis=0))
    centring = np.eye(len(data)) - 1 / len(data)
    values, vectors = np.linalg.eigh(
        centring @ (centred @ centred.T * data.shape[1] / (1.0 * seen @ seen.T)) @ centring
    )
    fit = hdlss.noise_reduced_pca(data, missing="pairwise")
    assert_close(hdlss.pca(data, missing="pairwise").eigenvalues, values[:-3:-1] / (len(data) - 1))
    assert_close(np.abs(fit.scores / np.linalg.norm(fit.scores, axis=0)), np.abs(vectors[:, :-3:-1]))
    design = np.c_[np.ones(len(data)), fit.scores]
    slopes = np.array(
        [np.linalg.lstsq(design[rows], x[rows])[0][1:] for x, rows in zip(data.T, seen.T, strict=True)]
    )
    assert_close(
        slopes.T / np.linalg.norm(slopes, axis=0)[:, None],
        fit.components / np.linalg.norm(fit.components, axis=1)[:, None],
    )


@pytest.mark.parametrize("name", ["pca", "automatic_sparse_pca", "empirical_bayes_pca", "cross_data_pca"])
def test_pairwise_recovers_the_leukaemias_from_uneven_gaps(name):
    complete = hdlss.datasets.load_leukemia().X
    gappy = with_gaps(complete, np.random.default_rng(1).uniform(0, 0.7, (128, 1)))
    fit, expected = DECOMPOSITIONS[name](gappy, 3, missing="pairwise"), DECOMPOSITIONS[name](complete, 3)
    assert np.abs(np.diag(np.corrcoef(fit.scores.T, expected.scores.T), 3)).min() > 0.99
    np.testing.assert_allclose(fit.eigenvalues, expected.eigenvalues, rtol=0.07)


@pytest.mark.parametrize("name", ANALYSES)
def test_pairwise_with_no_gap_changes_nothing(name):
    assert_same(ANALYSES[name](spiked(), missing="pairwise"), ANALYSES[name](spiked()))


@pytest.mark.parametrize("missing", ["mean", "pairwise"])
def test_gaps_are_filled_around_the_covariates(missing):
    batch, data = np.arange(30) % 3, with_gaps(spiked(30, 200))
    options = {"covariates": batch, "missing": missing, "weights": np.linspace(1, 2, 30)}
    shifted = data + 1000 * np.random.default_rng(0).standard_normal((3, 200))[batch]
    fit, expected = (
        hdlss.automatic_sparse_pca(shifted, **options),
        hdlss.automatic_sparse_pca(data, **options),
    )
    assert_same(fit, expected, ignore=["mean", "coefficients"])
    assert_close(fit.transform(shifted, covariates=batch), expected.transform(data, covariates=batch))


PAIRWISE = {"missing": "pairwise", "covariates": np.arange(30) % 2, "weights": "auto", "calibrate": True}


@pytest.mark.parametrize("name", ["automatic_sparse_pca", "bias_adjusted_pca"])
def test_pairwise_on_every_library_and_in_batches(library, name):
    found = DECOMPOSITIONS[name](library(np.stack([2 * X, X])), **PAIRWISE)
    assert_same(found[1], DECOMPOSITIONS[name](X, **PAIRWISE), library.tolerance)


@pytest.mark.parametrize("name", ESTIMATES)
@pytest.mark.filterwarnings("ignore::hdlss.warnings.UnequalNoiseWarning")
def test_pairwise_from_other_storage(name):
    run = functools.partial(ANALYSES[name], missing="pairwise", covariates=np.arange(30) % 2)
    if name in ("covariance", "spread_cluster"):
        with pytest.raises(ValueError, match="pass missing='mean'"):
            run(X)
    else:
        assert_same(run(np.ma.masked_invalid(X)), run(X))


def test_pairwise_under_jit_and_with_a_gradient():
    run = functools.partial(hdlss.automatic_sparse_pca, **PAIRWISE | {"calibrate": False})
    with jax.enable_x64():
        assert_same(jax.jit(run)(X), run(X), 1e-7)
    seen = torch.tensor(~np.isnan(X))
    assert torch.autograd.gradcheck(
        lambda data: run(data.where(seen, np.nan)).scores,
        torch.tensor(spiked(), requires_grad=True),
        fast_mode=True,
    )


def test_two_samples_with_no_feature_in_common():
    data = spiked()
    data[3, :100] = data[8, 100:] = np.nan
    with pytest.raises(ValueError, match="row 3 and row 8 have no feature in common"):
        hdlss.pca(data, missing="pairwise")


@pytest.mark.filterwarnings("error::hdlss.warnings.MissingShareWarning")
def test_pairwise_refuses_where_it_fails():
    data = spiked(30, 2000)
    hdlss.eigenvalue_interval(
        with_gaps(data, np.linspace(0, 0.7, 30)[:, None]), missing="pairwise", method="cross_data"
    )
    with pytest.warns(MissingShareWarning, match="far more gaps than others"):
        hdlss.pca(with_gaps(data, 0.5 * (np.arange(2000) < 1000)), missing="pairwise")
    with pytest.raises(ValueError, match="far more gaps than others"):
        hdlss.eigenvalue_interval(
            with_gaps(data, 0.5 * (np.arange(2000) < 1000)), missing="pairwise", method="cross_data"
        )
    with pytest.raises(ValueError, match=r"only about 1. features in common"):
        hdlss.pca(with_gaps(spiked(), 0.72), missing="pairwise")


def test_lfd_test_refuses_a_pairwise_matrix_that_it_cannot_invert():
    with pytest.raises(ValueError, match=r"pairwise.*manova"):
        ANALYSES["lfd_test"](with_gaps(spiked(), 0.4), missing="pairwise")

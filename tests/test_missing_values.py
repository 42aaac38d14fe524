"""`missing="mean"`."""

import numpy as np
import pytest

import hdlss
from support import ANALYSES, DECOMPOSITIONS, assert_close, assert_same, spiked


def with_gaps(X, share=0.1):
    return np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)


def filled(X):
    return np.where(np.isnan(X), np.nanmean(X, axis=0), X)


X = with_gaps(spiked())


@pytest.mark.parametrize("name", ANALYSES)
def test_equals_filling_in_the_means(name):
    assert_same(ANALYSES[name](X, missing="mean"), ANALYSES[name](filled(X)))


@pytest.mark.parametrize("data", [X, with_gaps(spiked(90, 20))], ids=["wide", "tall"])
def test_scales_come_from_the_observed_entries(data):
    fit, scale = hdlss.pca(data, standardize=True, missing="mean"), np.nanstd(data, axis=0, ddof=1)
    assert_close(fit.scale, scale)
    assert_close(fit.scores, hdlss.pca(filled(data) / scale).scores)


def test_masked_entries_are_absent_whatever_they_hide():
    masked = np.ma.array(np.where(np.isnan(X), np.inf, X), mask=np.isnan(X))
    fit = hdlss.pca(masked, missing="mean")
    assert_same(fit, hdlss.pca(X, missing="mean"))
    assert_close(fit.transform(masked), fit.transform(X))


def test_an_empty_column_is_constant_and_an_empty_row_is_an_error():
    data = X.copy()
    data[:, 50] = data[1:, 51] = np.nan
    fit = hdlss.automatic_sparse_pca(data, standardize=True, missing="mean")
    assert not fit.components[:, 50:52].any()
    assert_close(
        fit.scores,
        hdlss.automatic_sparse_pca(np.delete(X, [50, 51], 1), standardize=True, missing="mean").scores,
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

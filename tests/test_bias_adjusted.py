"""Scores of new samples."""

import numpy as np
import pytest

import hdlss
import literal
from support import COMPLETE_DATA, assert_close, assert_same, spiked

METHODS = ("jackknife", "spiked", "general")
X = spiked(30, 900)


@pytest.mark.parametrize("data", ["wide", "tall", "duplicates", "zero score", "colon", "srbct", "gasoline"])
def test_the_jackknife_equals_real_refits(real_data, data):
    made = {
        "wide": X,
        "tall": X[:, :20],
        "duplicates": X[[*range(30), 0, 0, 5]],
        "zero score": np.vstack([X, X.mean(axis=0)]),
    }
    data = made[data] if data in made else real_data(data)[0]
    expected = literal.jackknife_factors(data, 2)
    assert_close(hdlss.bias_adjusted_pca(data).raw_shrinkage, expected, 1e-9)
    assert_close(hdlss.bias_adjusted_pca(data.astype(np.float32)).raw_shrinkage, expected, 1e-4)


def test_reference_factors_on_the_colon_data(real_data, library):
    fit = hdlss.bias_adjusted_pca(library(real_data("colon")[0]), 3)
    assert_close(fit.raw_shrinkage, [0.963713, 0.738186, 1.110555], max(1e-6, library.tolerance))
    assert_close(fit.shrinkage, [0.963713, 0.738186, 1], max(1e-6, library.tolerance))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6, 1e-3])
def test_tied_eigenvalues_share_the_factor_of_their_plane(dtype, gap):
    left, singular, right = np.linalg.svd(literal.centre(X), full_matrices=False)
    singular[1] = singular[0] * (1 - gap)
    tied = left * singular @ right
    fit = hdlss.bias_adjusted_pca(tied.astype(dtype))
    assert np.isfinite(fit.raw_shrinkage).all()
    assert_close(fit.shrinkage, [np.sqrt(np.mean(literal.jackknife_factors(tied, 2) ** 2))] * 2, 0.01)


@pytest.mark.parametrize("data", ["spiked", *COMPLETE_DATA])
@pytest.mark.filterwarnings("ignore::hdlss.warnings.DominantSampleWarning")
def test_spiked_is_the_literal_formula(real_data, data):
    data = X if data == "spiked" else real_data(data)[0]
    (spikes, noise), gamma = literal.rescaled_spikes(data), data.shape[1] / (len(data) - 1)
    fit, spikes = hdlss.bias_adjusted_pca(data, method="spiked"), spikes[:2]
    assert_close(fit.eigenvalues, spikes * noise, 1e-6)
    assert_close(fit.raw_shrinkage, (spikes - 1) / (spikes + gamma - 1), 1e-6)
    assert_close(fit.score_correlation**2, 1 - gamma / (spikes - 1) ** 2, 1e-6)
    assert_close(fit.direction_cosine**2, (1 - gamma / (spikes - 1) ** 2) / (1 + gamma / (spikes - 1)), 1e-6)


def test_general_is_the_literal_formula():
    values = literal.pca(X, 29)[0]
    factors = [1 / (1 + 900 / 29 / 897 * np.sum(values[3:] / (value - values[3:]))) for value in values[:2]]
    assert_close(hdlss.bias_adjusted_pca(X, method="general", n_spikes=3).shrinkage, factors)


@pytest.mark.filterwarnings("ignore:Below the detection edge")
@pytest.mark.parametrize("method", METHODS)
def test_published_factors_and_cosines(method):
    """Tables 1 and 2 of Lee, Zou and Wright, at gamma = 20."""
    data = 2 * np.random.default_rng(0).standard_normal((30, 100, 2000))
    data[..., :2] *= np.sqrt(np.array([4, 2]) * (1 + np.sqrt(20)))
    fit = hdlss.bias_adjusted_pca(data, method=method)
    np.testing.assert_allclose(fit.shrinkage.mean(axis=0), [0.51, 0.33], atol=0.03)
    np.testing.assert_allclose(fit.direction_cosine.mean(axis=0), [0.70, 0.50], atol=0.04)
    np.testing.assert_allclose(fit.score_correlation.mean(axis=0), [0.98, 0.87], atol=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_held_out_genotypes_have_the_training_spread(real_data, method):
    data, rng, ratios = real_data("hapmap3_ceu_tsi")[0], np.random.default_rng(0), []
    for _ in range(20):
        training, held_out = np.split(data[rng.permutation(191)], [127])
        fit = hdlss.bias_adjusted_pca(training, 1, method=method, standardize=True)
        ratios.append(
            [fit.transform(held_out, adjust=adjust).std() / fit.scores.std() for adjust in (True, False)]
        )
    np.testing.assert_allclose(np.mean(ratios, axis=0), [1, 0.3], rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_component_below_the_edge_is_named_and_left_alone(method):
    with pytest.warns(hdlss.HdlssWarning, match="components 3, 4|components 2, 3, 4"):
        fit = hdlss.bias_adjusted_pca(X, 5, method=method)
    assert fit.shrinkage[3:].tolist() == [1, 1]
    assert np.isfinite(fit.raw_shrinkage).all()
    assert_same(fit.transform(X, adjust=False), hdlss.pca(X, 5).scores)

"""Scores of new samples."""

import numpy as np
import pytest

import hdlss
import literal
from hdlss._linalg import leave_one_out
from hdlss.warnings import NoSignalWarning
from hdlss_backends import to_host
from support import assert_close, assert_same, spiked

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


@pytest.mark.parametrize("options", [{}, {"covariates": np.arange(30) % 3}, {"weights": "auto"}])
def test_the_jackknife_is_the_same_a_few_samples_at_a_time(monkeypatch, options):
    stack = np.stack([X[:, :450], X[::-1, :450] + X[:, 450:]])
    expected = hdlss.bias_adjusted_pca(stack, **options)
    monkeypatch.setattr(leave_one_out, "_ENTRIES_IN_CACHE", 500)
    assert_same(hdlss.bias_adjusted_pca(stack, **options), expected, 1e-10)


def test_reference_factors_on_the_colon_data(real_data, library):
    fit = hdlss.bias_adjusted_pca(library(real_data("colon")[0]), 3)
    assert_close(fit.raw_shrinkage, [0.963713, 0.738186, 1.110555], max(1e-6, library.tolerance))
    # The second and third are close, and share what one loses to the other.
    first, second, third = to_host(fit.shrinkage)
    assert first == pytest.approx(0.963713, abs=2e-3)
    assert 0.8 < second < third < 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6, 1e-3])
def test_tied_eigenvalues_share_the_factor_of_their_plane(dtype, gap):
    left, singular, right = np.linalg.svd(literal.centre(X), full_matrices=False)
    singular[1] = singular[0] * (1 - gap)
    tied = left * singular @ right
    fit = hdlss.bias_adjusted_pca(tied.astype(dtype))
    assert np.isfinite(fit.raw_shrinkage).all()
    assert_close(fit.shrinkage, [np.sqrt(np.mean(literal.jackknife_factors(tied, 2) ** 2))] * 2, 0.01)


@pytest.mark.parametrize("data", ["spiked", "all_leukemia", "colon", "golub", "srbct", "hapmap3_ceu_tsi"])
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
    np.testing.assert_allclose(fit.shrinkage.mean(axis=0, where=fit.detected), [0.51, 0.33], atol=0.03)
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
    with pytest.warns(NoSignalWarning, match="components 3, 4|components 2, 3, 4"):
        fit = hdlss.bias_adjusted_pca(X, 5, method=method)
    assert fit.shrinkage[3:].tolist() == [1, 1]
    assert np.isfinite(fit.raw_shrinkage).all()
    assert_same(fit.transform(X, adjust=False), hdlss.pca(X, 5).scores)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("method", METHODS)
def test_eigenvalues_descend_and_an_undetected_one_is_the_noise_level(method):
    data = 3 * np.random.default_rng(0).standard_normal((20, 40, 2000))
    data[..., :2] *= np.sqrt([160, 12])
    fit = hdlss.bias_adjusted_pca(data, 4, method=method)
    assert (np.diff(fit.eigenvalues) <= 0).all()
    assert (~fit.detected).sum() > 30
    np.testing.assert_allclose(fit.eigenvalues[~fit.detected], 9, rtol=0.03)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_component_does_not_depend_on_how_many_are_asked_for(method):
    data = hdlss.datasets.load_leukemia().X[:30, :2000]
    few, many = (hdlss.bias_adjusted_pca(data, count, method=method) for count in (2, 12))
    for name in ("score_correlation", "direction_cosine", "shrinkage", "eigenvalues"):
        assert_close(getattr(many, name)[:2], getattr(few, name), name=name)


def test_spiked_counts_all_after_n_spikes_as_noise():
    data = hdlss.datasets.load_leukemia().X[:30, :2000]
    spikes, _ = literal.rescaled_spikes(data, most=2)
    found = hdlss.bias_adjusted_pca(data, method="spiked", n_spikes=2).shrinkage
    assert_close(found, (spikes - 1) / (spikes - 1 + 2000 / 29), 1e-6)
    assert (found < hdlss.bias_adjusted_pca(data, method="spiked").shrinkage - 0.01).all()


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_pooling_brings_the_factors_of_close_components_nearer_to_new_samples():
    data = np.random.default_rng(0).standard_normal((30, 240, 600))
    data[..., :5] *= np.sqrt([90, 80, 70, 60, 50])
    fit = hdlss.bias_adjusted_pca(data[:, :40], 5)
    truth = fit.transform(data[:, 40:], adjust=False).std(axis=1) / fit.scores.std(axis=1)
    raw, pooled = (
        np.abs(np.log(f / truth)).mean() for f in (np.minimum(fit.raw_shrinkage, 1), fit.shrinkage)
    )
    assert pooled < 0.8 * raw


def test_close_eigenvalues_are_marked_and_their_cosines_are_those_with_their_span():
    cosines, claimed = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(40, 2000))
        data[:, :2] *= 15
        fit = hdlss.bias_adjusted_pca(data)
        if fit.mixed.all():
            cosines.append(np.linalg.norm(fit.components[:, :2], axis=1))
            claimed.append(fit.direction_cosine)
    assert len(cosines) >= 10
    assert np.mean(claimed, axis=0) == pytest.approx(np.mean(cosines, axis=0), abs=0.02)
    assert "mixed=[ True, True]" in repr(fit) or not fit.mixed.all()
    assert not hdlss.bias_adjusted_pca(X).mixed.any()

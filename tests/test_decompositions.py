"""Each decomposition against its paper's steps, and the properties that all share."""

import functools

import numpy as np
import pytest

import hdlss
import literal
from support import COMPLETE_DATA, DECOMPOSITIONS, assert_close, assert_same, spiked

every_decomposition = pytest.mark.parametrize("name", DECOMPOSITIONS)

WRITTEN_OUT = [
    *((name, {}) for name in DECOMPOSITIONS if name not in ("cross_data_pca", "bias_adjusted_pca")),
    ("automatic_sparse_pca", {"omega": [0.3, 0.7]}),
    ("thresholded_pca", {"threshold": 0.9}),
    ("augmented_pca", {"rule": "correlation"}),
    ("diagonal_thresholding_pca", {"alpha": 1.0}),
    ("regularized_pca", {"penalty": 0.4}),
    ("cross_data_pca", {}),
]


def check_against_the_paper(X, name, options, convert=np.asarray, tolerance=1e-7):
    if name == "cross_data_pca":
        options = {"first_half": np.arange(len(X)) % 5 < 2}
    values, components, *_ = getattr(literal, name)(X, 2, **options)
    fit = DECOMPOSITIONS[name](convert(X), 2, **options)
    assert_close(fit.eigenvalues, values, tolerance)
    assert_close(fit.components, components, tolerance)
    assert_close(fit.scores, literal.centre(X) @ components.T, tolerance)
    assert_close(fit.contribution_ratio, values / X.var(axis=0, ddof=1).sum(), tolerance)


@pytest.mark.parametrize("shape", [(30, 200), (120, 60), (60, 60), (300, 2100)], ids=str)
@pytest.mark.parametrize(("name", "options"), WRITTEN_OUT, ids=str)
def test_equals_the_literal_steps(name, options, shape):
    check_against_the_paper(spiked(*shape), name, options)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.slow
@pytest.mark.parametrize("data", COMPLETE_DATA)
@pytest.mark.parametrize(("name", "options"), WRITTEN_OUT, ids=str)
def test_equals_the_literal_steps_on_real_data(real_data, data, name, options):
    if data == "hapmap3_ceu_tsi" and name == "iterative_thresholding_pca":
        # No genotype stands out, and the literal QR step is undefined for an emptied column.
        assert np.isfinite(hdlss.iterative_thresholding_pca(real_data(data)[0]).components).all()
    else:
        check_against_the_paper(real_data(data)[0], name, options, tolerance=1e-6)


@pytest.mark.parametrize("data", COMPLETE_DATA)
def test_automatic_sparse_pca_is_literal_on_real_data_in_every_library(real_data, library, data):
    X = real_data(data)[0]
    values, components = literal_fit(data, real_data)
    fit = hdlss.automatic_sparse_pca(library(X), omega=0.5)
    assert_close(fit.eigenvalues, values, library.tolerance)
    assert_close(fit.components, components, library.tolerance)


@functools.cache
def literal_fit(data, real_data):
    return literal.automatic_sparse_pca(real_data(data)[0], 2, 0.5)


@every_decomposition
def test_follows_shift_scale_and_order(name):
    X, rng = spiked(), np.random.default_rng(1)
    rows, columns, half = rng.permutation(30), rng.permutation(200), np.arange(30) < 15
    splits = [{"first_half": mask} if name == "cross_data_pca" else {} for mask in (half, half[rows])]
    fit = DECOMPOSITIONS[name](X, **splits[0])
    moved = DECOMPOSITIONS[name]((-37 * X + rng.uniform(-50, 50, 200))[rows][:, columns], **splits[1])
    assert_close(moved.components, fit.components[:, columns])
    assert_close(moved.eigenvalues, 37**2 * fit.eigenvalues)
    assert_close(moved.scores, -37 * fit.scores[rows])
    assert_close(moved.explained_variance_ratio, fit.explained_variance_ratio)


@every_decomposition
def test_fields_mean_what_they_say(name):
    X = spiked()
    fit = DECOMPOSITIONS[name](X)
    assert fit.method == name
    assert_close(fit.components, literal.signed(fit.components))
    assert_close(fit.mean, X.mean(axis=0))
    assert_close(fit.scale, np.ones(200))
    assert_close(fit.scores, (X - fit.mean) @ fit.components.T)
    assert_close(fit.transform(X) * getattr(fit, "shrinkage", 1), fit.scores)
    assert_close(fit.support_size, (fit.components != 0).sum(axis=1))
    assert_close(
        fit.signal_covariance([4, 9, -1]), (fit.loadings.T @ fit.loadings)[np.ix_([4, 9, -1], [4, 9, -1])]
    )
    first, second = literal.unit(fit.components) @ literal.centre(X).T
    added = [first @ first, second @ second - (first @ second) ** 2 / (first @ first)]
    assert_close(fit.explained_variance_ratio, added / np.sum(literal.centre(X) ** 2))
    projection = np.linalg.pinv(fit.components) @ fit.components
    assert_close(fit.inverse_transform(fit.scores), literal.centre(X) @ projection + fit.mean)


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("shape", [(30, 200), (120, 60)], ids=str)
@every_decomposition
def test_standardize_equals_standardizing_first(name, shape):
    X = spiked(*shape) * np.geomspace(1e-3, 1e3, shape[1])
    fit = DECOMPOSITIONS[name](X, standardize=True)
    assert_same(fit, DECOMPOSITIONS[name](literal.centre(X, True)), ignore=("mean", "scale"))
    assert_close(fit.scale / X.std(axis=0, ddof=1), np.ones(shape[1]))
    assert_close(fit.transform(X) * getattr(fit, "shrinkage", 1), fit.scores)


@every_decomposition
def test_auto_finds_both_spikes(name):
    X = spiked(60)
    assert_same(DECOMPOSITIONS[name](X, "auto"), DECOMPOSITIONS[name](X, 2))


@every_decomposition
def test_auto_on_noise_warns_and_fits_one_component(name):
    with pytest.warns(hdlss.HdlssWarning) as caught:
        fit = DECOMPOSITIONS[name](np.random.default_rng(0).standard_normal((30, 500)), "auto")
    assert "fits one component" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert fit.n_components == 1
    assert np.isfinite(fit.scores).all()


def test_top_features_are_named_ordered_and_not_zero():
    names = [f"gene {index}" for index in range(200)]
    fit = hdlss.automatic_sparse_pca(spiked(), omega=0.5, feature_names=names)
    order = np.argsort(-np.abs(fit.components[1]))
    assert fit.top_features(1, 2) == [names[index] for index in order[:2]]
    assert len(fit.top_features(1, 1000)) == fit.support_size[1]
    assert_close(fit.signal_covariance(["gene 9", "gene 2"]), fit.signal_covariance([9, 2]))
    batched = hdlss.automatic_sparse_pca(np.stack([spiked()] * 2), omega=0.5)
    assert batched.top_features(1, 2) == [order[:2].tolist()] * 2


def test_a_result_is_frozen_and_readable():
    fit = hdlss.pca(spiked())
    with pytest.raises(AttributeError):
        fit.components = None
    assert "components=<numpy float64 (2, 200)>" in repr(fit)
    assert f"{fit.eigenvalues[0]:.5g}" in repr(fit)

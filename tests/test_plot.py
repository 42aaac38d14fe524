"""`hdlss.plot`."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import hdlss
from hdlss import plot
from support import DECOMPOSITIONS, assert_close, spiked

X, NEW, GROUPS = spiked(), spiked(6, seed=1), np.arange(30) % 2


@pytest.fixture
def ax():
    return Figure().subplots()


def test_each_plot_draws_the_values_of_any_library(library):
    fit, expected = hdlss.bias_adjusted_pca(library(X)), hdlss.bias_adjusted_pca(X)
    scores, scree, loadings, null = Figure().subplots(4)
    assert plot.scores(fit, GROUPS, new=library(NEW), ax=scores) is scores
    layers = (expected.scores[::2], expected.scores[1::2], expected.transform(NEW))
    for drawn, points in zip(scores.collections, layers, strict=True):
        assert_close(drawn.get_offsets(), points, library.tolerance)
    assert plot.scree(fit, ax=scree) is scree
    heights = [*hdlss.pca(X).eigenvalues, *expected.eigenvalues]
    assert_close([bar.get_height() for bar in scree.patches], heights, library.tolerance)
    assert plot.loadings(fit, 1, 4, ax=loadings) is loadings
    widths = expected.loadings[1, expected.top_features(1, 4)]
    assert_close([bar.get_width() for bar in loadings.patches], widths, library.tolerance)
    result = hdlss.lfd_test(library(X), GROUPS, n_resamples=49, rng=0)
    assert plot.null_distribution(result, ax=null) is null
    assert sum(bar.get_height() for bar in null.patches) == 49
    assert null.lines[0].get_xdata()[0] == float(result.statistic)


def test_labels_stay_text():
    fit = hdlss.pca(X, feature_names=[rf"$\bad{index}$" for index in range(200)])
    left, right = Figure().subplots(2)
    plot.scores(fit, np.array([r"$\bad$", "_control"])[GROUPS], ax=left)
    plot.loadings(fit, ax=right)
    left.figure.savefig(io.BytesIO())  # a formula with \bad would raise
    assert [text.get_text() for text in left.get_legend().get_texts()] == [r"\$\bad\$", "_control"]


def test_a_new_figure_is_made_when_no_axes_are_given():
    figure = plot.scree(hdlss.pca(X)).figure
    assert figure is plt.gcf()
    plt.close(figure)


def test_what_cannot_be_drawn_is_refused(ax):
    with pytest.raises(ValueError, match="no component 1"):
        plot.scores(hdlss.pca(X, 1), ax=ax)
    with pytest.raises(ValueError, match="3 labels"):
        plot.scores(hdlss.pca(X), [0, 1, 0], ax=ax)
    with pytest.raises(ValueError, match="one fit at a time"):
        plot.scree(hdlss.pca(np.stack([X, X])), ax=ax)
    with pytest.raises(ValueError, match="no null distribution"):
        plot.null_distribution(hdlss.schott_test(X, GROUPS, method="asymptotic"), ax=ax)
    assert not ax.has_data()


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_the_scree_plot_shows_the_sample_eigenvalues_and_what_the_scores_explain(ax, name):
    options = {"covariates": GROUPS, "weights": np.r_[0, np.linspace(1, 2, 29)]}
    fit, sample = DECOMPOSITIONS[name](X, **options), hdlss.pca(X, 10, **options).eigenvalues
    plot.scree(fit, hdlss.prepare(X, **options), ax=ax)
    assert_close([bar.get_height() for bar in ax.patches], [*sample, *fit.eigenvalues])
    assert sample[2] < ax.lines[-1].get_ydata()[0] < sample[1]
    alone = plot.scree(fit, ax=Figure().subplots())
    if name in ("automatic_sparse_pca", "empirical_bayes_pca", "thresholded_pca", "noise_reduced_pca"):
        assert_close([bar.get_height() for bar in alone.patches[:2]], sample[:2])
    if name == "automatic_sparse_pca":
        total = sample[0] / hdlss.pca(X, **options).explained_variance_ratio[0]
        assert_close(alone.lines[0].get_ydata(), total * fit.explained_variance_ratio)


def test_the_white_edge_is_passed_by_few_samples_of_noise(ax):
    noise = np.random.default_rng(0).standard_normal((400, 28, 198))
    edge = plot.scree(hdlss.pca(X), ax=ax).lines[-1].get_ydata()[0]
    largest = hdlss.eigenvalues(noise, 1, noise_reduced=False) * 27 / 29
    assert edge == pytest.approx(np.quantile(largest, 0.99), rel=0.04)
    with pytest.raises(ValueError, match="the fit's options"):
        plot.scree(hdlss.pca(X, standardize=True), X, ax=ax)


def test_the_axes_give_the_share_that_sparse_scores_explain(ax):
    fit = hdlss.automatic_sparse_pca(X, omega=0.3)
    share = fit.scores[:, 0].var() / np.sum(fit.components[0] ** 2) / X.var(axis=0).sum()
    assert share < 0.6 * fit.contribution_ratio[0]
    assert plot.scores(fit, ax=ax).get_xlabel() == f"Component 0 ({share:.1%} of sample variance)"


@pytest.mark.parametrize("values", [np.arange(30), np.r_[np.nan, np.arange(29) % 3 / 2]])
def test_a_quantity_gets_a_colour_bar(ax, values):
    plot.scores(hdlss.pca(X), values, ax=ax)
    assert ax.get_legend() is None
    assert len(ax.figure.axes) == 2
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(-1), np.nan_to_num(values, nan=-1))
    assert len(ax.collections[0].get_offsets()) == 30


def test_new_samples_share_the_colour_scale_and_whole_numbers_stay_labels(ax):
    plot.scores(hdlss.pca(X), np.linspace(0, 1, 30), new=NEW, new_groups=np.linspace(0, 2, 6), ax=ax)
    assert ax.collections[0].get_clim() == (0, 2)
    assert plot.scores(hdlss.pca(X), GROUPS * 1.0, ax=Figure().subplots()).get_legend() is not None


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (True, {row: f"s{row}" for row in range(30)}),
        (["s7", "s2"], {2: "s2", 7: "s7"}),
        (np.arange(30) == 4, {4: "s4"}),
        (np.arange(30) + 100, {row: str(row + 100) for row in range(30)}),
    ],
)
def test_samples_are_named_at_their_points(ax, labels, expected):
    fit = hdlss.pca(X, sample_names=[f"s{row}" for row in range(30)])
    plot.scores(fit, labels=labels, ax=ax)
    assert [text.get_text() for text in ax.texts] == list(expected.values())
    assert_close([text.xy for text in ax.texts], fit.scores[list(expected)])
    with pytest.raises(ValueError, match="no 's99'"):
        plot.scores(fit, labels=["s1", "s99"], ax=ax)


def test_the_volcano_plot_marks_and_names_the_findings(ax):
    shifted = X + np.outer(GROUPS, np.isin(np.arange(200), [50, 60]) * np.linspace(0, 20, 200))
    result = hdlss.feature_tests(shifted, GROUPS, n_resamples=99, rng=0)
    plot.volcano(result, count=2, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["60", "50"] == list(map(str, result.top_features(2)))
    expected = np.c_[result.effect[0], -np.log10(result.pvalue)][[50, 60]]
    assert_close(ax.collections[2].get_offsets(), expected)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 200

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
    with pytest.raises(ValueError, match="groups has 3 rows"):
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


SHEET = {
    "group": np.array(["a", "b", "c"])[np.arange(30) % 3],
    "age": X[:, 0] + 0.5,
    "id": [f"s{row}" for row in range(30)],
}


def test_colours_are_taken_from_the_sheet_by_name(ax):
    fit = hdlss.pca(X)
    plot.scores(fit, "group", sheet=SHEET, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    assert_close(ax.collections[1].get_offsets(), fit.scores[1::3])


def test_an_ellipse_holds_its_share_of_further_samples():
    rng = np.random.default_rng(0)
    inside = []
    for _ in range(150):
        points = rng.normal(size=(206, 2)) @ [[3, 1], [0, 1]]
        fit = hdlss.pca(points[:6])
        outline = plot.scores(fit, ellipses=0.8, ax=Figure().subplots()).patches[0].get_path()
        inside.append(outline.contains_points(fit.transform(points[6:])).mean())
    assert abs(np.mean(inside) - 0.8) < 0.04


def test_a_biplot_points_to_the_features_that_weigh_most(library, ax):
    plot.biplot(hdlss.pca(library(X)), GROUPS, 4, ax=ax)
    directions = np.linalg.svd(X - X.mean(axis=0))[2][:2]
    longest = np.argsort(-np.hypot(*directions))[:4]
    assert [text.get_text() for text in ax.texts] == list(map(str, longest))
    stretch = np.abs(np.array([text.xy for text in ax.texts]).T / directions[:, longest])
    assert_close(stretch, np.full((2, 4), stretch.mean()), 100 * library.tolerance)


def test_associations_are_the_adjusted_shares_of_a_regression(library, ax):
    ages = np.where(np.arange(30) < 4, np.nan, SHEET["age"])
    plot.associations(hdlss.pca(library(X)), SHEET | {"age": ages}, ax=ax)
    expected = []
    for design, rows in ((np.eye(3)[np.arange(30) % 3], slice(30)), (np.c_[np.ones(30), ages], slice(4, 30))):
        scores = hdlss.pca(X).scores[rows]
        squares = np.linalg.lstsq(design[rows], scores)[1]
        expected.append(1 - squares / (len(scores) - design.shape[1]) / scores.var(axis=0, ddof=1))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["group", "age"]
    assert_close(ax.images[0].get_array(), 100 * np.maximum(expected, 0), 100 * library.tolerance)
    with pytest.raises(ValueError, match="'id' is constant, or has a label for each"):
        plot.associations(hdlss.pca(X), SHEET, ["id"], ax=ax)


def test_scree_follows_the_gaps_of_the_fit(ax):
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    fit = hdlss.pca(gappy, missing="pairwise")
    plot.scree(fit, gappy, ax=ax)
    assert_close([bar.get_height() for bar in ax.patches[:2]], fit.eigenvalues)


def test_a_noise_edge_far_below_the_spikes_can_be_seen(ax):
    spectra = X[:, :2] @ np.sin(np.outer([1, 2], np.arange(200) / 30)) + 1e-3 * X
    plot.scree(hdlss.pca(spectra), spectra, ax=ax)
    height = (ax.transData + ax.transAxes.inverted()).transform((0, ax.lines[0].get_ydata()[0]))[1]
    assert 0.03 < height < 0.9


def test_rounded_wavenumbers_get_a_curve_and_the_ids_of_genes_do_not():
    steps = {1: np.full(200, 1.35), 0: np.random.default_rng(0).integers(1, 40, 200)}
    for n_curves, own in steps.items():
        fit = hdlss.pca(X, feature_names=[f"{value:.0f}" for value in 950 + np.cumsum(own)])
        assert len(plot.loadings(fit, ax=Figure().subplots()).lines) == 1 + n_curves


CROWDED = np.random.default_rng(0).uniform(size=(200, 2)) @ np.linalg.qr(X[:, :2])[0].T * 1e4
DRAWINGS = {
    "scores": lambda ax: plot.scores(hdlss.pca(CROWDED), np.arange(200) % 5, ellipses=True, ax=ax),
    "many groups": lambda ax: plot.scores(hdlss.pca(CROWDED / 1e7), np.arange(200) % 12, ax=ax),
    "biplot": lambda ax: plot.biplot(hdlss.pca(CROWDED), np.arange(200) % 2, ax=ax),
    "scree": lambda ax: plot.scree(hdlss.automatic_sparse_pca(X), X, ax=ax),
    "loadings": lambda ax: plot.loadings(hdlss.pca(X), 0, 40, ax=ax),
    "volcano": lambda ax: plot.volcano(hdlss.feature_tests(X, GROUPS, rng=0), ax=ax),
    "diagnosis": lambda ax: plot.diagnosis(hdlss.diagnose(X * np.linspace(1, 3, 30)[:, None] ** 1.1), ax=ax),
    "associations": lambda ax: plot.associations(hdlss.pca(X, 20), dict(enumerate(X.T[:30])), ax=ax),
}


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("name", DRAWINGS)
def test_no_legend_hides_a_point_and_no_ticks_overlap(name, layout):
    ax = DRAWINGS[name](Figure((4, 3), layout=layout).subplots())
    ax.figure.draw_without_rendering()
    if ax.get_legend():
        box = ax.get_legend().get_window_extent()
        points = [point for drawn in ax.collections for point in ax.transData.transform(drawn.get_offsets())]
        assert not any(box.contains(*point) for point in points)
        assert not any(box.overlaps(shape.get_window_extent()) for shape in ax.patches)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        labels = [tick.label1 for tick in axis.get_major_ticks() + axis.get_minor_ticks()]
        place = int(axis is ax.yaxis)
        shown = [label for label in labels if label.get_text() and low <= label.get_position()[place] <= high]
        boxes = [label.get_window_extent() for label in shown]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)

"""`hdlss.plot`."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import hdlss
from hdlss import plot
from support import assert_close, spiked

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

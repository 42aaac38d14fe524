"""The results of tests."""

import numpy as np

from hdlss_backends import to_host

from .._errors import check_integer, check_number
from .._inference.comparisons.similarity import SimilarityResult
from .._inference.effects.features.result import FeatureTestsResult
from .._inference.means.permutation import MeanTestResult
from ._legend import add_legend
from ._names import name_points
from ._shared import Axes, as_text, axes_or_new, shorten_ticks


def null_distribution(
    result: MeanTestResult | SimilarityResult | FeatureTestsResult, *, bins: int = 50, ax: Axes | None = None
) -> Axes:
    """A histogram of a permutation test's null distribution, with the observed statistic marked.

    Args:
        result: Of `manova`, `similarity`, or a test of means by permutation. For `feature_tests` it is
            the largest F over the features.
        bins: The number of bars.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> ax = hdlss.plot.null_distribution(hdlss.manova(data.X, data.y, rng=0))

    References:
        The manual, under "Plots".
    """
    if getattr(result, "null_distribution", None) is None:
        raise ValueError(
            "This result has no null distribution; run the test with resamples, as by method='permutation'."
        )
    null = to_host(result.null_distribution).astype(float)
    if null.ndim != 1:
        raise ValueError(f"Plot one test at a time, not a stack of shape {null.shape[:-1]}.")
    ax = axes_or_new(ax)
    ax.hist(null, bins, color="0.7", label=f"{len(null):,} resamples")
    observed = to_host(result.estimate if isinstance(result, SimilarityResult) else result.statistic).max()
    pvalue = to_host(getattr(result, "adjusted_pvalue", result.pvalue)).min()
    ax.axvline(float(observed), color="C3", label=f"observed, p = {pvalue:.2g}")
    ax.set(xlabel="Statistic", ylabel="Count")
    shorten_ticks(ax)
    add_legend(ax, *ax.get_legend_handles_labels())
    return ax


def volcano(
    result: FeatureTestsResult,
    effect: int = 0,
    count: int = 5,
    *,
    level: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Each feature's p-value against its effect, with the findings in colour.

    Args:
        result: Of `feature_tests`.
        effect: Which of `result.effect_names` to draw. The height is its own p-value, and the
            colour comes from the test of all together.
        count: How many of the most significant features to name.
        level: Of the q-values and the family-wise p-values that count as findings.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> ax = hdlss.plot.volcano(hdlss.feature_tests(data.X, data.y, rng=0))

    References:
        The manual, under "Plots".
    """
    if not isinstance(result, FeatureTestsResult):
        raise TypeError(f"Pass the result of hdlss.feature_tests, not a {type(result).__name__}.")
    result._require_one("Plot")
    if check_integer("effect", effect, 0) >= len(result.effect_names):
        raise ValueError(f"effect must be a position in {result.effect_names}, not {effect}.")
    level = check_number("level", level, 0, 1)
    count = check_integer("count", count, 0)
    points = np.c_[to_host(result.effect)[effect], -result._log10_of_each_effect()[effect]]
    likely = to_host(result.qvalue) <= level
    certain = (
        np.zeros_like(likely) if result.adjusted_pvalue is None else to_host(result.adjusted_pvalue) <= level
    )
    ax = axes_or_new(ax)
    for rows, colour, label in [
        (~likely & ~certain, "0.7", "no finding"),
        (likely & ~certain, "C0", f"only q \N{LESS-THAN OR EQUAL TO} {level:g}"),
        (certain, "C3", f"family-wise p \N{LESS-THAN OR EQUAL TO} {level:g}"),
    ]:
        label = f"{label} ({rows.sum():,})"
        if rows is certain and result.adjusted_pvalue is None:
            continue
        ax.scatter(*points[rows].T, s=9, color=colour, linewidths=0, rasterized=True, label=label)
    shorten_ticks(ax)
    add_legend(ax, *ax.get_legend_handles_labels(), markerscale=2)
    best = np.lexsort((-to_host(result.statistic), -points[:, 1]))[:count]
    names = result.feature_names
    best = best[np.isfinite(points[best, 0])]
    name_points(ax, [names[index] if names else index for index in best], points[best])
    ax.set(xlabel=f"Effect of {as_text(result.effect_names[effect])}", ylabel=r"$-\log_{10} p$")
    return ax

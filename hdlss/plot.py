"""Plots of results from any backend. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np

from hdlss_backends import to_host

from ._decomposition.result import PCAResult
from ._errors import check_integer, import_extra
from ._inference.diagnosis import Diagnosis
from ._inference.permutation import MeanTestResult
from ._labels.columns import encode
from ._matrix.prepared import Prepared
from ._sources.names import Names
from ._sources.request import Request
from ._sources.table import open_source

__all__ = ["diagnosis", "loadings", "null_distribution", "scores", "scree"]

Axes = Any

_LOWEST_LEVEL = 0.01
_MARKERS = "osD^v"


def _axes(ax: Axes | None) -> Axes:
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def _text(label: Any) -> str:
    """A label that Matplotlib will not read as a formula."""
    return str(label).replace("$", r"\$")


def _check_fit(fit: PCAResult, *components: int) -> None:
    if not isinstance(fit, PCAResult):
        raise TypeError(
            f"Pass a decomposition's result, not a {type(fit).__name__}; an estimator has result_."
        )
    fit._require_one("Plot")
    for component in components:
        if check_integer("component", component, 0) >= fit.n_components:
            raise ValueError(
                f"The fit has no component {component}: it has {fit.n_components}, counted from 0."
            )


def _members(groups: Any, samples: Names, count: int, name: str) -> dict[Any, np.ndarray]:
    if groups is None:
        return {None: np.ones(count, bool)}
    codes, names = encode(groups, samples, count, name)
    return {label: codes == code for code, label in enumerate(names)}


def scores(
    fit: PCAResult,
    groups: Any = None,
    *,
    new: Any = None,
    new_groups: Any = None,
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The training scores on two components, with new samples as open markers.

    Args:
        fit: Any decomposition with both components.
        groups: One label for each training sample, for colour.
        new: New samples, as `fit.transform` takes them.
        new_groups: Their labels.
        components: The components on the two axes, counted from 0.
        ax: Matplotlib axes.
    """
    _check_fit(fit, *components)
    layers = [(to_host(fit.scores), groups, fit._samples, "groups")]
    if new is not None:
        names = (
            new.storage if isinstance(new, Prepared) else open_source(new, Request(new_samples=True))
        ).samples
        layers.append((to_host(fit.transform(new)), new_groups, names, "new_groups"))
    grouped = [(points, _members(labels, names, len(points), name)) for points, labels, names, name in layers]
    ax = _axes(ax)
    styles: dict[Any, int] = {}
    handles, texts = [], []
    for is_new, (points, members) in enumerate(grouped):
        for label, rows in members.items():
            style = styles.setdefault(label, len(styles))
            colour = "black" if is_new and label is None else f"C{style % 10}"
            look = (
                {"facecolors": "none", "edgecolors": colour}
                if is_new
                else {"color": colour, "alpha": 0.7, "linewidths": 0}
            )
            marker = _MARKERS[style // 10 % len(_MARKERS)]
            handles.append(ax.scatter(*points[rows][:, list(components)].T, marker=marker, **look))
            unnamed = "new" if is_new else "training"
            texts.append(unnamed if label is None else _text(label) + " (new)" * is_new)
    if texts != ["training"]:
        # Set afterwards, because a legend may drop labels that begin with an underscore.
        for entry, text in zip(ax.legend(handles, [""] * len(handles)).get_texts(), texts, strict=True):
            entry.set_text(text)
    shares = to_host(fit.contribution_ratio)
    ax.set_xlabel(f"Component {components[0]} ({shares[components[0]]:.1%})")
    ax.set_ylabel(f"Component {components[1]} ({shares[components[1]]:.1%})")
    return ax


def scree(fit: PCAResult, *, ax: Axes | None = None) -> Axes:
    """The method's eigenvalues, beside the raw sample variance along each component.

    For `noise_reduced_pca` and `bias_adjusted_pca`, the raw values are the eigenvalues of `pca`.
    """
    _check_fit(fit)
    lengths = np.linalg.norm(to_host(fit.components), axis=1)
    raw = np.var(to_host(fit.scores) / lengths, axis=0, ddof=1, dtype=float)
    ax, places = _axes(ax), np.arange(fit.n_components)
    ax.bar(places - 0.2, raw, 0.4, color="0.7", label="raw: sample variance")
    ax.bar(places + 0.2, to_host(fit.eigenvalues), 0.4, label=f"corrected: {_text(fit.method)}")
    ax.set(xlabel="Component", ylabel="Eigenvalue", xticks=places[:: 1 + fit.n_components // 20])
    ax.legend()
    return ax


def loadings(fit: PCAResult, component: int = 0, count: int = 20, *, ax: Axes | None = None) -> Axes:
    """The `count` largest loadings of one component, with the features' names."""
    _check_fit(fit, component)
    values = to_host(fit.loadings[component, :])
    shown = np.argsort(-np.abs(values), kind="stable")[
        : min(check_integer("count", count, 1), np.count_nonzero(values))
    ]
    ax = _axes(ax)
    ax.barh(np.arange(len(shown)), values[shown], color=np.where(values[shown] > 0, "C0", "C1"))
    ax.set_yticks(
        np.arange(len(shown)), [_text(fit.feature_names[i] if fit.feature_names else i) for i in shown]
    )
    ax.set(xlabel=f"Loading on component {component}", ylim=(len(shown) - 0.4, -0.6))
    ax.axvline(0, color="black", linewidth=0.8)
    return ax


def diagnosis(result: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Each sample's noise level, with outliers and duplicates named, and gaps as the points' colour."""
    if not isinstance(result, Diagnosis):
        raise TypeError(f"Pass the result of hdlss.diagnose, not a {type(result).__name__}.")
    result._require_one("Plot")
    levels, shares = np.maximum(to_host(result.noise_level), _LOWEST_LEVEL), to_host(result.missing_share)
    ax, rows = _axes(ax), np.arange(len(levels))
    points = ax.scatter(rows, levels, s=16, c=100 * shares if shares.any() else "0.45")
    if shares.any():
        ax.figure.colorbar(points, ax=ax, label="Missing (%)")
    flagged = [
        ("outlier", "o", "C3", rows[to_host(result.outlier)]),
        ("duplicate", "s", "C0", np.unique(result.duplicates)),
    ]
    for label, marker, colour, some in flagged:
        if len(some):
            ax.scatter(
                some, levels[some], s=70, marker=marker, facecolors="none", edgecolors=colour, label=label
            )
            ax.legend()
        for row in some[np.argsort(-levels[some])][:10] if len(some) else ():
            name = result.sample_names[row] if result.sample_names else row
            ax.annotate(_text(name), (row, levels[row]), (6, 3), textcoords="offset points", fontsize="small")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="Sample", ylabel="Noise variance over the median", yscale="log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}" if levels.max() < 12 * levels.min() else "")
    return ax


def null_distribution(result: MeanTestResult, *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """A histogram of a permutation test's null distribution, with the observed statistic marked."""
    if getattr(result, "null_distribution", None) is None:
        raise ValueError("This result has no null distribution; run a test with method='permutation'.")
    null = to_host(result.null_distribution).astype(float)
    if null.ndim != 1:
        raise ValueError(f"Plot one test at a time, not a batch of shape {null.shape[:-1]}.")
    ax = _axes(ax)
    ax.hist(null, bins, color="0.7", label=f"{len(null):,} relabellings")
    ax.axvline(
        float(to_host(result.statistic)),
        color="C3",
        label=f"observed, p = {float(to_host(result.pvalue)):.2g}",
    )
    ax.set(xlabel="Statistic", ylabel="Count")
    ax.legend()
    return ax

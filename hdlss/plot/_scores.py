"""The samples on two components."""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._errors import import_extra
from .._labels.columns import aligned, encode
from .._labels.sheets import Column, column_of
from .._matrix import open_new_samples
from .._names.names import Names, as_list, listed
from .._types import Sheet
from ._names import name_points
from ._shared import Axes, as_text, axes_or_new, check_fit

_MARKERS = "osD^v"
_MOST_WHOLE_LABELS = 10


class _Layer(NamedTuple):
    """The training samples, or the new ones."""

    points: np.ndarray
    groups: Sheet
    samples: Names
    subject: str


def _column(layer: _Layer) -> Column:
    given = [None] * len(layer.points) if layer.groups is None else layer.groups
    values = aligned(given, layer.samples, len(layer.points), layer.subject)
    return column_of(None, given, values)


def _quantity(layer: _Layer) -> np.ndarray | None:
    """The groups as numbers, with NaN for gaps, unless they are labels."""
    column = _column(layer)
    values = column.values
    known = column.some([row for row, value in enumerate(column.values) if value is not None])
    if not known.values or known.holds_labels:
        return None
    few = len(known.values) == len(values) and len(set(values)) <= _MOST_WHOLE_LABELS
    return None if few and all(value % 1 == 0 for value in values) else np.array(column.values, float)


def _draw_quantity(ax: Axes | None, layers: list[_Layer], values: np.ndarray) -> Axes:
    colours = [values]
    for layer in layers[1:]:
        column = _column(layer)
        if any(isinstance(value, str) for value in column.values):
            raise ValueError("groups holds a quantity, so new_groups must hold numbers too.")
        colours.append(np.array(column.values, float))
    ax = axes_or_new(ax)
    matplotlib = import_extra("matplotlib", "plot")
    every = np.ma.masked_invalid(np.concatenate(colours))
    look = {
        "cmap": matplotlib.colormaps["viridis"].with_extremes(bad="0.75"),
        "norm": matplotlib.colors.Normalize(every.min(), every.max()),
        "plotnonfinite": True,
    }
    drawn = ax.scatter(*layers[0].points.T, c=values, linewidths=0, label="training", **look)
    ax.figure.colorbar(drawn, ax=ax, label=as_text(getattr(layers[0].groups, "name", None) or ""))
    if len(layers) > 1:
        ax.scatter(*layers[1].points.T, facecolors="none", edgecolors=drawn.to_rgba(colours[1]), label="new")
        ax.legend()
    return ax


def _members(layer: _Layer) -> dict[Any, np.ndarray]:
    if layer.groups is None:
        return {None: np.ones(len(layer.points), bool)}
    codes, names = encode(layer.groups, layer.samples, len(layer.points), layer.subject)
    return {label: codes == code for code, label in enumerate(names)}


def _draw_groups(ax: Axes | None, layers: list[_Layer]) -> Axes:
    grouped = [(layer.points, _members(layer)) for layer in layers]
    ax = axes_or_new(ax)
    styles: dict[Any, int] = {}
    handles = []
    texts = []
    for is_new, (points, members) in enumerate(grouped):
        for label, rows in members.items():
            style = styles.setdefault(label, len(styles))
            colour = "black" if is_new and label is None else f"C{style % 10}"
            look = (
                {"facecolors": "none", "edgecolors": colour}
                if is_new
                else {"color": colour, "alpha": 0.7, "linewidths": 0}
            )
            handles.append(ax.scatter(*points[rows].T, marker=_MARKERS[style // 10 % len(_MARKERS)], **look))
            unnamed = "new" if is_new else "training"
            texts.append(unnamed if label is None else as_text(label) + " (new)" * is_new)
    if texts != ["training"]:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(texts) // 17}
        legend = ax.legend(handles, [""] * len(handles), **(beside if len(texts) > 6 else {}))
        # Set afterwards, because a legend may drop labels that begin with an underscore.
        for entry, text in zip(legend.get_texts(), texts, strict=True):
            entry.set_text(text)
    return ax


def _annotations(fit: PCAResult, labels: Any) -> dict[int, Any]:
    """The text of each sample that gets one."""
    count = fit.scores.shape[0]
    names = list(fit.sample_names or range(count))
    if labels is None or isinstance(labels, bool):
        return dict(enumerate(names)) if labels else {}
    chosen = [labels] if isinstance(labels, str) else as_list(labels)
    if not any(isinstance(value, bool) for value in chosen) and set(chosen) <= set(names):
        return {row: name for row, name in enumerate(names) if name in chosen}
    if len(chosen) < count:
        absent = [name for name in chosen if name not in names]
        raise ValueError(
            f"labels must name samples, or have an entry for each; the fit has no {listed(absent)}."
        )
    texts = aligned(labels, fit._samples, count, "labels")
    return {row: names[row] if text is True else text for row, text in enumerate(texts) if text is not False}


def scores(
    fit: PCAResult,
    groups: Sheet = None,
    *,
    new: Any = None,
    new_groups: Any = None,
    components: tuple[int, int] = (0, 1),
    labels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The training scores on two components, with new samples as open markers.

    Each axis gives the share of the sample's variance that its scores explain, `explained_variance_ratio`.

    Args:
        fit: Any decomposition with both components.
        groups: One value for each training sample, for colour. Labels get a legend. A quantity gets a colour
            bar, with grey for its gaps; up to ten whole numbers count as labels.
        new: New samples, as `fit.transform` takes them.
        new_groups: Their values.
        components: The components on the two axes, counted from 0.
        labels: Which training samples to name: True for all, some names, or a boolean mask. Or one text
            for each sample.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> ax = hdlss.plot.scores(hdlss.pca(data.X), data.samples["age"])

    References:
        The manual, under "Plots".
    """
    check_fit(fit, *components)
    layers = [_Layer(to_host(fit.scores)[:, list(components)], groups, fit._samples, "groups")]
    if new is not None:
        source = open_new_samples(new, {})[0]
        points = to_host(fit.transform(new))[:, list(components)]
        layers.append(_Layer(points, new_groups, source.samples, "new_groups"))
    annotations = _annotations(fit, labels)
    quantity = _quantity(layers[0])
    ax = _draw_groups(ax, layers) if quantity is None else _draw_quantity(ax, layers, quantity)
    name_points(ax, list(annotations.values()), layers[0].points[list(annotations)])
    shares = to_host(fit.explained_variance_ratio)
    xlabel, ylabel = (f"Component {index} ({shares[index]:.1%} of sample variance)" for index in components)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax

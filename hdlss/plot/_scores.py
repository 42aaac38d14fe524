"""The samples on two components."""

from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._decomposition.result import PCAResult
from .._labels.columns import encode
from .._matrix.prepared import Prepared
from .._sources.names import Names
from .._sources.request import Request
from .._sources.table import open_source
from ._shared import Axes, as_text, axes_or_new, check_fit

_MARKERS = "osD^v"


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
    check_fit(fit, *components)
    layers = [(to_host(fit.scores), groups, fit._samples, "groups")]
    if new is not None:
        names = (
            new.storage if isinstance(new, Prepared) else open_source(new, Request(new_samples=True))
        ).samples
        layers.append((to_host(fit.transform(new)), new_groups, names, "new_groups"))
    grouped = [(points, _members(labels, names, len(points), name)) for points, labels, names, name in layers]
    ax = axes_or_new(ax)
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
            texts.append(unnamed if label is None else as_text(label) + " (new)" * is_new)
    if texts != ["training"]:
        # Set afterwards, because a legend may drop labels that begin with an underscore.
        for entry, text in zip(ax.legend(handles, [""] * len(handles)).get_texts(), texts, strict=True):
            entry.set_text(text)
    shares = to_host(fit.contribution_ratio)
    ax.set_xlabel(f"Component {components[0]} ({shares[components[0]]:.1%})")
    ax.set_ylabel(f"Component {components[1]} ({shares[components[1]]:.1%})")
    return ax

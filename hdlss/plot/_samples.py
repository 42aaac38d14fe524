"""Samples as points, coloured by labels or by a quantity."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import import_extra
from .._labels.lookup import Samples, choose, encode, joined, plain_columns
from .._labels.sheets import Column
from .._types import Sheet
from ._shared import Axes, as_text

_MARKERS = "osD^v"
_MOST_WHOLE_LABELS = 10
_POINTS_OF_AN_ELLIPSE = 100


class Cloud(NamedTuple):
    """The training samples, or the new ones."""

    points: np.ndarray
    column: Column | None
    samples: Samples
    subject: str

    @classmethod
    def of(cls, points: np.ndarray, groups: Sheet, samples: Samples, subject: str) -> "Cloud":
        if groups is None:
            return cls(points, None, samples, subject)
        columns = plain_columns(choose(groups, samples, subject), subject)
        return cls(points, joined(columns, samples.names, subject), samples, subject)

    @property
    def holds_a_quantity(self) -> bool:
        if self.column is None:
            return False
        values = self.column.values
        known = self.column.some([row for row, value in enumerate(values) if value is not None])
        if not known.values or known.holds_labels:
            return False
        are_few = len(known.values) == len(values) and len(set(values)) <= _MOST_WHOLE_LABELS
        return not (are_few and all(value % 1 == 0 for value in values))

    def numbers(self) -> np.ndarray:
        values = [None] * len(self.points) if self.column is None else self.column.values
        if any(isinstance(value, str) for value in values):
            raise ValueError("groups holds a quantity, so new_groups must hold numbers too.")
        return np.array(values, float)

    def members(self) -> dict[Any, np.ndarray]:
        if self.column is None:
            return {None: np.ones(len(self.points), bool)}
        codes, labels = encode(self.column.values, self.samples, self.subject)
        return {label: codes == code for code, label in enumerate(labels)}


class Entry(NamedTuple):
    """Of a legend."""

    handle: Any
    text: str


def _draw_quantity(ax: Axes, clouds: list[Cloud]) -> list[Entry]:
    colours = [cloud.numbers() for cloud in clouds]
    matplotlib = import_extra("matplotlib", "plot")
    every = np.ma.masked_invalid(np.concatenate(colours))
    look = {
        "cmap": matplotlib.colormaps["viridis"].with_extremes(bad="0.75"),
        "norm": matplotlib.colors.Normalize(every.min(), every.max()),
        "plotnonfinite": True,
    }
    drawn = ax.scatter(*clouds[0].points.T, c=colours[0], linewidths=0, **look)
    ax.figure.colorbar(drawn, ax=ax, label=as_text(getattr(clouds[0].column, "name", None) or ""))
    if len(clouds) == 1:
        return []
    new = ax.scatter(*clouds[1].points.T, facecolors="none", edgecolors=drawn.to_rgba(colours[1]))
    return [Entry(drawn, "training"), Entry(new, "new")]


def _draw_ellipse(ax: Axes, points: np.ndarray, level: float, colour: str) -> None:
    """Outline where a further sample of a normal group falls, with the probability `level`."""
    from scipy.special import fdtri

    n = len(points)
    if n < 3:
        return
    # Hotelling's T squared, of a new point from the mean of n.
    squared_radius = 2 * (n - 1) * (n + 1) / (n * (n - 2)) * fdtri(2, n - 2, level)
    variances, axes = np.linalg.eigh(np.cov(points.T))
    angles = np.linspace(0, 2 * np.pi, _POINTS_OF_AN_ELLIPSE)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    outline = points.mean(axis=0) + circle * np.sqrt(squared_radius * variances.clip(0)) @ axes.T
    ax.fill(*outline.T, facecolor=(colour, 0.08), edgecolor=colour, linewidth=1, zorder=0.5)


def _draw_groups(ax: Axes, clouds: list[Cloud], level: float | None) -> list[Entry]:
    styles: dict[Any, int] = {}
    entries = []
    for is_new, cloud in enumerate(clouds):
        for label, rows in cloud.members().items():
            style = styles.setdefault(label, len(styles))
            colour = "black" if is_new and label is None else f"C{style % 10}"
            filled = {"color": colour, "alpha": 0.7, "linewidths": 0}
            look = {"facecolors": "none", "edgecolors": colour} if is_new else filled
            marker = _MARKERS[style // 10 % len(_MARKERS)]
            handle = ax.scatter(*cloud.points[rows].T, marker=marker, **look)
            if level and not is_new:
                _draw_ellipse(ax, cloud.points[rows], level, colour)
            unnamed = "new" if is_new else "training"
            entries.append(Entry(handle, unnamed if label is None else as_text(label) + " (new)" * is_new))
    return [] if clouds[0].column is None and len(clouds) == 1 else entries


def draw_samples(ax: Axes, clouds: list[Cloud], level: float | None) -> list[Entry]:
    """Draw the points, with ellipses at this `level` if there is one. Return what a legend should show."""
    if not clouds[0].holds_a_quantity:
        return _draw_groups(ax, clouds, level)
    if level:
        raise ValueError("ellipses needs groups of labels, but groups holds a quantity.")
    return _draw_quantity(ax, clouds)

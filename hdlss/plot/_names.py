"""Names beside points, kept apart where there is room."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._shared import Axes, as_text

# In typographic points.
_FONT_SIZE, _LETTER_WIDTH, _LINE_HEIGHT, _GAP = 8, 5.0, 9.0, 4.0
_PLACES = list(itertools.product((0.5, -0.5, 1.5, -1.5, 2.5, -2.5), (1, -1)))  # lines up, and the side


def name_points(ax: Axes, labels: Sequence[Any], points: np.ndarray, outward: bool = False) -> None:
    """Call it after the axes have their scales and data. `outward` prefers the side away from zero."""
    ax.autoscale_view()
    to_points = 72 / ax.figure.dpi
    corner, far_corner = ax.bbox.get_points() * to_points
    taken = np.zeros((0, 2, 2))
    for label, point in zip(labels, points, strict=True):
        origin = ax.transData.transform(point) * to_points
        half = [_LETTER_WIDTH * len(str(label)) / 2, _LINE_HEIGHT / 2]
        centres = origin + [(side * (_GAP + half[0]), lines * _LINE_HEIGHT) for lines, side in _PLACES]
        low = centres - half
        high = centres + half
        overlaps = np.all(
            (low[:, None] < taken[:, 1] - 0.1) & (high[:, None] > taken[:, 0] + 0.1), axis=-1
        ).sum(axis=1)
        sticks_out = np.any((low < corner) | (high > far_corner), axis=-1)
        is_inward = np.array([outward and side * point[0] < 0 for _, side in _PLACES])
        best = np.argmin(overlaps + sticks_out + is_inward / 2)
        taken = np.r_[taken, [[low[best], high[best]]]]
        lines, side = _PLACES[best]
        leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "relpos": (side < 0, 0.5)}
        ax.annotate(
            as_text(label),
            point,
            (side * _GAP, lines * _LINE_HEIGHT),
            textcoords="offset points",
            fontsize=_FONT_SIZE,
            ha="left" if side > 0 else "right",
            va="center",
            arrowprops=leader if abs(lines) > 1 else None,
        )

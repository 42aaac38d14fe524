"""A legend that hides no point."""

from collections.abc import Sequence
from typing import Any

from ._shared import Axes

_MOST_INSIDE = 6  # entries
_ROWS_BESIDE = 17
_SLACK = 1.35  # The layout may still shrink the axes, and the legend would keep its size.
_COMPACT = {"fontsize": "small", "columnspacing": 1.0, "handletextpad": 0.4, "handlelength": 1.5}


def _legend(ax: Axes, handles: Sequence[Any], texts: Sequence[str], **place: Any) -> Any:
    legend = ax.legend(handles, [""] * len(handles), **_COMPACT, **place)
    # Set afterwards, because a legend may drop labels that begin with an underscore.
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set_text(text)
    return legend


def _clear_top(ax: Axes, share: float) -> None:
    """Raise the upper limit until this share of the axes is empty."""
    ax.autoscale_view()
    to_data = ax.transAxes + ax.transData.inverted()
    ax.set_ylim(top=to_data.transform((0, 1 / (1 - share)))[1])


def add_legend(ax: Axes, handles: Sequence[Any], texts: Sequence[str] | None = None, **look: Any) -> None:
    """Put a short legend in a band above the data, and a long one beside the axes. Draw the data first."""
    texts = [handle.get_label() for handle in handles] if texts is None else texts
    for n_columns in range(len(texts), 0, -1) if len(texts) <= _MOST_INSIDE else ():
        extent = _legend(ax, handles, texts, loc="upper center", ncols=n_columns, **look).get_window_extent()
        share = _SLACK * (ax.bbox.y1 - extent.y0) / ax.bbox.height
        if extent.width < ax.bbox.width and share < 0.5:
            _clear_top(ax, share)
            return
    n_columns = 1 + len(texts) // _ROWS_BESIDE
    _legend(ax, handles, texts, loc="upper left", bbox_to_anchor=(1, 1), ncols=n_columns, **look)

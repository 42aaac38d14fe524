"""What all the plots share."""

from typing import Any

from .._decomposition.results import PCAResult
from .._errors import check_integer, import_extra

Axes = Any

_SHARE_OF_A_LINE = 0.75


def axes_or_new(ax: Axes | None) -> Axes:
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def as_text(label: Any) -> str:
    """A label that Matplotlib will not read as a formula."""
    return str(label).replace("$", r"\$")


def shorten_ticks(ax: Axes) -> None:
    """Matplotlib spaces the ticks for labels of three or four digits, so longer ones share a power of ten."""
    ax.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)


def fitting_font_size(ax: Axes, room: float) -> float:
    """Return the usual size of a tick's label, or a smaller one that fits so many pixels."""
    usual = ax.yaxis.get_major_ticks()[0].label1.get_fontsize()
    return min(usual, _SHARE_OF_A_LINE * room * 72 / ax.figure.dpi)


def check_fit(fit: PCAResult, *components: int) -> None:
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

"""The quality of the samples."""

import numpy as np

from hdlss_backends import to_host

from .._inference.diagnosis import Diagnosis
from ._legend import add_legend
from ._names import name_points
from ._shared import Axes, axes_or_new

_LOWEST_LEVEL = 0.01
_WIDEST_LINEAR = 8  # the largest level over the smallest


def diagnosis(result: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Each sample's noise level, with outliers and duplicates named, and gaps as the points' colour.

    Args:
        result: Of `diagnose`.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> ax = hdlss.plot.diagnosis(hdlss.diagnose(X))

    References:
        The manual, under "Plots".
    """
    if not isinstance(result, Diagnosis):
        raise TypeError(f"Pass the result of hdlss.diagnose, not a {type(result).__name__}.")
    result._require_one("Plot")
    levels = np.maximum(to_host(result.noise_level), _LOWEST_LEVEL)
    shares = to_host(result.missing_share)
    ax = axes_or_new(ax)
    rows = np.arange(len(levels))
    points = ax.scatter(rows, levels, s=16, c=100 * shares if shares.any() else "0.45")
    if shares.any():
        ax.figure.colorbar(points, ax=ax, label="Missing (%)")
    flagged = [
        ("outlier", "o", "C3", rows[to_host(result.outlier)]),
        ("duplicate", "s", "C0", np.unique(result.duplicates)),
    ]
    named: list[int] = []
    for label, marker, colour, some in flagged:
        if len(some):
            ax.scatter(
                some, levels[some], s=70, marker=marker, facecolors="none", edgecolors=colour, label=label
            )
        named += some[np.argsort(-levels[some])][:10].tolist() if len(some) else []
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="Sample", ylabel="Noise variance over the median")
    if levels.max() > _WIDEST_LINEAR * levels.min():
        ax.set_yscale("log")
        ax.locator_params(axis="y", subs=(1, 2, 5) if levels.max() < 100 * levels.min() else (1,))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    if named:
        add_legend(ax, *ax.get_legend_handles_labels())
    named = list(dict.fromkeys(named))
    names = result.sample_names or range(len(rows))
    name_points(ax, [names[row] for row in named], np.c_[rows, levels][named])
    return ax

"""The features of one component."""

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._errors import check_integer
from .._names.names import Labels
from .._sources.genotypes.places import Places
from ._shared import Axes, as_text, axes_or_new, check_fit, fitting_font_size, shorten_ticks

_LETTERS_PER_INCH = 11  # in the labels' font


def _along_chromosomes(values: np.ndarray, places: Places, component: int, ax: Axes) -> Axes:
    start = 0
    ticks = {}
    for index, (name, columns, positions) in enumerate(places.by_chromosome()):
        along = start + positions - positions[0]
        ax.scatter(along, values[columns], s=3, color=("C0", "0.6")[index % 2], linewidths=0, rasterized=True)
        ticks[as_text(name)] = (start + along[-1]) / 2
        start = along[-1] + 1
    # A label is left out if it would touch the last one.
    n_letters = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    shown: dict[str, float] = {}
    free_from = -np.inf
    for name, place in ticks.items():
        half_width = start * (len(name) + 1) / n_letters / 2
        if place - half_width >= free_from:
            shown[name] = place
            free_from = place + half_width
    ax.set_xticks(list(shown.values()), list(shown), fontsize="small")
    ax.set(xlabel="Chromosome", ylabel=f"Loading on component {component}")
    return ax


def _as_numbers(names: Labels | None) -> np.ndarray | None:
    """Return the features' names as numbers, if they are points on one axis, as wavelengths are."""
    # Positions among the columns of counts are integers, and names are text.
    if names is None or len(names) < 3 or not isinstance(names[0], str):
        return None
    try:
        numbers = np.array([float(name) for name in names])
    except ValueError:
        return None
    if not np.isfinite(numbers).all():
        return None
    # Numeric IDs of genes are whole, and leave gaps of every size. Rounding moves a grid's steps by at most
    # 1.
    steps = np.diff(np.sort(numbers))
    is_grid = np.mean(np.abs(steps - np.median(steps)) <= 1) > 0.9
    return numbers if (numbers % 1).any() or is_grid else None


def _as_curve(values: np.ndarray, numbers: np.ndarray, component: int, ax: Axes) -> Axes:
    order = np.argsort(numbers)
    ax.plot(numbers[order], values[order], linewidth=1)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Feature", ylabel=f"Loading on component {component}")
    return ax


def loadings(fit: PCAResult, component: int = 0, count: int = 20, *, ax: Axes | None = None) -> Axes:
    """The largest loadings of one component, with their names.

    They are `fit.loadings`: the entries of the component, times the root of its eigenvalue.

    Genotypes get all their loadings along the chromosomes. Features that are named by numbers, as wavelengths
    are, get a curve.

    Args:
        fit: Any decomposition.
        component: Counted from 0.
        count: The most features to show.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> ax = hdlss.plot.loadings(hdlss.automatic_sparse_pca(X), component=1)

    References:
        The manual, under "Plots".
    """
    check_fit(fit, component)
    values = to_host(fit.loadings[component, :])
    if fit.places is not None:
        return _along_chromosomes(values, fit.places, component, axes_or_new(ax))
    numbers = _as_numbers(fit.feature_names)
    if numbers is not None:
        return _as_curve(values, numbers, component, axes_or_new(ax))

    shown = np.argsort(-np.abs(values), kind="stable")[
        : min(check_integer("count", count, 1), np.count_nonzero(values))
    ]
    ax = axes_or_new(ax)
    shorten_ticks(ax)
    ax.barh(np.arange(len(shown)), values[shown], color=np.where(values[shown] > 0, "C0", "C1"))
    names = [as_text(fit.feature_names[i] if fit.feature_names else i) for i in shown]
    font_size = fitting_font_size(ax, ax.bbox.height / max(len(shown), 1))
    ax.set_yticks(np.arange(len(shown)), names, fontsize=font_size)
    ax.set(xlabel=f"Loading on component {component}", ylim=(len(shown) - 0.4, -0.6))
    ax.axvline(0, color="black", linewidth=0.8)
    return ax

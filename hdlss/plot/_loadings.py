"""The features of one component."""

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._errors import check_integer
from .._sources.genotypes.places import Places
from ._shared import Axes, as_text, axes_or_new, check_fit


def _along_chromosomes(values: np.ndarray, places: Places, component: int, ax: Axes) -> Axes:
    start = 0
    ticks = {}
    for index, (name, columns, positions) in enumerate(places.by_chromosome()):
        along = start + positions - positions[0]
        ax.scatter(along, values[columns], s=3, color=("C0", "0.6")[index % 2], linewidths=0, rasterized=True)
        ticks[as_text(name)] = (start + along[-1]) / 2
        start = along[-1] + 1
    ax.set_xticks(list(ticks.values()), list(ticks), fontsize="small")
    ax.set(xlabel="Chromosome", ylabel=f"Loading on component {component}")
    return ax


def loadings(fit: PCAResult, component: int = 0, count: int = 20, *, ax: Axes | None = None) -> Axes:
    """The largest loadings of one component, with their names; for genotypes, all along the chromosomes.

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
    shown = np.argsort(-np.abs(values), kind="stable")[
        : min(check_integer("count", count, 1), np.count_nonzero(values))
    ]
    ax = axes_or_new(ax)
    ax.barh(np.arange(len(shown)), values[shown], color=np.where(values[shown] > 0, "C0", "C1"))
    ax.set_yticks(
        np.arange(len(shown)), [as_text(fit.feature_names[i] if fit.feature_names else i) for i in shown]
    )
    ax.set(xlabel=f"Loading on component {component}", ylim=(len(shown) - 0.4, -0.6))
    ax.axvline(0, color="black", linewidth=0.8)
    return ax

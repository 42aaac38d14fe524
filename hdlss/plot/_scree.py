"""Eigenvalues beside the noise."""

from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._decomposition.results import PCAResult
from .._errors import quietly
from .._linalg import spikes
from .._matrix import Needs, opened, read_for_eigenpairs, spectral_space
from .._matrix.fitted import with_layer_of
from .._matrix.prepared import Prepared
from ._legend import add_legend
from ._shared import Axes, as_text, axes_or_new, check_fit

_PCA_DIRECTIONS = ("pca", "noise_reduced_pca", "bias_adjusted_pca")
_NOISE_REDUCED = ("automatic_sparse_pca", "empirical_bayes_pca")
_FEWEST_SHOWN, _NOISE_SHOWN = 10, 5
_LOWEST_VISIBLE = 0.02  # of the largest bar, on a linear axis


def _before_noise_reduction(reduced: np.ndarray, total: float, degrees: int) -> np.ndarray:
    values = np.zeros(len(reduced))
    for index, value in enumerate(reduced):
        later = degrees - 1 - index
        values[index] = (later * value + total - values.sum()) / (later + 1)
    return values


def _from_fit(fit: PCAResult, total: float) -> tuple[np.ndarray | None, float | None]:
    """The sample eigenvalues, if the fit holds them, and the edge of white noise with the other variance."""
    n_samples = fit.scores.shape[0] if fit.weights is None else np.count_nonzero(to_host(fit.weights))
    degrees = int(n_samples) - int(fit.center) - (fit.design.rank if fit.design else 0)
    own = to_host(fit.eigenvalues)
    explained = total * to_host(fit.explained_variance_ratio)
    values = None
    if fit.method in _NOISE_REDUCED:
        values = _before_noise_reduction(own, total, degrees)
    elif fit.method in (*_PCA_DIRECTIONS, "thresholded_pca"):
        values = explained if fit.method in _PCA_DIRECTIONS[1:] else own
    fewer, more = (size - fit.n_components for size in sorted((degrees, fit.components.shape[1])))
    if fewer < 2:
        return values, None
    rest = total - np.sum(explained if values is None else values)
    return values, float(rest / fewer * spikes.noise_edge(fewer, np.array(float(more))))


def _from_data(fit: PCAResult, data: Any, total: float) -> tuple[np.ndarray, float | None]:
    """The sample eigenvalues, and the edge of the noise that the Tracy-Widom count fits."""
    given = with_layer_of(fit, data, {})
    if not isinstance(data, Prepared):
        given = {**given, "missing": fit.missing, "missing_value": fit.missing_value}
    with quietly(), opened(data, given, Needs(about_zero=not fit.center)) as matrix:
        space = spectral_space(read_for_eigenpairs(matrix))
        values = to_host(space.eigenvalues() * space.unit**2).astype(float)
    if values.ndim != 1 or abs(values.sum() / total - 1) > 0.01:
        raise ValueError(
            f"data has a total variance of {values.sum():.4g}, but the fit has {total:.4g}. Pass the "
            "training data with the fit's options, as hdlss.prepare(X, standardize=..., covariates=...)."
        )
    values = values[values > 0]
    count = int(spikes.tracy_widom_count(values / total))
    noise = values[count:]
    shown = max(_FEWEST_SHOWN, fit.n_components, count + _NOISE_SHOWN)
    if len(noise) < 2 or noise.var() == 0:
        return values[:shown], None
    effective_features = (len(noise) + 2) * noise.mean() ** 2 / noise.var()
    return values[:shown], float(noise.mean() * spikes.noise_edge(len(noise), np.array(effective_features)))


def scree(fit: PCAResult, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """The method's eigenvalues, beside the sample's and the edge that noise passes in 1 % of samples.

    Where the components are not those of `pca`, diamonds show the variance that their scores explain. Where
    the edge is far below the first eigenvalue, as in spectra, the axis is logarithmic.

    Args:
        fit: Any decomposition.
        data: The training data; as `prepare` gives it, if the fit had options. With it the plot goes on into
            the noise, and the edge is that of the Tracy-Widom count. Without it the edge is that of white
            noise, which is too low for most real data, and a method whose result does not hold the sample
            eigenvalues, such as Ma's, shows none.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> ax = hdlss.plot.scree(hdlss.automatic_sparse_pca(X), X)

    References:
        Patterson, Price and Reich (2006), PLoS Genetics 2, doi:10.1371/journal.pgen.0020190.
    """
    check_fit(fit)
    own = to_host(fit.eigenvalues)
    places = np.arange(fit.n_components)
    total = float(own[0] / to_host(fit.contribution_ratio)[0])
    values, edge = _from_fit(fit, total) if data is None else _from_data(fit, data, total)
    ax = axes_or_new(ax)
    if values is not None:
        ax.bar(np.arange(len(values)) - 0.2, values, 0.4, color="0.7", label="sample eigenvalue")
    ax.bar(places + 0.2, own, 0.4, color="C0", label=as_text(fit.method))
    if fit.method not in _PCA_DIRECTIONS:
        explained = total * to_host(fit.explained_variance_ratio)
        ax.plot(places + 0.2, explained, "kD", markersize=4, label="explained by its scores")
    if edge is not None:
        label = "edge of white noise" if data is None else "noise edge"
        ax.axhline(edge, color="C3", linestyle="--", linewidth=1, label=label)
        if 0 < edge < _LOWEST_VISIBLE * own.max():
            ax.set_yscale("log")
    ax.set(xlabel="Component", ylabel="Variance")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    shares = ax.secondary_yaxis(
        "right", functions=(lambda value: 100 * value / total, lambda share: share * total / 100)
    )
    shares.set_ylabel("Share of the total variance (%)")
    add_legend(ax, *ax.get_legend_handles_labels())
    return ax

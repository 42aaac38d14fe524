"""Eigenvalues beside the noise."""

import numpy as np

from hdlss_backends import to_host

from .._decomposition.result import PCAResult
from ._shared import Axes, as_text, axes_or_new, check_fit


def scree(fit: PCAResult, *, ax: Axes | None = None) -> Axes:
    """The method's eigenvalues, beside the raw sample variance along each component.

    For `noise_reduced_pca` and `bias_adjusted_pca`, the raw values are the eigenvalues of `pca`.
    """
    check_fit(fit)
    lengths = np.linalg.norm(to_host(fit.components), axis=1)
    raw = np.var(to_host(fit.scores) / lengths, axis=0, ddof=1, dtype=float)
    ax, places = axes_or_new(ax), np.arange(fit.n_components)
    ax.bar(places - 0.2, raw, 0.4, color="0.7", label="raw: sample variance")
    ax.bar(places + 0.2, to_host(fit.eigenvalues), 0.4, label=f"corrected: {as_text(fit.method)}")
    ax.set(xlabel="Component", ylabel="Eigenvalue", xticks=places[:: 1 + fit.n_components // 20])
    ax.legend()
    return ax

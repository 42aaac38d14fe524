"""The results of tests."""

from hdlss_backends import to_host

from .._inference.permutation import MeanTestResult
from ._shared import Axes, axes_or_new


def null_distribution(result: MeanTestResult, *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """A histogram of a permutation test's null distribution, with the observed statistic marked."""
    if getattr(result, "null_distribution", None) is None:
        raise ValueError("This result has no null distribution; run a test with method='permutation'.")
    null = to_host(result.null_distribution).astype(float)
    if null.ndim != 1:
        raise ValueError(f"Plot one test at a time, not a batch of shape {null.shape[:-1]}.")
    ax = axes_or_new(ax)
    ax.hist(null, bins, color="0.7", label=f"{len(null):,} relabellings")
    ax.axvline(
        float(to_host(result.statistic)),
        color="C3",
        label=f"observed, p = {float(to_host(result.pvalue)):.2g}",
    )
    ax.set(xlabel="Statistic", ylabel="Count")
    ax.legend()
    return ax

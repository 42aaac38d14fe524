"""Library sizes by trimmed means of log ratios (Robinson and Oshlack 2010)."""

from collections.abc import Iterator

import numpy as np

from hdlss_backends import spans, to_host

from ..._progress import stage
from ..storage import Storage
from ..wrappers import Renamed, SomeRows
from .source import LogCounts, Normalization

_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05  # of each tail; edgeR's
_ENTRIES_AT_ONCE = 2**24  # ranks need whole samples, so some are held at a time


def _samples_of(storage: Storage, columns: np.ndarray) -> Iterator[np.ndarray]:
    n_samples = storage.shape[0]
    order = np.unique(columns, return_inverse=True)
    with stage("Library sizes") as report:
        for span in spans(n_samples, max(1, _ENTRIES_AT_ONCE // len(columns))):
            some = (
                storage if span.stop - span.start == n_samples else SomeRows(storage, range(n_samples)[span])
            )
            yield from to_host(some.values(order[0])).astype(float)[:, order[1]]
            report((span.stop - span.start) / n_samples)


def _log_factor(counts: np.ndarray, reference: np.ndarray) -> float:
    from scipy.stats import rankdata

    both = (counts > 0) & (reference > 0)
    ours = counts[both] / counts.sum()
    theirs = reference[both] / reference.sum()
    ratios = np.log2(ours / theirs)
    kept = np.ones(len(ours), bool)
    for values, trim in ((ratios, _RATIO_TRIM), (np.log2(ours) + np.log2(theirs), _ABUNDANCE_TRIM)):
        ranks = rankdata(values)
        cut = np.floor(trim * len(values))
        kept &= (ranks >= cut + 1) & (ranks <= len(values) - cut)
    if not kept.any() or np.abs(ratios).max() < 1e-6:
        return 0.0
    variances = (1 - ours) / counts[both] + (1 - theirs) / reference[both]
    return float(np.average(ratios[kept], weights=1 / variances[kept]))


def totals_and_factors(storage: Storage, columns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    found = np.array([(row.sum(), _log_factor(row, reference)) for row in _samples_of(storage, columns)]).T
    empty = np.flatnonzero(found[0] == 0)
    if empty.size:
        raise ValueError(
            f"counts has no reads of the features in use for {storage.describe_rows(empty.tolist())}. Remove "
            "those samples, or pass counts.T if its rows are features."
        )
    return found


def reference_sample(storage: Storage, columns: np.ndarray) -> np.ndarray:
    """The sample whose upper quartile is nearest the mean one; for very sparse counts, the richest."""
    quartiles, richness = np.array(
        [
            (np.quantile(row, 0.75) / (row.sum() or 1), np.sqrt(row).sum())
            for row in _samples_of(storage, columns)
        ]
    ).T
    row = np.argmin(np.abs(quartiles - quartiles.mean())) if np.median(quartiles) > 0 else np.argmax(richness)
    return next(_samples_of(SomeRows(storage, [int(row)]), columns))


def on_scale_of(
    storage: Storage, normalization: Normalization | None, column_of_each: np.ndarray | None
) -> Storage:
    """New counts, sized against the reference of a fit. `column_of_each` is negative for what they lack."""
    wrappers: list[Renamed] = []
    while isinstance(storage, Renamed):
        wrappers = [storage, *wrappers]
        storage = storage.source
    if normalization is not None and isinstance(storage, LogCounts):
        reference = np.array(normalization.reference)
        columns = np.arange(len(reference)) if column_of_each is None else column_of_each
        totals, factors = totals_and_factors(storage.source, columns[columns >= 0], reference[columns >= 0])
        totals *= reference.sum() / reference[columns >= 0].sum()
        storage = LogCounts(
            storage.source, totals * 2 ** (factors - normalization.mean_log_factor), normalization
        )
    return Renamed(storage, wrappers[-1].samples, wrappers[-1].features) if wrappers else storage

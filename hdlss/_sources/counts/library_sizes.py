"""Library sizes by trimmed means of log ratios (Robinson and Oshlack 2010)."""

from collections.abc import Iterator

import numpy as np

from hdlss_backends import spans, to_host

from ..._progress import stage
from ..storage import Storage
from ..wrappers import Renamed, SomeRows, Wrapper
from .source import LogCounts, Normalization

_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05  # of each tail; edgeR's
_ENTRIES_AT_ONCE = 2**24  # ranks need whole samples, so some are held at a time
_SAMPLED_COLUMNS = 512
_LARGEST_LOGARITHM = 64  # No logarithm of a count per million comes near this.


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


def _require_logarithms(storage: Storage) -> None:
    """A fit of counts also takes their logarithms, as `counts[rows]` gives them, but never raw counts."""
    if not storage.backend.readable(storage.like):
        return
    columns = np.arange(0, storage.shape[-1], 1 + storage.shape[-1] // _SAMPLED_COLUMNS)
    values = storage.values(columns)
    some = to_host(values) if storage.backend.readable(values) else np.empty(0)
    some = some[np.isfinite(some)]
    if some.size and (some.max() > _LARGEST_LOGARITHM or not (some % 1).any()):
        raise ValueError(
            "The fit was made from hdlss.from_counts, and X looks like raw counts, which it would score as "
            "logarithms. Pass hdlss.from_counts(X)."
        )


def _new_sizes(new: LogCounts, normalization: Normalization, column_of_each: np.ndarray | None) -> np.ndarray:
    """Return the library sizes of new counts, against the reference sample of a fit."""
    if new.normalization.has_given_sizes:
        return new.sizes
    if normalization.has_given_sizes:
        raise ValueError("The fit's counts had given library_sizes, so the new counts need theirs too.")
    reference = np.array(normalization.reference)
    columns = np.arange(len(reference)) if column_of_each is None else column_of_each
    is_there = columns >= 0
    totals, factors = totals_and_factors(new.source, columns[is_there], reference[is_there])
    # The reads of absent features are taken to be in the same proportion as the reference's.
    totals *= reference.sum() / reference[is_there].sum()
    return totals * 2 ** (factors - normalization.mean_log_factor)


def on_scale_of(storage: Storage, normalization: Normalization, column_of_each: np.ndarray | None) -> Storage:
    """Return new samples on the scale of a fit of counts. `column_of_each` is negative for what they lack."""
    new = storage
    while isinstance(new, Wrapper) and not isinstance(new, LogCounts):
        new = new.source
    if not isinstance(new, LogCounts):
        _require_logarithms(storage)
        return storage
    if normalization.n_columns not in (None, new.shape[-1]):
        raise ValueError(
            f"The new counts have {new.shape[-1]:,} columns, and those of the fit had "
            f"{normalization.n_columns:,}. Without names they must have the same ones."
        )
    scaled = LogCounts(new.source, _new_sizes(new, normalization, column_of_each), normalization, new.depths)
    return Renamed(scaled, storage.samples, storage.features)

"""Library sizes by trimmed means of log ratios (Robinson and Oshlack 2010), and the way in for counts."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task, backend_of, spans, to_host

from ..._errors import check_integer, check_number, warn
from ..._names.names import Names, listed, texts, texts_or_integers
from ..._progress import progress_bar, stage
from ...warnings import SummaryFeatureWarning
from ..mistakes import warn_of_mistakes
from ..request import Request
from ..storage import Storage
from ..table import open_source
from ..wrappers import Renamed, SomeRows
from .source import Counts, LogCounts, Normalization

_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05  # of each tail; edgeR's
_ENTRIES_AT_ONCE = 2**24  # ranks need whole samples, so some are held at a time
_USUAL_SAMPLES = 5
# Of HTSeq, STAR and featureCounts.
_SUMMARY = re.compile(
    r"__\w+|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+"
)


def _samples_of(storage: Storage, columns: np.ndarray) -> Iterator[np.ndarray]:
    n_samples, order = storage.shape[0], np.unique(columns, return_inverse=True)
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
    ours, theirs = counts[both] / counts.sum(), reference[both] / reference.sum()
    ratios = np.log2(ours / theirs)
    kept = np.ones(len(ours), bool)
    for values, trim in ((ratios, _RATIO_TRIM), (np.log2(ours) + np.log2(theirs), _ABUNDANCE_TRIM)):
        ranks, cut = rankdata(values), np.floor(trim * len(values))
        kept &= (ranks >= cut + 1) & (ranks <= len(values) - cut)
    if not kept.any() or np.abs(ratios).max() < 1e-6:
        return 0.0
    variances = (1 - ours) / counts[both] + (1 - theirs) / reference[both]
    return float(np.average(ratios[kept], weights=1 / variances[kept]))


def _totals_and_factors(storage: Storage, columns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    found = np.array([(row.sum(), _log_factor(row, reference)) for row in _samples_of(storage, columns)]).T
    if (empty := np.flatnonzero(found[0] == 0)).size:
        raise ValueError(
            f"counts has no reads of the features in use for {storage.describe_rows(empty.tolist())}. Remove "
            "those samples, or pass counts.T if its rows are features."
        )
    return found


def _reference(storage: Storage, columns: np.ndarray) -> np.ndarray:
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
        wrappers, storage = [storage, *wrappers], storage.source
    if normalization is not None and isinstance(storage, LogCounts):
        reference = np.array(normalization.reference)
        columns = np.arange(len(reference)) if column_of_each is None else column_of_each
        totals, factors = _totals_and_factors(storage.source, columns[columns >= 0], reference[columns >= 0])
        totals *= reference.sum() / reference[columns >= 0].sum()
        storage = LogCounts(
            storage.source, totals * 2 ** (factors - normalization.mean_log_factor), normalization
        )
    return Renamed(storage, wrappers[-1].samples, wrappers[-1].features) if wrappers else storage


def _survey(block: Array, *, least: float) -> Partial:
    xp = backend_of(block).xp
    wrong = xp.any(~xp.isfinite(block) | (block < 0), axis=0)
    return Partial({}, {"wrong": wrong, "seen": xp.count_nonzero((block >= least) & (block > 0), axis=0)})


def _named(storage: Storage, sample_names: Any, feature_names: Any) -> Storage:
    samples = (
        storage.samples if sample_names is None else storage.samples.renamed(texts_or_integers(sample_names))
    )
    features = storage.features if feature_names is None else Names(texts(feature_names))
    for names, length, noun in zip((samples, features), storage.shape, ("sample", "feature"), strict=True):
        if names.shown is not None and len(names.shown) != length:
            raise ValueError(f"{noun}_names has {len(names.shown)} names, but counts has {length} {noun}s.")
    return Renamed(storage, samples, features)


def from_counts(
    counts: Any,
    *,
    min_count: float = 10,
    min_samples: int | None = None,
    sample_names: Sequence[Any] | None = None,
    feature_names: Sequence[Any] | None = None,
    progress: bool = True,
) -> Counts:
    """Read counts as log2 counts per million, with edgeR's library sizes, to pass in place of `X`.

    The counts are not copied. A fit keeps their normalisation, so its `transform` puts new counts that come
    through `from_counts` on the same scale, however few they are.

    Args:
        counts: Samples in rows, dense or sparse, in any container. Estimated counts need not be whole.
        min_count: A feature is kept if it has this many reads in `min_samples` samples.
        min_samples: The default is five, or half the samples if that is fewer. Lower it to the size of the
            smallest group, if that is smaller.
        sample_names: One name for each sample. The default is the names that `counts` carries.
        feature_names: The same for the features, the rare ones too.
        progress: Whether long work shows a bar.

    Examples:
        >>> import hdlss
        >>> counts = hdlss.from_counts([[100, 50, 1, 250], [200, 100, 0, 500]])
        >>> print(counts.library_sizes, counts.dropped)
        [400. 800.] (2,)

    References:
        Robinson and Oshlack (2010), Genome Biology 11, doi:10.1186/gb-2010-11-3-r25.
    """
    if isinstance(counts, Counts):
        raise TypeError("These counts have been through from_counts already.")
    storage = open_source(counts, Request())
    if len(storage.shape) != 2 or not storage.backend.readable(storage.like):
        raise ValueError(
            f"counts must be one matrix with known values, not a stack or a trace: {storage.shape}."
        )
    storage, (n_samples, n_features) = _named(storage, sample_names, feature_names), storage.shape
    if summaries := [name for name in storage.samples.shown or () if _SUMMARY.fullmatch(str(name))]:
        raise ValueError(
            f"counts has {listed(summaries)} among its rows, which must be samples; pass counts.T."
        )
    warn_of_mistakes(storage)
    least = check_number("min_count", min_count, 0, ends="[)")
    usual = max(1, min(_USUAL_SAMPLES, n_samples // 2))
    enough = usual if min_samples is None else check_integer("min_samples", min_samples, 1)
    names = storage.features.shown or tuple(range(n_features))
    with progress_bar(progress), storage.backend.computing(storage.like, storage.shape):
        found = storage.sweep(Task(_survey, storage.dtype, {"least": least}), "Reading")
        if (wrong := np.flatnonzero(to_host(found["wrong"]))).size:
            column = to_host(storage.values(wrong[:1]))[:, 0]
            row = int(np.argmax(~np.isfinite(column) | (column < 0)))
            raise ValueError(
                f"counts must be finite and not negative, but has {column[row]:g} at "
                f"{storage.place(row, int(wrong[0]))}. Values on a log scale need no from_counts."
            )
        is_summary = np.array([isinstance(name, str) and bool(_SUMMARY.fullmatch(name)) for name in names])
        if is_summary.any():
            warn(
                SummaryFeatureWarning,
                f"{listed(list(compress(names, is_summary)))} sum up the reads that a counter "
                "did not assign, and are left out. Drop them first to avoid this warning.",
            )
        kept = (to_host(found["seen"]) >= enough) & ~is_summary
        if not kept.any():
            raise ValueError(
                f"No feature has {least:g} reads in {enough} samples. Lower min_count or min_samples, and "
                "check that these are counts."
            )
        reference = _reference(storage, np.flatnonzero(kept))
        totals, factors = _totals_and_factors(storage, np.flatnonzero(kept), reference)
    sizes = totals * 2 ** (factors - factors.mean())
    normalization = Normalization(tuple(reference.tolist()), float(factors.mean()), float(sizes.mean()))
    return Counts(counts, storage.samples, names, kept, sizes, normalization)

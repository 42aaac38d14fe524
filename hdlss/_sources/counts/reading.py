"""The way in for read counts: their checks, the filter of rare features, and `from_counts`."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task, backend_of, to_host

from ..._errors import check_integer, check_number, warn
from ..._names.names import Names, listed, texts, texts_or_integers
from ..._progress import progress_bar
from ..._types import NameList
from ...warnings import SummaryFeatureWarning
from ..mistakes import warn_of_mistakes
from ..request import Request
from ..storage import Storage
from ..table import open_source
from ..wrappers import Renamed
from .library_sizes import (
    reference_sample,
    totals_and_factors,
)
from .source import Counts, Normalization

_USUAL_SAMPLES = 5


# The summary lines of HTSeq, STAR and featureCounts.
_SUMMARY = re.compile(
    r"__\w+|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+"
)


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
    sample_names: NameList | None = None,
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
    summaries = [name for name in storage.samples.shown or () if _SUMMARY.fullmatch(str(name))]
    if summaries:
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
        wrong = np.flatnonzero(to_host(found["wrong"]))
        if wrong.size:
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
        reference = reference_sample(storage, np.flatnonzero(kept))
        totals, factors = totals_and_factors(storage, np.flatnonzero(kept), reference)
    sizes = totals * 2 ** (factors - factors.mean())
    normalization = Normalization(tuple(reference.tolist()), float(factors.mean()), float(sizes.mean()))
    return Counts(counts, storage.samples, names, kept, sizes, normalization)

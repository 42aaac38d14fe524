"""`from_counts`, which reads counts beside the samples' groups and library sizes."""

from typing import Any

import numpy as np

from .._errors import check_integer, check_number
from .._names.names import Names, listed, texts, texts_or_integers
from .._options import read_assumptions
from .._progress import progress_bar
from .._sources.counts.filters import expressed, expressed_in_a_group
from .._sources.counts.library_sizes import reference_sample, totals_and_factors
from .._sources.counts.source import Counts, Normalization
from .._sources.counts.survey import SUMMARY, survey
from .._sources.mistakes import check_for_mistakes
from .._sources.request import Request
from .._sources.storage import Storage
from .._sources.table import open_source
from .._sources.wrappers import Renamed
from .._types import Assume, Data, NameList, Sheet
from .columns import number_labels, refuse_gaps
from .lookup import Samples, as_table, choose, one_column, plain_columns


def _named(storage: Storage, sample_names: Any, feature_names: Any) -> Storage:
    samples = (
        storage.samples if sample_names is None else storage.samples.renamed(texts_or_integers(sample_names))
    )
    features = storage.features if feature_names is None else Names(texts(feature_names))
    for names, length, noun in zip((samples, features), storage.shape, ("sample", "feature"), strict=True):
        if names.shown is not None and len(names.shown) != length:
            raise ValueError(f"{noun}_names has {len(names.shown)} names, but counts has {length} {noun}s.")
    return Renamed(storage, samples, features)


def _opened(
    counts: Data, layer: str | None, sample_names: NameList | None, feature_names: NameList | None
) -> Storage:
    if isinstance(counts, Counts):
        raise TypeError("These counts have been through from_counts already.")
    storage = open_source(counts, Request(layer=layer))
    if len(storage.shape) != 2 or not storage.backend.readable(storage.like):
        raise ValueError(
            f"counts must be one matrix with known values, not a stack or a trace: {storage.shape}."
        )
    storage = _named(storage, sample_names, feature_names)
    summaries = [name for name in storage.samples.shown or () if SUMMARY.fullmatch(str(name))]
    if summaries:
        raise ValueError(
            f"counts has {listed(summaries)} among its rows, which must be samples; pass counts.T."
        )
    check_for_mistakes(storage, assume=("true_zeros",))
    return storage


def _read_groups(groups: Sheet, samples: Samples) -> list[tuple[int, ...]]:
    """Return each sample's combination of labels."""
    codes = []
    for column in plain_columns(choose(groups, samples, "groups"), "groups"):
        refuse_gaps(column.values, samples.names, "groups", "label")
        if not column.holds_labels and any(value % 1 for value in column.values):
            raise ValueError("groups must be labels, not a quantity. For a slope, pass min_samples instead.")
        codes.append(number_labels(column.values, "groups")[0].tolist())
    if not codes:
        raise ValueError("groups has no columns.")
    return list(zip(*codes, strict=True))


def _read_sizes(library_sizes: Sheet, samples: Samples) -> np.ndarray:
    given = one_column(library_sizes, samples, "library_sizes", entries="entries")
    if any(isinstance(size, (str, bool)) for size in given):
        raise TypeError("library_sizes must hold one positive number for each sample.")
    sizes = np.array(given, float)
    wrong = np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))
    if wrong.size:
        raise ValueError(
            f"library_sizes must be positive, but is not for {samples.names.describe(wrong.tolist())}."
        )
    return sizes


def from_counts(
    counts: Data,
    groups: Sheet = None,
    library_sizes: Sheet = None,
    *,
    min_count: float = 10,
    min_samples: int | None = None,
    sample_names: NameList | None = None,
    feature_names: NameList | None = None,
    sheet: Sheet = None,
    layer: str | None = None,
    assume: Assume = None,
    progress: bool = True,
) -> Counts:
    """Read counts as log2 counts per million, with edgeR's library sizes, to pass in place of `X`.

    The counts are not copied. A fit keeps their normalisation, so its `transform` puts new counts that come
    through `from_counts` on the same scale, however few they are.

    Args:
        counts: Samples in rows, dense or sparse, in any container. Estimated counts need not be whole.
        groups: The samples' labels, or several columns of them. The features that are kept are then those of
            edgeR's `filterByExpr`: all that the smallest group could express.
        library_sizes: One positive number for each sample, to use in place of the TMM library sizes.
        min_count: A feature is kept if it has this many reads in `min_samples` samples. With `groups`, that
            is for a library of the median size, and the feature needs 15 in all.
        min_samples: The default follows the smallest group. Without `groups` it is five, or half the samples
            if that is fewer; and two are enough if both have five times `min_count`.
        sample_names: One name for each sample. The default is the names that `counts` carries.
        feature_names: The same for the features, the rare ones too.
        sheet: A table of the samples, in which `groups` and `library_sizes` may name columns. The default is
            an AnnData's `obs`. The result keeps it, so that later calls can name its columns too.
        layer: Which of an AnnData's `layers` holds the counts.
        assume: `"counts"`, for values that are counts although they do not look it.
        progress: Whether long work shows a bar.

    Examples:
        >>> import hdlss
        >>> counts = hdlss.from_counts([[100, 50, 1, 250], [200, 100, 0, 500]])
        >>> print(counts.library_sizes, counts.dropped)
        [400. 800.] (2,)

    References:
        Robinson and Oshlack (2010), Genome Biology 11, doi:10.1186/gb-2010-11-3-r25.
    """
    min_count = check_number("min_count", min_count, 0, ends="[)")
    if min_samples is not None:
        min_samples = check_integer("min_samples", min_samples, 1)
    storage = _opened(counts, layer, sample_names, feature_names)
    names = storage.features.shown or tuple(range(storage.shape[1]))
    samples = Samples(storage.samples, storage.shape[0], storage.sheet if sheet is None else as_table(sheet))
    cells = None if groups is None else _read_groups(groups, samples)
    sizes = None if library_sizes is None else _read_sizes(library_sizes, samples)

    with progress_bar(progress), storage.backend.computing(storage.like, storage.shape):
        found = survey(storage, names, "counts" in read_assumptions(assume))
        if cells is None:
            kept = expressed(storage, min_count, min_samples)
        else:
            depths = found.depths if sizes is None else sizes
            kept = expressed_in_a_group(storage, min_count, min_samples, cells, depths, found.totals)
        kept = kept & ~found.is_summary
        if not kept.any():
            raise ValueError(
                f"No feature has {min_count:g} reads in enough samples. Lower min_count or min_samples, and "
                "check that these are counts."
            )

        reference = reference_sample(storage, np.flatnonzero(kept))
        mean_factor = 0.0
        if sizes is None:
            totals, factors = totals_and_factors(storage, np.flatnonzero(kept), reference)
            mean_factor = float(factors.mean())
            sizes = totals * 2 ** (factors - mean_factor)
    normalization = Normalization(
        tuple(reference.tolist()),
        mean_factor,
        float(sizes.mean()),
        has_given_sizes=library_sizes is not None,
        n_columns=None if storage.features.shown else storage.shape[1],
    )
    return Counts(
        counts, storage.samples, names, kept, sizes, normalization, found.depths, samples.sheet, layer
    )

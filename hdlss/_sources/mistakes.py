"""Inputs that can be analysed, but are probably not what was meant."""

import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from hdlss_backends import to_host

from .._errors import guessed, warn
from ..warnings import (
    RawCountsWarning,
    RowCounterWarning,
    TransposedWarning,
)
from .storage import Storage

Raw = Literal["counts", "intensities"]

_FEWEST_COUNTED_ROWS, _MOST_COUNTED_ROWS = 8, 10**7
_FEWEST_MEASURED, _MOST_ZEROS = 50, 0.8  # with more zeros, the data is sparse by nature
_GAP_IN_SPREADS = 2.5  # log intensities lie 5 to 10 spreads above zero, and log counts under 2
_MANY_READS = 30
_CORNER = 6  # rows and columns
TYPICAL_INTENSITY = (
    1e5  # A typical gene has far fewer reads than this, and a typical protein far more signal.
)
_COUNTER = re.compile(
    r"Unnamed: \d+|index|level_0|__index_level_\d+__|row_?(nr|num|number|id)|id|", re.IGNORECASE
)
_SAMPLE = re.compile(
    r"(sample|subject|patient|donor|mouse|cell|ctrl|control|case|treated|tumou?r|normal|rep|wt|ko|s)[\W_]*\d.*"
    r"|(GSM|SRR|ERR|NA|HG)\d{4,}.*|(TCGA|GTEX)-.*|.*\.(cel|bam)",
    re.IGNORECASE,
)
_FEATURE = re.compile(
    r"(gene|probe|snp|feature|g|rs|cg|ENS[A-Z]*[GT]|ILMN|NM)[\W_]*\d+(\.\d+)?|.*_at", re.IGNORECASE
)
_COMMON_GENES = {"ACTB", "GAPDH", "TP53", "Actb", "Gapdh", "Trp53"}


def check_for_mistakes(storage: Storage, assume: tuple[str, ...]) -> Raw | None:
    """Refuse or name what no method should take. Return what kind of raw values the data holds, if any."""
    if not storage.backend.readable(storage.like):
        return None
    _warn_of_counters(storage)
    if storage.shape[-2] > 2 * storage.shape[-1]:
        _warn_if_transposed(storage)
    some = storage.scattered_entries() if storage.may_hold_codes or storage.is_on_host else None
    if some is None or (some < 0).any():
        return None
    check_zeros(storage, some, assume)
    return _kind_of_raw(some[np.isfinite(some)].astype(float))


def _warn_of_counters(storage: Storage) -> None:
    n_samples, n_features = storage.shape[-2:]
    if n_samples > _MOST_COUNTED_ROWS:
        return
    names = storage.features.own()
    # Saving and joining tables puts such a column at one end.
    ends = sorted({*range(min(3, n_features)), *range(max(0, n_features - 3), n_features)})
    glimpsed = storage.glimpse(ends)
    if glimpsed is None:
        return
    for place in np.flatnonzero(
        np.isfinite(glimpsed[-1]) & (glimpsed[-1] == np.round(glimpsed[-1].astype(float)))
    ):
        column = ends[place]
        values = glimpsed[:, place].astype(float)
        if not np.isfinite(values).all():
            continue
        named = names is not None and _COUNTER.fullmatch(str(names[column]))
        counts = n_samples >= _FEWEST_COUNTED_ROWS and np.array_equal(
            np.sort(values) - (values.min() == 1), np.arange(n_samples)
        )
        if counts or (named and np.array_equal(values, np.round(values)) and len(set(values)) == n_samples):
            warn(
                RowCounterWarning,
                f"Feature {storage.features.describe([column], 'in column')} looks like the rows' numbers, "
                "and is analysed as data. Drop it, or read the file with index_col=0.",
            )


def _holds_distances(storage: Storage) -> bool:
    """Return whether the leading corner is symmetric, with zeros on its diagonal."""
    if storage.shape[-2] != storage.shape[-1] or storage.shape[-1] < _CORNER:
        return False
    corner = to_host(storage.values(np.arange(_CORNER)))[..., :_CORNER, :]
    return not np.linalg.diagonal(corner).any() and np.allclose(corner, corner.mT)


def check_zeros(storage: Storage, some: np.ndarray | None, assume: tuple[str, ...]) -> None:
    """Zeros that lie far below all the other values stand for "not detected" among log intensities."""
    if some is None or "true_zeros" in assume or some.dtype.kind != "f" or some.all() or (some < 0).any():
        return
    if _holds_distances(storage):
        raise guessed(
            "X looks like a matrix of distances, whose rows would be analysed as samples with features. Pass "
            "the data that it came from, or its principal coordinates.",
            "true_zeros",
        )
    measured = (some > 0) & np.isfinite(some)
    values = some[measured].astype(float)
    share = np.mean(some == 0)
    if len(values) < _FEWEST_MEASURED or share > _MOST_ZEROS or not (values % 1).any():
        return
    # Counts, however they are transformed, tie at each sample's least value.
    least = np.where(measured, some, np.inf).min(axis=-1, keepdims=True)
    ties = np.sum(some == least) - least.size
    if ties < 0.02 * len(values) and np.quantile(values, 0.01) > _GAP_IN_SPREADS * values.std():
        raise guessed(
            f"About {share:.1%} of X is 0, far below its other values, which lie near "
            f"{np.median(values):.3g}. Analysed as values, the zeros would outweigh the rest. If they mean "
            "'not detected', pass missing_value=0 and missing='pairwise'.",
            "true_zeros",
        )


def _kind_of_raw(some: np.ndarray) -> Raw | None:
    """Counts and intensities have a long upper tail, which genotypes, pixels and ratings lack."""
    if not some.size or some.max() <= max(_MANY_READS, 4 * np.median(some)):
        return None
    if np.median(some[some > 0]) > TYPICAL_INTENSITY:
        return "intensities"
    return None if (some % 1).any() else "counts"


def tell_of_raw_values(raw: Raw, is_test: bool) -> None:
    if raw == "intensities":
        warn(
            RawCountsWarning,
            "X looks like raw intensities, whose noise grows with their size, so the largest drown the rest. "
            "Take their logarithms, with NaN for the zeros and missing='pairwise'.",
        )
        return
    cause = "X looks like raw read counts, in which the samples' depths pass for"
    if is_test:
        raise guessed(f"{cause} effects. Pass hdlss.from_counts(X).", "not_counts")
    warn(RawCountsWarning, f"{cause} structure. Pass hdlss.from_counts(X), or assume='not_counts'.")


def _share(pattern: re.Pattern[str], names: Sequence[Any]) -> float:
    some = [names[place] for place in range(0, len(names), 1 + len(names) // 50)]
    return sum(bool(pattern.fullmatch(str(name))) for name in some) / max(1, len(some))


def _warn_if_transposed(storage: Storage) -> None:
    n_rows, n_columns = storage.shape[-2:]
    rows = storage.samples.shown or ()
    columns = storage.features.shown or ()
    if _share(_SAMPLE, rows) > 0.5:
        return
    by_columns = _share(_SAMPLE, columns) > 0.9 and (bool(rows) or len(str(columns[0])) > 3)
    if by_columns or _share(_FEATURE, rows) > 0.5 or not _COMMON_GENES.isdisjoint(rows):
        warn(
            TransposedWarning,
            f"X has {n_rows:,} rows and {n_columns:,} columns, and its names suggest features in the rows. "
            "Each row is analysed as a sample; pass X.T if the samples are the columns.",
        )

"""Inputs that can be analysed, but are probably not what was meant."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import warn
from ..warnings import (
    FeatureMapWarning,
    MissingCodeWarning,
    RawCountsWarning,
    RowCounterWarning,
    TransposedWarning,
)
from .storage import Storage

_FEWEST_COUNTED_ROWS, _MOST_COUNTED_ROWS = 8, 10**7
_FEWEST_MEASURED, _MOST_ZEROS = 50, 0.8  # with more zeros, the data is sparse by nature
_GAP_IN_SPREADS = 2.5  # log intensities lie 5 to 10 spreads above zero, and log counts under 2
_MANY_READS = 30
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


def warn_of_mistakes(storage: Storage) -> None:
    if storage.backend.readable(storage.like):
        _warn_of_counters(storage)
        warn_of_zeros(storage)
        if storage.shape[-2] > 2 * storage.shape[-1]:
            _warn_if_transposed(storage)
        _warn_of_feature_maps(storage.shape)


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


def warn_of_zeros(storage: Storage) -> None:
    """Zeros that lie far below all the other values stand for "not detected" among log intensities."""
    some = storage.scattered_entries() if storage.is_on_host else None
    if some is None or some.dtype.kind != "f" or some.all() or (some < 0).any():
        return
    measured = (some > 0) & np.isfinite(some)
    values = some[measured].astype(float)
    share = np.mean(some == 0)
    if len(values) < _FEWEST_MEASURED or share > _MOST_ZEROS or not (values % 1).any():
        return
    # Counts, however they are transformed, tie at each sample's least value.
    least = np.where(measured, some, np.inf).min(axis=-1, keepdims=True)
    ties = np.sum(some == least) - least.size
    if ties < 0.02 * len(values) and np.quantile(values, 0.01) > _GAP_IN_SPREADS * values.std():
        warn(
            MissingCodeWarning,
            f"About {share:.1%} of X is 0, far below its other values, which lie near "
            f"{np.median(values):.3g}. The zeros are analysed as values, and outweigh the rest. If they "
            "mean 'not detected', pass missing_value=0 and missing='pairwise'.",
        )


def warn_if_raw_counts(storage: Storage) -> None:
    """Counts and intensities have a long upper tail, which genotypes, pixels and ratings lack."""
    can_look = storage.backend.readable(storage.like) and (storage.is_on_host or storage.may_hold_codes)
    some = storage.scattered_entries() if can_look else None
    some = np.empty(0) if some is None else some[np.isfinite(some)].astype(float)
    if not some.size or some.min() < 0 or some.max() <= max(_MANY_READS, 4 * np.median(some)):
        return
    if np.median(some[some > 0]) > TYPICAL_INTENSITY:
        warn(
            RawCountsWarning,
            "X looks like raw intensities, whose noise grows with their size, so much power is lost. Test "
            "their "
            "logarithms, with NaN for the zeros and missing='pairwise'.",
        )
    elif not (some % 1).any():
        warn(
            RawCountsWarning,
            "X looks like raw read counts. Tested as they are, the samples' depths pass for effects, and "
            "much power is lost. Pass hdlss.from_counts(X).",
        )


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


def _warn_of_feature_maps(shape: tuple[int, ...]) -> None:
    if len(shape) < 3:
        return
    depth, height, width = shape[-3:]
    if len(shape) == 3:
        suspect = height == width and depth > max(height, 31)
    else:
        near_square = depth >= 16 and height <= 2 * width and width <= 2 * height
        channels_last = depth == height and shape[-4] >= 4
        suspect = height == width or near_square or channels_last
    if suspect:
        warn(
            FeatureMapWarning,
            f"X of shape {shape} is analysed as a stack of problems with {height} samples and {width} "
            "features each. If the first axis holds the samples, flatten the others: X.reshape(len(X), -1).",
        )

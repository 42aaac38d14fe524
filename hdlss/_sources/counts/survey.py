"""A first look at read counts: refuse what cannot be counts, and what probably is not."""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from hdlss_backends import Block, Coding, Partial, Task, backend_of, decoded, to_host

from ..._errors import guessed, warn
from ..._names.names import Labels, listed
from ...warnings import SummaryFeatureWarning
from ..mistakes import TYPICAL_INTENSITY
from ..storage import Storage
from ..wrappers import SomeRows

# The summary lines of HTSeq, STAR and featureCounts.
SUMMARY = re.compile(
    r"__\w+|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+"
)
_LARGEST_LOGARITHM = 40  # of an intensity, to the base 2
_FEWEST_FEATURES = 10  # Among fewer, one may be the sum of the others by chance.
_ROUNDING = 1e-4  # A spreadsheet's totals of estimated counts are rounded.


class Survey(NamedTuple):
    depths: np.ndarray  # (n,): each sample's reads, without the summaries
    totals: np.ndarray  # (d,): each feature's
    is_summary: np.ndarray  # (d,): which features sum up other reads


def _survey(stored: Block) -> Partial:
    block = decoded(stored)
    xp = backend_of(block).xp
    columns = {
        "wrong": xp.any(~xp.isfinite(block) | (block < 0), axis=0),
        "fractional": xp.any(block != xp.round(block), axis=0),
        "largest": xp.max(block, axis=0),
        "totals": xp.sum(block, axis=0),
    }
    return Partial({"depths": xp.sum(block, axis=1)}, columns)


def _refuse_wrong_values(storage: Storage, wrong: np.ndarray) -> None:
    if wrong.size:
        column = to_host(storage.values(wrong[:1]))[:, 0]
        row = int(np.argmax(~np.isfinite(column) | (column < 0)))
        raise ValueError(
            f"counts must be finite and not negative, but has {column[row]:g} at "
            f"{storage.place(row, int(wrong[0]))}. Values on a log scale need no from_counts."
        )


def _require_counts(found: dict[str, np.ndarray], depths: np.ndarray) -> None:
    largest = found["largest"]
    is_fractional = found["fractional"].any()
    if is_fractional and largest.max() < _LARGEST_LOGARITHM:
        cause = (
            f"logarithms: they are not whole, and the largest is {largest.max():.3g}. Pass those as they are"
        )
    elif len(largest) >= _FEWEST_FEATURES and np.median(found["totals"]) > TYPICAL_INTENSITY * len(depths):
        cause = "intensities, being far larger than counts. Take their logarithms, with NaN for zeros"
    elif is_fractional and len(depths) > 1 and np.allclose(depths, depths[0], rtol=_ROUNDING):
        cause = (
            f"counts scaled to one total, {depths[0]:,.0f}, which have lost the samples' depths. Pass the "
            "counts that they came from"
        )
    else:
        return
    raise guessed(f"from_counts takes read counts, but these values look like {cause}.", "counts")


def _refuse_total_sample(storage: Storage, depths: np.ndarray, totals: np.ndarray) -> None:
    row = int(np.argmax(depths))
    if len(depths) < 3 or len(totals) < _FEWEST_FEATURES or depths[row] < 0.4 * depths.sum():
        return
    if np.allclose(2 * to_host(SomeRows(storage, [row]).values())[0], totals, rtol=_ROUNDING):
        raise guessed(
            f"The sample {storage.describe_rows([row])} is the sum of all the others, as a spreadsheet's "
            "totals are. Drop it.",
            "counts",
        )


def survey(storage: Storage, names: Labels, is_assumed: bool) -> Survey:
    """Check the values in one pass, and find the features that are no genes."""
    task = Task(_survey, Coding(storage.backend.widest_float(storage.like)))
    found = {name: to_host(array) for name, array in storage.sweep(task, "Reading").items()}
    _refuse_wrong_values(storage, np.flatnonzero(found["wrong"]))
    totals = found["totals"].astype(float)

    is_summary = np.array([isinstance(name, str) and bool(SUMMARY.fullmatch(name)) for name in names])
    depths = all_reads = found["depths"].astype(float)
    if is_summary.any():
        depths = all_reads - to_host(storage.values(np.flatnonzero(is_summary))).sum(axis=1, dtype=float)

    # A row of totals is known by its values, whatever its name. It may include the summary lines or not.
    largest = int(np.argmax(np.where(is_summary, 0, totals)))
    if len(totals) >= _FEWEST_FEATURES and totals[largest] > 0.4 * depths.sum():
        values = to_host(storage.values(np.array([largest])))[:, 0].astype(float)
        if any(np.allclose(2 * values, reads, rtol=_ROUNDING) for reads in (depths, all_reads)):
            is_summary[largest] = True
            depths = depths - values
    if is_summary.any():
        warn(
            SummaryFeatureWarning,
            f"{listed(list(compress(names, is_summary)))} are totals, or reads that a counter did not "
            "assign, "
            "and are left out. Drop them first to avoid this warning.",
        )
    if not is_assumed:
        _require_counts(found, depths)
        _refuse_total_sample(storage, depths, totals)
    return Survey(depths, totals, is_summary)

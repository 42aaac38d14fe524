"""The kernels for genotypes at two bits a call: moments by counting bits, and products of the raw counts."""

from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Partial

from .._passes import kernels, scan
from .._sources.genotypes.packed import PACKED_FORMS, Packed
from .._types import Standardize


def _centred(block: Packed, mean: np.ndarray, factors: np.ndarray) -> np.ndarray:
    values = block.chosen(block.all_filled(mean[0]))
    values -= mean.T
    values *= factors.T
    return values.T


def _scan(
    block: Packed,
    *,
    standardize: Standardize,
    missing: str | None,
    gram: bool,
    squares: bool,
    design: np.ndarray | None = None,
    root: np.ndarray | None = None,
    **unused: Any,
) -> Partial | None:
    if (design is not None and len(design) > 1) or (root is not None and np.ptp(root)):
        return None
    none, one, two = block.tallies()
    calls = none + one + two
    n_people = block.shape[0]
    if not missing and calls.min() < n_people:
        return None  # the dense kernel finds the gap
    mean = (one + 2 * two) / np.maximum(calls, 1)
    sums = none * mean**2 + one * (1 - mean) ** 2 + two * (2 - mean) ** 2
    degrees = np.maximum(calls - 1, 1)
    totals = {}
    columns = {"mean": mean}
    if standardize:
        variances = mean * (1 - mean / 2) if standardize == "binomial" else sums / degrees
        columns["scale"] = np.where(variances > 0, np.sqrt(variances), np.inf)
    factors = 1 / columns.get("scale", np.ones_like(mean))
    if squares:
        columns["squares"] = sums * factors**2
    if missing:
        markers, rows = block.gaps()
        lacking = np.bincount(rows[calls[markers] > 0], minlength=n_people)
        columns["degrees"] = degrees
        totals["features"] = np.full((1, 1), np.count_nonzero(calls))
        totals["observed"] = totals["features"] - lacking[:, None]
    columns = {name: values[None].astype(block.dtype) for name, values in columns.items()}
    if standardize == "binomial":  # they are allele counts
        columns |= {"lowest": np.zeros(len(mean), block.dtype), "highest": np.full(len(mean), 2, block.dtype)}
    if gram:
        values = _centred(block, columns["mean"], factors[None].astype(block.dtype))
        totals["gram"] = NUMPY.row_products(values, values)
        if missing == "pairwise":
            observed = block.values((1, 0, 1, 1)).T
            totals["pairs"] = NUMPY.row_products(observed, observed)
    return Partial({name: total.astype(block.dtype, copy=False) for name, total in totals.items()}, columns)


def _combine_samples(block: Packed, *, weights: np.ndarray, mean: np.ndarray, **_: Any) -> Partial:
    product = (block.all_filled(mean[0]) @ block.spread(weights).T).T
    return Partial({}, {"product": kernels.without_rounding(product, weights, mean)})


def _project(
    block: Packed, *, directions: np.ndarray, mean: np.ndarray, missing: bool, **_: Any
) -> Partial | None:
    if not missing and len(block.gaps()[0]):
        return None  # New samples have had no first pass, so the dense kernel must find their gap.
    return Partial(
        {"product": block.chosen(directions @ block.all_filled(mean[0])) - directions @ mean.T}, {}
    )


def _gram_times(
    block: Packed, *, vectors: np.ndarray, factors: np.ndarray, mean: np.ndarray, **_: Any
) -> Partial:
    values = block.all_filled(mean[0])
    directions = (values @ block.spread(vectors).T - mean.T * vectors.sum(axis=1)).T * factors**2
    return Partial({"product": block.chosen(directions @ values) - directions @ mean.T}, {})


def _weighted_gram(block: Packed, *, factors: np.ndarray, mean: np.ndarray, **_: Any) -> Partial:
    values = _centred(block, mean, factors)
    return Partial({"gram": NUMPY.row_products(values, values)}, {})


PACKED_FORMS.update(
    {
        scan.scan: _scan,
        kernels.combine_samples: _combine_samples,
        kernels.project: _project,
        kernels.gram_times: _gram_times,
        kernels.weighted_gram: _weighted_gram,
    }
)

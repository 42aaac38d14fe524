"""The first pass for a large NumPy block under the plain model, in as few sweeps over it as will do.

The block loses its first row, but keeps the rest of its mean, which the Gram matrix loses afterwards in one
n x n step. A block with gaps is centred at once, so that zero can stand in them.
"""

import numpy as np

from hdlss_backends import NUMPY, Partial, spans

MOST_EXPLAINED = 0.95  # removing a regression afterwards cancels this share of the squares, and so 1.3 digits
_COUNTED_PAIRS = 128  # up to this many samples, counting bits beats a product of the masks
_ROWS_IN_CACHE = 4


def _words(seen: np.ndarray) -> np.ndarray:
    packed = np.packbits(seen, axis=1)
    return np.pad(packed, [(0, 0), (0, -packed.shape[1] % 8)]).view(np.uint64)


def _common_features(seen: np.ndarray, words: np.ndarray) -> np.ndarray:
    if len(seen) > _COUNTED_PAIRS:
        return NUMPY.row_products(*[seen.astype(np.float32)] * 2)
    counts = np.empty((len(seen), len(seen)), np.uint32)
    for rows in spans(len(seen), _ROWS_IN_CACHE):
        counts[rows, rows.start :] = np.bitwise_count(words[rows, None] & words[rows.start :]).sum(
            axis=-1, dtype=np.uint32
        )
        counts[rows.start :, rows] = counts[rows, rows.start :].T
    return counts


def quick_scan(
    block: np.ndarray, standardize: bool, missing: str | None, gram: bool, squares: bool, resolution: float
) -> Partial | None:
    """None if the values are so large or small that their squares need the careful kernel."""
    n_samples, width = block.shape
    dtype = block.dtype
    totals = {}
    columns = {}
    reference = block[0]
    counts = np.full(width, n_samples, dtype)
    if missing and (lacking := np.flatnonzero(reference != reference)).size:
        reference = reference.copy()
        reference[lacking] = np.nan_to_num(np.fmax.reduce(block[:, lacking]))
    shifted = np.subtract(block, reference, order="C")
    if missing:
        seen = shifted == shifted
        bits = shifted.view(f"i{dtype.itemsize}")
        bits *= seen  # unlike a product of the floats, this clears NaN
        counts = seen.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(n_samples)).astype(dtype)
        if not np.isfinite(reference).all():
            return None
    mean = np.ones(n_samples, dtype) @ shifted / np.maximum(counts, 1)
    degrees = np.maximum(counts - 1, 1)
    columns["mean"] = reference + mean
    if missing:
        shifted -= mean
        bits *= seen
        mean = np.zeros_like(mean)
        words = _words(seen)
        columns["degrees"] = degrees
        totals["features"] = np.full((1, 1), np.count_nonzero(counts), dtype)
        totals["observed"] = np.bitwise_count(words).sum(axis=1, keepdims=True).astype(dtype)
    if standardize or squares:
        raw = NUMPY.column_squares(shifted)[0]
        sums = raw - n_samples * mean * mean
        far = np.flatnonzero(sums < (1 - MOST_EXPLAINED) * raw)
        if far.size:  # the first sample is an outlier
            shifted[:, far] -= mean[far]
            sums[far] = NUMPY.column_squares(shifted[:, far])[0]
        rounding = n_samples * (resolution * reference) ** 2
        tiny = np.flatnonzero(raw < np.finfo(dtype).smallest_normal ** 0.5)
        if not np.isfinite(raw.max() + rounding.max()) or shifted[:, tiny].any():
            return None
        # Near the level of rounding, only the largest entry tells whether a feature varies.
        doubtful = np.flatnonzero(sums <= rounding)
        if standardize and sums[doubtful].any():
            return None
        sums[doubtful] = 0
    if standardize:
        columns["scale"] = np.sqrt(sums / degrees)
        columns["scale"][doubtful] = np.inf
        sums = degrees * (sums > 0)
        if gram:
            shifted *= 1 / columns["scale"]
    if squares:
        columns["squares"] = sums
    if gram:
        totals["gram"] = NUMPY.row_products(shifted, shifted)
        if not (standardize or squares) and n_samples * (mean @ mean) > MOST_EXPLAINED * np.trace(
            totals["gram"]
        ):
            return None
        if missing == "pairwise":
            totals["pairs"] = _common_features(seen, words).astype(dtype)
    return Partial(totals, {name: values[None] for name, values in columns.items()})

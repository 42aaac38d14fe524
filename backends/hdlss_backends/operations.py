"""The operations on a lazy block Y, and on rows as long as its own, of which every pass is made.

What stands here is the plain body of each, in the array API. That is the reference, and it serves whatever no
tuned form takes. Vectors are rows, and what belongs to each column is (..., 1, width).
"""

import math
from typing import NamedTuple

from ._arrays import Array, spans
from ._block import Block, Coding, decoded, dense, formed
from ._registry import backend_of
from .forms import operation, stays_lazy
from .tuned.selection import cutoff_by_bisection

# With about this many patterns by 512 columns, the products of resampling stay in a CPU's cache.
_PATTERNS_ON_A_CPU = 256
_PRODUCTS_ON_A_DEVICE = 2**26
_TRACED_PATTERNS = 1024


class Moments(NamedTuple):
    counts: Array  # Of each column's observed entries. It is a number if gaps are not allowed.
    mean: Array  # It is 0 for a column that has none, and exact for a constant one.
    lengths: (
        Array  # The root of each column's sum of squares about its mean, or None if it was not asked for.
    )
    centred: Block  # The block about those means.


class Peaks(NamedTuple):
    signs: Array  # (..., m, 1): of each row's largest entry; among ties, of the first.
    squares: Array  # (..., m, 1): each row's sum of squares.


def settled(block: Block) -> Block:
    """Return the block as it best serves several operations: formed once, unless it stays lazy."""
    return block if stays_lazy(block) else formed(block)


def means(block: Block) -> Moments:
    """Return the moments without the lengths."""
    return moments(block, False)


@operation
def moments(block: Block, with_lengths: bool = True) -> Moments:
    """Return each column's count, mean and length about that mean, for a block that has no centre yet."""
    values = decoded(block)
    backend = backend_of(values)
    xp = backend.xp
    ones = xp.ones_like(values[..., :1]).mT  # A product is faster than a sum across rows, in every library.

    # Taking one of its own entries off a column is exact, and leaves the sum no large mean to cancel.
    if block.coding.has_gaps:
        seen = values == values
        count = ones @ xp.astype(seen, values.dtype)
        reference = backend.column_maxima(backend.stop_gradient(values))
        reference = backend.zero_unless(xp.isfinite(reference), reference)
        shifted = backend.zero_unless(seen, values - reference)
        shift = ones @ shifted / xp.clip(count, 1.0, None)
        centred = backend.zero_unless(seen, shifted - shift)
    else:
        seen = None
        count = values.shape[-2]
        reference = backend.stop_gradient(values)[..., :1, :]
        centred = values - reference
        shift = ones @ centred / count
        if backend.tracks_gradient(values):
            centred = centred - shift
        else:
            centred -= shift  # Fresh memory would cost more than the subtraction.
    found = backend.column_lengths(centred) if with_lengths else None
    coding = Coding(block.coding.dtype, block.coding.has_gaps)
    return Moments(count, reference + shift, found, Block(centred, coding, seen=seen))


@operation
def extremes(block: Block) -> tuple[Array, Array]:
    """Return each column's least and largest stored value, (..., width); not finite if it has none."""
    values = decoded(block)
    backend = backend_of(values)
    values = backend.stop_gradient(values)
    return -backend.column_maxima(-values)[..., 0, :], backend.column_maxima(values)[..., 0, :]


@operation
def lengths(block: Block, root: Array | None) -> Array:
    """Return the length of each column of Y, with the rows weighted by `root` (..., 1, n)."""
    values = dense(block)
    return backend_of(values).column_lengths(values if root is None else values * root.mT)


@operation
def gram(block: Block, other: Block | None = None) -> Array:
    """Return Y Y', or Y Z' for an `other` block Z of the same stored values."""
    values = dense(block)
    return backend_of(values).row_products(values, values if other is None else dense(other))


@operation
def centred_gram(block: Block) -> tuple[Array, Array]:
    """Return Y Y' about the columns' means, and those means. A tuned form finds both in one read."""
    found = means(block)
    return gram(found.centred), found.mean


@operation
def left(block: Block, rows: Array) -> Array:
    """Return W Y, (..., k, width), for rows W (..., k, n)."""
    product = rows @ formed(block).stored
    return product if block.factors is None else product * block.factors


@operation
def right(block: Block, rows: Array) -> Array:
    """Return V Y', (..., k, n), for rows V (..., k, width)."""
    values = formed(block).stored
    return backend_of(values).row_products(values, rows if block.factors is None else rows * block.factors).mT


def below_cutoff_zeroed(rows: Array, least: Array, tolerance: float) -> Array:
    """Return the rows without the entries whose squares fall short of `least` by more than a share."""
    backend = backend_of(rows)
    return backend.zero_unless(backend.stop_gradient(rows) ** 2 >= least * (1 - tolerance), rows)


@operation
def cutoff(rows: Array, mass: Array, tolerance: float) -> Array:
    """Zero all but each row's fewest largest entries whose squares sum to `mass` (..., m, 1), and their ties.

    Squares tie if they differ by a share of at most `tolerance`. It may overwrite `rows`.
    """
    backend = backend_of(rows)
    least = cutoff_by_bisection(backend.xp, backend.stop_gradient(rows) ** 2, mass, backend.iterate)
    return below_cutoff_zeroed(rows, least, tolerance)


@operation
def peaks(rows: Array, tolerance: float) -> Peaks:
    """Return the sign of each row's largest entry, and its sum of squares. Entries tie within `tolerance`."""
    backend = backend_of(rows)
    xp = backend.xp
    fixed = backend.stop_gradient(rows)
    high = xp.max(fixed, axis=-1, keepdims=True)
    low = -xp.min(fixed, axis=-1, keepdims=True)
    level = xp.maximum(high, low) * (1 - tolerance)
    is_positive = high >= level
    if not backend.on_cpu(rows) or xp.any(is_positive & (low >= level)):
        length = rows.shape[-1]
        places = xp.arange(length, device=backend.device(rows))
        first_high = xp.min(xp.where(fixed >= level, places, length), axis=-1, keepdims=True)
        first_low = xp.min(xp.where(fixed <= -level, places, length), axis=-1, keepdims=True)
        is_positive = first_high <= first_low
    return Peaks(2 * xp.astype(is_positive, rows.dtype) - 1, backend.row_squares(rows))


def resampling_height(like: Array, n_samples: int) -> int:
    """Return how many numbers a kernel that resamples should plan to hold for each column of a matrix."""
    backend = backend_of(like)
    if backend.on_accelerator(like) and backend.takes_any_shape:
        return n_samples
    return max(n_samples, _PATTERNS_ON_A_CPU if backend.on_cpu(like) else _TRACED_PATTERNS)


@operation
def resampled(patterns: Array, tested: Array, nuisance: Array | None, least: float) -> Array:
    """Return, for each pattern s (count, n), the largest over the columns of E / (1 + `least` - N).

    E sums (s t)^2 over the matrices t of `tested` (..., h, n, width), and N does so over those of `nuisance`.
    A pattern's entries are 1, 0 or -1, and N may pass 1 by rounding alone. Without `nuisance`, the result is
    the largest E.
    """
    backend = backend_of(tested)
    xp = backend.xp

    def squares(some: Array, matrices: Array) -> Array:
        products = some @ matrices
        if backend.tracks_gradient(products):
            products = products * products
        else:
            products *= products
        return products[..., 0, :, :] if matrices.shape[-3] == 1 else xp.sum(products, axis=-3)

    at_once = _PATTERNS_ON_A_CPU
    if not backend.readable(tested):  # A compiler may hold all the pieces at once anyway.
        at_once = _TRACED_PATTERNS
    elif backend.on_accelerator(tested):
        n_matrices = tested.shape[-3] + (0 if nuisance is None else nuisance.shape[-3])
        for_each_pattern = n_matrices * math.prod(tested.shape[:-3]) * tested.shape[-1]
        at_once = max(16, backend.affordable(_PRODUCTS_ON_A_DEVICE, tested) // for_each_pattern)
    largest = []
    for span in spans(patterns.shape[0], at_once):
        some = xp.astype(patterns[span, :], tested.dtype, copy=False)
        ratios = squares(some, tested)
        if nuisance is not None:
            ratios /= xp.clip(1 + least - squares(some, nuisance), least, None)
        largest.append(xp.max(ratios, axis=-1))
    return xp.concat(largest, axis=-1)

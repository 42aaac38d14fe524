"""A block of whole columns that is centred and scaled lazily, and the plain way to form it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ._arrays import Array, DType
from ._registry import backend_of

# From values as they are stored, and the floating type, to those that are meant. It is hashable.
Step = Callable[[Array, DType], Array]

# What stands in each place of a block. All but the first are small whole numbers, whose sums are exact.
Entries = Literal["values", "observed", "gaps", "ones", "less one"]


class Encoded:
    """Values that are no array, such as a sparse matrix. Tuned forms read them as they lie."""

    shape: tuple[int, int]
    forms: tuple[Any, ...]

    def decoded(self, dtype: DType) -> Array:
        """Return the values as an array, with NaN in the gaps."""
        raise NotImplementedError


class Coding(NamedTuple):
    """How to read stored values. It holds no array, so a compiler can take it as a constant."""

    dtype: DType  # The floating type to compute in.
    has_gaps: bool = False  # Whether NaN marks an absent entry. If not, it spreads to the results.
    steps: tuple[Step, ...] = ()  # These choose rows, decode a gap's code, or take logarithms.
    entries: Entries = "values"


class Block(NamedTuple):
    """It stands for Y = (decoded(stored) - centre - basis @ coefficients) * factors, with zeros in the gaps.

    Y is (..., n, width). Whatever is None is left out of the formula.
    """

    stored: Any  # An array of any real type, or something `Encoded`.
    coding: Coding
    centre: Array | None = None  # (..., 1, width)
    factors: Array | None = None  # (..., 1, width)
    coefficients: Array | None = None  # (..., r, width)
    basis: Array | None = None  # (..., n, r)
    seen: Array | None = None  # Where the gaps are not, if `stored` has zeros in them already.


def marks(block: Block, entries: Entries, dtype: DType = None) -> Block:
    """Return the block of other entries that the stored values give, such as ones for those observed."""
    coding = block.coding
    dtype = coding.dtype if dtype is None else dtype
    if block.seen is not None and entries == "observed":
        return Block(block.seen, Coding(dtype))
    return Block(block.stored, Coding(dtype, coding.has_gaps, coding.steps, entries))


def decoded(block: Block) -> Array:
    """Return the stored values in the floating type, with NaN in the gaps. They are not centred."""
    values = block.stored
    coding = block.coding
    if isinstance(values, Encoded):
        values = values.decoded(coding.dtype)
    for step in coding.steps:
        values = step(values, coding.dtype)
    return values if values.dtype == coding.dtype else backend_of(values).xp.astype(values, coding.dtype)


def _marked(values: Array, entries: Entries) -> Array:
    backend = backend_of(values)
    if entries == "less one":
        return backend.zero_unless(values == values, values - 1)
    if entries == "ones":
        return backend.xp.astype(values == 1, values.dtype)
    return backend.xp.astype(values == values if entries == "observed" else values != values, values.dtype)


def formed(block: Block) -> Block:
    """Return a block that holds Y but for its factors, and still knows where its gaps are."""
    coding = block.coding
    values = decoded(block)
    if coding.entries != "values":
        return Block(_marked(values, coding.entries), Coding(coding.dtype), factors=block.factors)

    seen = block.seen
    has_zeros = seen is not None and block.centre is None and block.coefficients is None
    if coding.has_gaps and seen is None:
        seen = values == values
    if block.centre is not None:
        values = values - block.centre
    if block.coefficients is not None:
        values = backend_of(values).less_product(values, block.basis, block.coefficients)
    if seen is not None and not has_zeros:
        values = backend_of(values).zero_unless(seen, values)
    return Block(values, Coding(coding.dtype, coding.has_gaps), factors=block.factors, seen=seen)


def dense(block: Block) -> Array:
    """Return Y itself. It may be the stored array, so the caller must not change it."""
    values = formed(block).stored
    return values if block.factors is None else values * block.factors

"""The names that every other module of the package needs."""

from typing import Any

Array = Any  # An array of NumPy or of any library that has an adapter.
DType = Any  # A type of such an array's entries, as its own library names it.


def spans(length: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover `length`."""
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]

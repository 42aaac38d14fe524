"""What is asked of a kernel, and what it needs to run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._block import Entries


class Call(NamedTuple):
    """An operation with its settings. Its arrays are `stored`, `centre`, `factors` and `rows`, in that order.

    For `cutoff` and `peaks`, `stored` holds the long rows. For `cutoff`, `rows` holds the masses, and for
    `resampled` the patterns.
    """

    operation: str
    has_gaps: bool = False
    gap_code: float | None = None
    entries: Entries = "values"
    tolerance: float = 0.0
    n_packed: int = 0  # How many rows there are, if `stored` holds them as two-bit codes in words.
    other_entries: Entries | None = None  # For `gram`, those of a second block.
    n_tested: int = 0  # For `resampled`, how many matrices there are of each kind.
    n_nuisance: int = 0


class Layout(NamedTuple):
    """The sizes of a call's arrays, and the card that it runs on."""

    n: int
    d: int
    row_step: int  # In entries, as is the next.
    column_step: int
    k: int  # How many `rows` there are.
    capability: int  # 90 for sm_90.
    is_packed: bool = False  # If so, `row_step` leads from one word to the next.


class Plan(NamedTuple):
    """`run(launch, *arrays, *buffers)` starts the kernels, and `finish(xp, *buffers)` returns the results.

    The two are apart because JAX lends its memory only for the length of a callback.
    """

    buffers: tuple[tuple[tuple[int, ...], str], ...]  # The shape and the type of each. They are not zeroed.
    run: Callable[..., None]
    finish: Callable[..., tuple[Any, ...]]
    overwrites: bool = False  # Whether `stored` itself may serve as the first buffer.


def result_shapes(call: Call, shape: tuple[int, ...], count: int) -> Sequence[tuple[int, ...]]:
    """Return the shapes of a call's results, which are all float32."""
    n, d = call.n_packed or shape[0], shape[1]
    shapes: dict[str, Sequence[tuple[int, ...]]] = {
        "moments": [(3, d)],
        "extremes": [(2, d)],
        "gram": [(n, n)],
        "centred_gram": [(n, n), (1, d)],
        "left": [(count, d)],
        "right": [(count, n)],
        "cutoff": [(n, d), (n, 1)],
        "peaks": [(n, 2)],
        "resampled": [(count,)],
    }
    return shapes[call.operation]

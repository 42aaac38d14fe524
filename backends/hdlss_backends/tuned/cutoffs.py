"""Forms of `cutoff` for libraries that sort, or that can look at the bits of a number."""

from typing import Any

import numpy as np

from .. import threads
from .._arrays import Array, spans
from .._registry import backend_of
from ..forms import Forms
from ..operations import below_cutoff_zeroed
from .selection import N_DIGITS, cutoff_by_digits, cutoff_by_sorting, keep_mass_by_sampling

_LONG_ROW = 8192  # Shorter rows are sorted whole,
_SORTED_AT_ONCE = 2**16  # and so many of their entries at a time.


class BySorting(Forms):
    name = "sorting"
    operations = ("cutoff",)

    def declines(self, operation: str, subject: Array, *arguments: Any) -> str | None:
        return None

    def cutoff(self, rows: Array, mass: Array, tolerance: float) -> Array:
        backend = backend_of(rows)
        least = cutoff_by_sorting(
            backend.xp, backend.stop_gradient(rows) ** 2, mass, backend.widest_float(rows)
        )
        return below_cutoff_zeroed(rows, least, tolerance)


class ByDigits(Forms):
    """For CuPy, which merge-sorts a row, and so moves it a dozen times."""

    name = "digits"
    operations = ("cutoff",)

    def declines(self, operation: str, subject: Array, *arguments: Any) -> str | None:
        return "the rows are short" if subject.shape[-1] < N_DIGITS else None

    def cutoff(self, rows: Array, mass: Array, tolerance: float) -> Array:
        return below_cutoff_zeroed(rows, cutoff_by_digits(backend_of(rows).xp, rows**2, mass), tolerance)


class BySampling(Forms):
    """For memory that NumPy can see. It works in place, and sorts only the largest entries of a long row."""

    name = "sampling"
    operations = ("cutoff",)

    def declines(self, operation: str, subject: Array, *arguments: Any) -> str | None:
        return None if backend_of(subject).host_view(subject) is not None else "NumPy cannot see the rows"

    def cutoff(self, rows: Array, mass: Array, tolerance: float) -> Array:
        backend = backend_of(rows)
        length = rows.shape[-1]
        flat = np.ascontiguousarray(backend.host_view(rows)).reshape(-1, length)
        masses = backend.to_host(mass).reshape(-1, 1)

        def run(span: slice) -> None:
            if length <= _LONG_ROW:
                least = cutoff_by_sorting(np, flat[span] ** 2, masses[span], np.float64)
                flat[span] = below_cutoff_zeroed(flat[span], least, tolerance)
                return
            for index in range(span.start, span.stop):
                keep_mass_by_sampling(flat[index], masses[index], tolerance)

        list(threads.each(run, spans(len(flat), max(1, _SORTED_AT_ONCE // length))))
        return backend.xp.asarray(flat.reshape(rows.shape), device=backend.device(rows))

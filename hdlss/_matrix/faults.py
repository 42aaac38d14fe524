"""Explain a pass whose result is not usable. The extra pass that this takes happens only on an error."""

import numpy as np

from hdlss_backends import Array, Task, to_host

from .._errors import TooLargeError, first_true, happens, in_problem
from .._sources.storage import Storage
from . import kernels

_ALWAYS_AFFORDABLE_BYTES = 2**27


def _inspect(storage: Storage, missing: bool, columns: np.ndarray | None = None) -> dict[str, Array]:
    return storage.sweep(
        Task(kernels.inspect, storage.dtype, options={"missing": missing, "resolution": storage.resolution}),
        "Checking",
        columns,
    )


def _bits(storage: Storage) -> int:
    return int(storage.backend.xp.finfo(storage.dtype).bits)


def check_finite(result: Array, storage: Storage, missing: bool, columns: np.ndarray | None = None) -> None:
    if not happens(~storage.backend.xp.isfinite(result)):
        return
    found = _inspect(storage, missing, columns)
    faults = [("infinity", "infinity", "Remove it, or set it to NaN and pass missing='mean'.")]
    if not missing:
        code = "" if storage.missing_value is None else f"the code {storage.missing_value:g}, "
        faults.append(
            ("nan", f"{code}NaN or a masked entry", "Pass missing='mean' to treat such entries as absent.")
        )
    for key, words, fix in faults:
        rows = to_host(found[key])
        if (rows < storage.shape[-2]).any():
            place = first_true(rows < storage.shape[-2])
            column = place[-1] if columns is None else int(columns[place[-1]])
            where = f"{storage.place(int(rows[place]), column)}{in_problem(place[:-1])}"
            raise ValueError(f"X contains {words} at {where}. {fix}")
    raise ValueError(f"The values of X are so large that float{_bits(storage)} overflows; rescale X.")


def check_variance(mean_variance: Array, mean: Array | None, storage: Storage, missing: bool) -> None:
    """`mean` (..., 1, d) is given if it is in the units of the variance."""
    xp = storage.backend.xp
    limits = xp.finfo(storage.dtype)
    vanishing = doubtful = mean_variance < float(limits.smallest_normal) / float(limits.eps)
    if mean is not None:
        largest = xp.maximum(xp.max(mean, axis=-1), -xp.min(mean, axis=-1))
        doubtful = vanishing | (xp.sqrt(mean_variance) < storage.resolution * largest)
    if not happens(doubtful):
        return
    constant = ~to_host(_inspect(storage, missing)["varies"]).any(axis=-1, keepdims=True)
    if constant.any():
        raise ValueError(
            f"X{in_problem(first_true(constant)[:-1])} has no variance: all its samples are the same, up to "
            "rounding. Check the input."
        )
    if happens(vanishing):
        raise ValueError(
            f"The values of X{in_problem(first_true(vanishing)[:-1])} vary too little for "
            f"float{_bits(storage)}; rescale X."
        )


def check_observed(empty: Array, storage: Storage) -> None:
    """`empty` (..., n, 1) marks the samples that have no entry."""
    if happens(empty):
        *batch, row, _ = first_true(empty)
        raise ValueError(
            f"Nothing is observed in {storage.place(row)}{in_problem(tuple(batch))} of X; remove that sample."
        )


def check_memory(storage: Storage, shape: tuple[int, ...], copies: int, fix: str) -> None:
    """Refuse work on `copies` arrays of this shape that the device could not hold."""
    size = _bits(storage) // 8
    for length in shape:
        size *= length
    if size * copies <= _ALWAYS_AFFORDABLE_BYTES or not storage.backend.readable(storage.like):
        return
    available = storage.backend.memory(storage.like)
    if size * copies > available:
        raise TooLargeError(
            f"This needs a working matrix of {' x '.join(f'{length:,}' for length in shape)} "
            f"({size / 1e9:,.1f} GB, and about {size * copies / 1e9:,.1f} GB in all), "
            f"but there are {available / 1e9:,.1f} GB of memory. {fix}"
        )

"""Explain a pass whose result is not usable. The extra pass that this takes happens only on an error."""

import math
from typing import NoReturn

import numpy as np

from hdlss_backends import Array, Coding, Task, to_host

from .._conditions import check_memory, first_true, happens, in_problem, is_always_affordable
from .._errors import TooLargeError
from .._sources.storage import Storage
from . import kernels
from .moments import new_origin

_PER_FEATURE_COPIES = 5  # of the directions, that a fit holds at its peak
_EIGH_COPIES = 6  # of a square matrix: itself, its weighted form, its vectors and LAPACK's workspace


def _inspect(storage: Storage, columns: np.ndarray | None = None) -> dict[str, Array]:
    # About an origin of its own, or a device would round small differences between large values away.
    origin = new_origin(storage) if columns is None else None
    task = Task(kernels.inspect, Coding(storage.dtype), {"resolution": storage.resolution}, origin=origin)
    return storage.sweep(task, "Checking", columns)


def _bits(storage: Storage) -> int:
    return int(storage.backend.xp.finfo(storage.dtype).bits)


def refuse_not_finite(storage: Storage, missing: bool, columns: np.ndarray | None = None) -> NoReturn:
    """Name the entry that has made a result NaN or infinite."""
    found = _inspect(storage, columns)
    faults = [
        (
            "infinity",
            "infinity",
            "Remove it. If it is the logarithm of 'not detected', pass missing_value=-inf and "
            "missing='mean'.",
        )
    ]
    if not missing:
        code = "" if storage.missing_value is None else f"the code {storage.missing_value:g}, "
        faults.append(
            (
                "nan",
                f"{code}NaN or a masked entry",
                "Pass missing='mean' or 'pairwise' to treat such entries as absent.",
            )
        )
    for key, words, fix in faults:
        rows = to_host(found[key])
        if (rows < storage.shape[-2]).any():
            place = first_true(rows < storage.shape[-2])
            column = place[-1] if columns is None else int(columns[place[-1]])
            where = f"{storage.place(int(rows[place]), column)}{in_problem(place[:-1])}"
            raise ValueError(f"X contains {words} at {where}. {fix}")
    raise ValueError(f"The values of X are so large that float{_bits(storage)} overflows; rescale X.")


def check_variance(
    mean_variance: np.ndarray, mean_square: np.ndarray | None, removed: np.ndarray | None, storage: Storage
) -> None:
    """Refuse constant data, and residuals that are the rounding of what the regression `removed`.

    The `mean_square` of the features' means is given if it is in the same units.
    """
    limits = storage.backend.xp.finfo(storage.dtype)
    vanishing = doubtful = mean_variance < float(limits.smallest_normal) / float(limits.eps)
    if mean_square is not None:
        # This is the most that rounding can give constant features.
        doubtful = vanishing | (mean_variance < 4 * storage.resolution**2 * mean_square)
    if doubtful.any():
        _refuse_if_constant(storage, vanishing)
    if removed is not None and np.any(np.sqrt(mean_variance) < 4 * storage.resolution * removed):
        raise ValueError("The covariates explain all of X, up to rounding, so nothing is left to analyse.")


def _refuse_if_constant(storage: Storage, vanishing: np.ndarray) -> None:
    constant = ~to_host(_inspect(storage)["varies"]).any(axis=-1, keepdims=True)
    if constant.any():
        raise ValueError(
            f"X{in_problem(first_true(constant)[:-1])} has no variance: all its samples are the same, up to "
            "rounding. Check the input."
        )
    if vanishing.any():
        raise ValueError(
            f"The values of X{in_problem(first_true(vanishing)[:-1])} vary too little for "
            f"float{_bits(storage)}; rescale X."
        )


def check_room(storage: Storage, n_directions: int, side: int = 0) -> None:
    """Refuse a fit whose directions, blocks, or square matrix of this `side` the device could not hold."""
    *stack, n_samples, n_features = storage.shape
    rows = _PER_FEATURE_COPIES * n_directions + _EIGH_COPIES * side + 3 * n_samples
    if is_always_affordable(math.prod(stack) * rows * max(n_features, n_directions, side)):
        return
    block = (n_samples, max(n_directions, min(n_features, 16)))  # It holds at least sixteen whole columns.
    needed = [
        ((*stack, n_directions, n_features), _PER_FEATURE_COPIES, "Use fewer components or features."),
        (block, 3, "Use fewer samples, or pass X.T if its rows are features."),
        ((*stack, side, side), _EIGH_COPIES, "Use fewer samples."),
    ]
    for shape, copies, fix in needed:
        check_memory(storage.like, shape, copies, fix, storage.dtype)


def check_observed(empty: Array, storage: Storage) -> None:
    """`empty` (..., n, 1) marks the samples that have no entry."""
    if happens(empty):
        *stack, row, _ = first_true(empty)
        raise ValueError(
            f"Nothing is observed in {storage.place(row)}{in_problem(tuple(stack))} of X; remove that sample."
        )


def can_hold_square(storage: Storage, size: int) -> bool:
    try:
        check_room(storage, 0, size)
    except TooLargeError:
        return False
    return True

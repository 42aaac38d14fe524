"""Explain a pass whose result is not usable. The extra pass that this takes happens only on an error."""

import numpy as np

from hdlss_backends import Array, Task, namespace, to_host

from .. import _conditions
from .._conditions import deferrable, first_true, happens, in_problem
from .._errors import TooLargeError
from .._sources.storage import Storage
from . import kernels
from .moments import new_origin

_PER_FEATURE_COPIES = 5  # of the directions, that a fit holds at its peak
_EIGH_COPIES = 6  # of a square matrix: itself, its weighted form, its vectors and LAPACK's workspace


def _inspect(storage: Storage, missing: bool, columns: np.ndarray | None = None) -> dict[str, Array]:
    # About an origin of its own, or a device would round small differences between large values away.
    origin = new_origin(storage) if columns is None else None
    return storage.sweep(
        Task(
            kernels.inspect,
            storage.dtype,
            options={"missing": missing, "resolution": storage.resolution},
            origin=origin,
        ),
        "Checking",
        columns,
    )


def _bits(storage: Storage) -> int:
    return int(storage.backend.xp.finfo(storage.dtype).bits)


@deferrable
def check_finite(result: Array, storage: Storage, missing: bool, columns: np.ndarray | None = None) -> None:
    if not happens(~namespace(result).isfinite(result)):
        return
    found = _inspect(storage, missing, columns)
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
    mean_variance: np.ndarray, mean_square: np.ndarray | None, storage: Storage, missing: bool
) -> None:
    """Refuse constant data. The `mean_square` of the features' means is given if it is in the same units."""
    limits = storage.backend.xp.finfo(storage.dtype)
    vanishing = doubtful = mean_variance < float(limits.smallest_normal) / float(limits.eps)
    if mean_square is not None:
        # This is the most that rounding can give constant features.
        doubtful = vanishing | (mean_variance < 4 * storage.resolution**2 * mean_square)
    if not doubtful.any():
        return
    constant = ~to_host(_inspect(storage, missing)["varies"]).any(axis=-1, keepdims=True)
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


def check_unexplained(mean_variance: np.ndarray, removed: np.ndarray | None, storage: Storage) -> None:
    """Refuse residuals that are rounding error, which is in proportion to what the regression `removed`."""
    if removed is not None and np.any(np.sqrt(mean_variance) < 4 * storage.resolution * removed):
        raise ValueError("The covariates explain all of X, up to rounding, so nothing is left to analyse.")


def check_room(storage: Storage, n_directions: int) -> None:
    *stack, _, n_features = storage.shape
    check_memory(
        storage, (*stack, n_directions, n_features), _PER_FEATURE_COPIES, "Use fewer components or features."
    )
    check_columns(storage, n_directions)


def check_columns(storage: Storage, n_directions: int) -> None:
    n_samples, n_features = storage.shape[-2:]
    # A block holds whole columns, at least sixteen of them.
    block = (n_samples, max(n_directions, min(n_features, 16)))
    check_memory(storage, block, 3, "Use fewer samples, or pass X.T if its rows are features.")


@deferrable
def check_observed(empty: Array, storage: Storage) -> None:
    """`empty` (..., n, 1) marks the samples that have no entry."""
    if happens(empty):
        *stack, row, _ = first_true(empty)
        raise ValueError(
            f"Nothing is observed in {storage.place(row)}{in_problem(tuple(stack))} of X; remove that sample."
        )


def check_square(storage: Storage, size: int) -> None:
    check_memory(storage, (*storage.shape[:-2], size, size), _EIGH_COPIES, "Use fewer samples.")


def can_hold_square(storage: Storage, size: int) -> bool:
    try:
        check_square(storage, size)
    except TooLargeError:
        return False
    return True


def check_memory(storage: Storage, shape: tuple[int, ...], copies: int, fix: str) -> None:
    _conditions.check_memory(storage.like, shape, copies, fix, storage.dtype)

"""Distances between estimated and true directions, on any backend and for stacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, is_array

from ._conditions import happens
from ._labels.columns import in_feature_order, labels_of
from ._linalg.vectors import orthonormal_rows, squared_norms, subspace_distance, unit_rows
from ._matrix import check_same_place
from ._names.names import Names

__all__ = ["direction_error", "subspace_loss"]


@contextmanager
def _as_rows(estimate: Any, truth: Any) -> Iterator[tuple[Array, Array]]:
    """Both as floating rows in the estimate's library. NumPy truths are moved there."""
    features = Names.of(labels_of(estimate, -1))
    estimate = estimate if is_array(estimate) else np.asarray(estimate)
    backend = backend_of(estimate)
    xp = backend.xp
    dtype = backend.float_type(estimate)
    if dtype is None:
        raise TypeError(
            f"Directions must hold real numbers, not {estimate.dtype}; for a fit, pass fit.components."
        )
    if not is_array(truth) or isinstance(truth, np.ndarray):
        truth = backend.asarray(
            in_feature_order(truth, features, len(features.own() or ()), "truth"), estimate, dtype
        )
    check_same_place("truth", truth, estimate)
    if min(estimate.ndim, truth.ndim) == 0 or estimate.shape[-1] != truth.shape[-1]:
        raise ValueError(
            f"Directions must be rows of one length, not {tuple(estimate.shape)} and {tuple(truth.shape)}."
        )
    with backend.computing(estimate, ()):
        if happens(~xp.isfinite(estimate)) or happens(~xp.isfinite(truth)):
            raise ValueError("Directions must be finite.")
        first, second = (
            xp.astype(rows if rows.ndim > 1 else rows[None, :], dtype) for rows in (estimate, truth)
        )
        yield first, second


def subspace_loss(estimate: Array, truth: Array) -> Array:
    """The squared sine of the largest angle between two subspaces (Ma, 2.1), in [0, 1].

    Each is spanned by the rows of an array (..., m, d), or by one vector. Subspaces of different
    dimension have loss 1.

    Args:
        estimate: Directions in rows, (..., m, d), or one vector.
        truth: The true ones, in the same library or in NumPy.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> print(hdlss.metrics.subspace_loss(np.array([3.0, 4.0]), np.array([1.0, 0.0])).round(2))
        0.64

    References:
        Ma (2013), Annals of Statistics 41, doi:10.1214/13-AOS1097.
    """
    with _as_rows(estimate, truth) as rows:
        xp = backend_of(rows[0]).xp
        first, second = map(orthonormal_rows, rows)
        return xp.clip(
            xp.maximum(subspace_distance(first, second), subspace_distance(second, first)), 0.0, 1.0
        )


def direction_error(estimate: Array, truth: Array, *, normalize: bool = False) -> Array:
    """The squared distance (..., m) of each row from the true one, with the better sign.

    This is the error in Yata and Aoshima's Section 4. Two single vectors give one number.

    Args:
        estimate: Directions in rows, (..., m, d), or one vector.
        truth: The true ones, in the same library or in NumPy.
        normalize: Whether to scale both to unit length first.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> print(hdlss.metrics.direction_error(np.array([0.6, 0.8]), np.array([-1.0, 0.0])).round(2))
        0.8

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    with _as_rows(estimate, truth) as (first, second):
        if first.shape[-2] != second.shape[-2]:
            raise ValueError(
                f"There are {first.shape[-2]} estimated directions but {second.shape[-2]} true ones."
            )
        if normalize:
            first = unit_rows(first)
            second = unit_rows(second)
        errors = backend_of(first).xp.minimum(squared_norms(first - second), squared_norms(first + second))[
            ..., 0
        ]
        return errors[..., 0][()] if np.ndim(estimate) == np.ndim(truth) == 1 else errors

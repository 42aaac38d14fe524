"""Classification by distances to the class means, without their bias (Aoshima and Yata 2014)."""

from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, namespace

from .._linalg.vectors import epsilon, squared_norms
from .._matrix import CentredMatrix, Fitted, project_new_samples
from .._matrix.reporting import fitted
from .._types import Data


class Classes(NamedTuple):
    fit: Fitted  # its components are the class means less the overall mean
    sizes: Array  # (k,)
    traces: Array  # (k,): of the classes' covariances


def squared_distances(X: Data, fit: Fitted, options: dict[str, Any]) -> Array:
    """(n, k), from each sample to each class mean."""
    found = project_new_samples(X, fit, options, with_norms=True)
    xp = namespace(found)
    lengths = xp.astype(squared_norms(fit.components).mT, found.dtype)
    return xp.clip(found[:, -1:] - 2 * found[:, :-1] + lengths, 0.0, None)


def criterion(distances: Array, sizes: Array, traces: Array, rule: str) -> Array:
    """The class with the least is chosen."""
    xp = namespace(distances)
    sizes = xp.astype(sizes, distances.dtype)
    traces = xp.astype(traces, distances.dtype)
    return (
        distances - traces / sizes if rule == "distance" else distances / traces + xp.log(traces) - 1 / sizes
    )


def _traces(squares: Array, sizes: Array, pooled: Array) -> Array:
    """A class of one sample takes the others' spread."""
    xp = namespace(squares)
    return xp.where(
        sizes > 1, xp.maximum(squares / xp.clip(sizes - 1, 1.0, None), epsilon(squares) * pooled), pooled
    )


def fit_classes(
    data: CentredMatrix, X: Data, options: dict[str, Any], codes: np.ndarray, rule: str
) -> tuple[Classes, Array]:
    """Also the class that each sample gets from the others alone, which takes no refit."""
    xp = data.xp
    members = data.cohort.asarray(codes[:, None] == np.arange(codes.max() + 1))
    sizes = xp.sum(members, axis=0)
    offsets = data.combine_samples((members / sizes).mT) * data.unit
    fit = fitted(data, offsets)
    distances = squared_distances(X, fit, options)
    squares = xp.sum(distances * members, axis=0)
    pooled = xp.sum(squares) / max(1, len(codes) - members.shape[1]) + epsilon(squares) * data.unit**2
    # Without a sample its class mean moves away by 1 / (n - 1) of their distance.
    left = xp.clip(sizes - members, 1.0, None)
    growth = sizes / left
    traces = _traces(squares - members * growth * distances, left, pooled)
    left_out = xp.where(sizes > members, criterion(distances * growth**2, left, traces, rule), xp.inf)
    return Classes(fit, sizes, _traces(squares, sizes, pooled)), xp.argmin(left_out, axis=-1)

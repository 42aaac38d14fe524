"""What the other samples leave of each training sample, when it is left out alone or with its subject.

With K the Gram matrix of the residuals, R their projector and P = (K + c I)^-1 on them, the others leave the
samples S the products P_SS^-1 - c R_SS^-1. The manual derives that under "Methods", as (P2).
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of

from .._linalg import spectrum
from .._linalg.vectors import diagonal, divide_or_zero, zero_unless
from .._samples.noise import LEAST_FREEDOM


class LeftOut(NamedTuple):
    """Each is (..., ridges, n), with zeros for a sample that the covariates explain whole."""

    distances: Array  # D
    log_determinants: Array  # ln det(c P_SS): by how much leaving out changes that of I + K / c


def each_alone(values: Array, vectors: Array, ridges: Array, beyond: Array) -> LeftOut:
    """From the eigenpairs (..., m) and (..., m, n) of K, and the `ridges` (..., ridges, 1).

    `beyond` (..., 1, n) is the part of R_ii that lies outside those vectors, where the eigenvalue is zero.
    """
    xp = backend_of(values).xp
    l = values[..., None, :]  # noqa: E741
    shares = vectors**2
    freedom = xp.sum(shares, axis=-2, keepdims=True) + beyond  # R_ii
    is_free = freedom > LEAST_FREEDOM
    precisions = xp.where(is_free, 1 / (l + ridges) @ shares + beyond / ridges, 1 / ridges)  # P_ii
    # R - c P has the eigenvalues l / (l + c). This form subtracts nothing, and so keeps its digits.
    explained = l / (l + ridges) @ shares
    distances = zero_unless(is_free, explained / precisions / xp.where(is_free, freedom, 1.0))  # (P2)
    return LeftOut(distances, xp.log(ridges * precisions))


def with_subjects(values: Array, vectors: Array, ridges: Array, codes: np.ndarray) -> LeftOut:
    """The same, where `codes` numbers each sample's subject."""
    backend = backend_of(values)
    xp = backend.xp
    n_samples = len(codes)
    # Each subject gets a row of places. The place n is padding, and holds zeros.
    slots = np.array([np.sum(codes[:row] == code) for row, code in enumerate(codes)])
    places = np.full((codes.max() + 1, slots.max() + 1), n_samples)
    places[codes, slots] = np.arange(n_samples)
    padded = xp.concat([vectors, xp.zeros_like(vectors[..., :1])], axis=-1)
    own = xp.reshape(backend.take_columns(padded, places.ravel()), (*vectors.shape[:-1], *places.shape))
    own = xp.moveaxis(own, -3, -1)[..., None, :, :, :]  # (..., 1, subjects, slots, m)

    def blocks(eigenvalues: Array) -> Array:
        return own * eigenvalues[..., None, None, :] @ own.mT

    l = values[..., None, :]  # noqa: E741
    sizes, axes = spectrum.eigenpairs(blocks(ridges / (l + ridges)), places.shape[1])  # of c P_SS
    freedom = own @ own.mT
    is_free = xp.sum(axes @ freedom * axes, axis=-1) > LEAST_FREEDOM
    inverse = axes.mT @ (divide_or_zero(1.0, zero_unless(is_free, sizes))[..., None] * axes)
    unprojected = spectrum.pseudo_inverse(freedom, margin=1e3)
    distances = ridges[..., None] * diagonal(inverse @ blocks(l / (l + ridges)) @ unprojected)
    distances = backend.take_columns(
        xp.reshape(distances, (*distances.shape[:-2], -1)), codes * places.shape[1] + slots
    )
    logs = backend.take_columns(xp.sum(xp.log(xp.where(is_free, sizes, 1.0)), axis=-1), codes)
    counts = xp.sum(vectors**2, axis=-2, keepdims=True) > LEAST_FREEDOM
    return LeftOut(zero_unless(counts, xp.abs(distances)), zero_unless(counts, logs))

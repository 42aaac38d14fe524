"""Read the covariates and the weights on the host, before any pass."""

import numbers
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import is_array, to_host

from .._labels.columns import aligned, require_known
from .._labels.designs import Design
from .._labels.sheets import Column, read_sheet
from .._sources.names import Names, listed


class Plan(NamedTuple):
    design: Design | None = None
    basis: np.ndarray | None = None  # (n, r), for all the samples
    weights: np.ndarray | None = None  # (..., n)
    kept: tuple[int, ...] | None = None  # the samples of positive weight, if some have none
    columns: tuple[Column, ...] = ()  # the covariates of the kept samples


def _checked_weights(weights: Any, samples: Names, shape: tuple[int, ...]) -> np.ndarray:
    require_known(weights, "weights")
    if is_array(weights) and weights.ndim > 1:
        values = to_host(weights).astype(float)
        if values.shape != shape:
            raise ValueError(f"weights must have shape {shape[-1:]} or {shape}, not {values.shape}.")
    else:
        given = aligned(weights, samples, shape[-1], "weights", entries="entries")
        if not all(value is None or isinstance(value, numbers.Real) for value in given):
            raise TypeError("weights must be 'auto', or one real number for each sample.")
        values = np.array(given, float)
    flat = values.reshape(-1, shape[-1])
    if (rows := np.flatnonzero((~np.isfinite(flat) | (flat < 0)).any(axis=0))).size:
        raise ValueError(
            f"weights must be finite and not negative, but are not for {samples.describe(rows.tolist())}."
        )
    if ((flat == 0) != (flat[0] == 0)).any():
        raise ValueError("The problems of a stack must have their zero weights on the same samples.")
    if np.count_nonzero(flat[0]) < 2:
        raise ValueError("weights must be positive for at least 2 samples.")
    return values


def make_plan(covariates: Any, weights: Any, samples: Names, shape: tuple[int, ...]) -> Plan:
    """`shape` is that of the data without its features."""
    n_samples, kept = shape[-1], None
    if weights is not None:
        weights = _checked_weights(weights, samples, shape)
        if not weights.all():
            kept = tuple(np.flatnonzero(weights.reshape(-1, n_samples)[0]).tolist())
    columns = [] if covariates is None else read_sheet(covariates, samples, n_samples, "covariates")
    if not columns:
        return Plan(weights=weights, kept=kept)
    rows = list(kept or range(n_samples))
    used, names = [column.some(rows) for column in columns], samples.some(rows) if kept else samples
    design = Design.learn(used, names, "covariates")
    if len(rows) - design.rank < 3:
        sizes = {
            name: 1 if term.levels is None else len(term.levels) - 1
            for name, term in zip(design.readings, design.terms, strict=True)
        }
        largest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The covariates {listed(list(sizes))} leave {len(rows) - 1 - design.rank} degrees of freedom of "
            f"{len(rows)} samples, which is too few. Column {largest!r}, read as "
            f"{design.readings[largest]}, takes {sizes[largest]}. Use fewer covariates, and pass a quantity "
            "as floats."
        )
    basis = np.zeros((n_samples, design.rank))
    basis[rows] = design.basis(used, names, "covariates")
    for row in sorted(set(range(n_samples)) - set(rows)):
        with suppress(ValueError):  # a dropped sample may have a gap, or a label of its own
            basis[row] = design.basis([column.some([row]) for column in columns], Names(), "covariates")
    return Plan(design, basis, weights, kept, tuple(used))

"""Read the covariates and the weights on the host, before any pass."""

import numbers
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import is_array, to_host

from .._labels.columns import require_known
from .._labels.designs import Design, Term, apply_formula, learn_terms
from .._labels.lookup import Chosen, Samples, choose, one_column
from .._labels.sheets import Column
from .._names.names import Names, listed
from .._types import Sheet

# Lighter samples change no digit of a fit, and the roots of their weights would leave float32's range.
_LEAST_WEIGHT = 1e-30


class Study(NamedTuple):
    """What is known of the samples before the data is read."""

    design: Design | None = None
    basis: np.ndarray | None = None  # (n, r), for all the samples
    weights: np.ndarray | None = None  # (..., n)
    kept: tuple[int, ...] | None = None  # the samples of positive weight, if some have none
    columns: tuple[Column, ...] = ()  # the covariates of the kept samples
    kept_basis: np.ndarray | None = None  # the rows of `basis` for the kept samples
    kept_weights: np.ndarray | None = None  # theirs over the largest, or None if they are all equal
    chosen: Chosen | None = None  # `columns` as they were before any formula

    def fitted_exactly(self) -> tuple[int, ...]:
        """The kept samples that the covariates explain whole, as the only sample of a batch."""
        basis = self.kept_basis
        if basis is None:
            return ()
        return tuple(np.flatnonzero(1 + np.sum(basis**2, axis=1) > (1 - 1e-8) * len(basis)).tolist())


def _checked_weights(weights: Any, samples: Samples, shape: tuple[int, ...]) -> np.ndarray:
    require_known(weights, "weights")
    if is_array(weights) and weights.ndim > 1:
        values = to_host(weights).astype(float)
        if values.shape != shape:
            raise ValueError(f"weights must have shape {shape[-1:]} or {shape}, not {values.shape}.")
    else:
        given = one_column(weights, samples, "weights", entries="entries")
        if not all(value is None or isinstance(value, numbers.Real) for value in given):
            raise TypeError("weights must be 'auto', or one real number for each sample.")
        values = np.array(given, float)
    flat = values.reshape(-1, shape[-1])
    rows = np.flatnonzero((~np.isfinite(flat) | (flat < 0)).any(axis=0))
    if rows.size:
        raise ValueError(
            "weights must be finite and not negative, but are not for "
            f"{samples.names.describe(rows.tolist())}."
        )
    if ((flat == 0) != (flat[0] == 0)).any():
        raise ValueError("The problems of a stack must have their zero weights on the same samples.")
    if np.count_nonzero(flat[0]) < 2:
        raise ValueError("weights must be positive for at least 2 samples.")
    return values


def _check_freedom(terms: tuple[Term, ...], rank: int, n_samples: int) -> None:
    if n_samples - rank >= 3:
        return
    names = [term.name or str(place) for place, term in enumerate(terms)]
    name, largest = max(zip(names, terms, strict=True), key=lambda pair: pair[1].rank)
    raise ValueError(
        f"The covariates {listed(names)} leave {n_samples - 1 - rank} degrees of freedom of {n_samples} "
        f"samples, which is too few. Column {name!r}, read as {largest.reading}, takes {largest.rank}. Use "
        "fewer covariates, and pass a quantity as floats."
    )


def read_study(covariates: Sheet, weights: Any, samples: Samples, shape: tuple[int, ...]) -> Study:
    """`shape` is that of the data without its features."""
    n_samples = shape[-1]
    kept = None
    kept_weights = None
    if weights is not None:
        weights = _checked_weights(weights, samples, shape)
        if not weights.all():
            kept = tuple(np.flatnonzero(weights.reshape(-1, n_samples)[0]).tolist())
        relative = weights if kept is None else weights[..., list(kept)]
        relative = np.maximum(relative / relative.max(axis=-1, keepdims=True), _LEAST_WEIGHT)
        kept_weights = relative if relative.min() < 1 else None
    columns, text = Chosen([]) if covariates is None else choose(covariates, samples, "covariates")
    if not columns:
        return Study(weights=weights, kept=kept, kept_weights=kept_weights)
    rows = list(kept or range(n_samples))
    chosen = Chosen([column.some(rows) for column in columns], text)
    names = samples.names.some(rows) if kept else samples.names
    formula, used = apply_formula(chosen, names, "covariates")
    terms = learn_terms(used, names, "covariates")
    # A column of IDs is refused before its n x n design is decomposed.
    _check_freedom(terms, max(term.rank for term in terms), len(rows))
    design = Design.of(terms, used, names, "covariates")
    _check_freedom(terms, design.rank, len(rows))
    basis = np.zeros((n_samples, design.rank))
    basis[rows] = design.basis(used, names, "covariates")
    design = replace(design, formula=formula)
    for row in sorted(set(range(n_samples)) - set(rows)):
        with suppress(ValueError):  # a dropped sample may have a gap, or a label of its own
            basis[row] = design.basis([column.some([row]) for column in columns], Names(), "covariates")
    return Study(design, basis, weights, kept, tuple(used), basis[rows], kept_weights, chosen)

"""A kernel's first use: a small comparison with the plain body, in float64 on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._registry import to_host
from ..packed import pack
from ..words import GAP, words_of
from .calls import Call, Layout
from .plain import plain_results

_TOLERANCE = 5e-5  # Of the largest entry. A product in TF32 would miss it.
_WIDTH = 272


class Variant(NamedTuple):
    """A small call that compiles to the same code as the calls that it stands for."""

    call: Call
    type_name: str
    n: int
    d: int
    k: int
    is_by_columns: bool
    has_centre: bool
    has_factors: bool


def _like(size: int, most: int) -> int:
    """Return a size that takes the same tile. Triton also compiles apart for one, and for multiples of 16."""
    tile = 1 << (size - 1).bit_length()
    return size if size <= 8 else (tile if tile <= most else most + 16) - (size % 16 != 0)


def variant_of(call: Call, layout: Layout, type_name: str, has_centre: bool, has_factors: bool) -> Variant:
    n, d, row_step, column_step, count, *_ = layout
    rows = _like(n, 1024 if n > 1024 and call.operation == "left" else 128)
    if call.n_packed:
        call = call._replace(n_packed=rows)
    if call.n_tested:  # Each matrix has its own rows.
        n_matrices = call.n_tested + call.n_nuisance
        rows = n_matrices * _like(n // n_matrices, 128)
    is_by_columns = column_step != 1
    is_odd = d % 16 != 0 or (row_step % 16 != 0 and not is_by_columns)
    return Variant(
        call, type_name, rows, _WIDTH + is_odd, _like(count, 128), is_by_columns, has_centre, has_factors
    )


def _arrays(variant: Variant) -> list[np.ndarray | None]:
    """Return values that every stored type holds exactly."""
    call, type_name, n, d, count, _, has_centre, has_factors = variant
    rng = np.random.default_rng(0)
    stored = (
        rng.integers(0, 2 if type_name == "bool" else 3 if call.entries != "values" else 60, (n, d)) * 1.0
    )
    if call.operation in ("cutoff", "peaks"):
        stored = np.round(1024 * rng.standard_normal((n, d))) / 1024
        return [stored, None, None, np.full((n, 1), 100.0) if count else None]
    if call.operation == "resampled":
        n_samples = n // (call.n_tested + call.n_nuisance)
        stored = rng.uniform(-0.5, 0.5, (n, d)).astype(np.float32) / np.float32(
            n_samples * (1 + call.n_nuisance) ** 0.5
        )
        return [stored.astype(float), None, None, rng.integers(-1, 2, (count, n_samples)) * 1.0]
    if call.n_packed:
        codes = rng.choice([0, 2, 3, GAP][: 3 + call.has_gaps], (d, n)).astype(np.uint8)
        stored = words_of(pack(codes)).T
    if "float" in type_name:
        stored[1:, ::7] = np.nan if call.has_gaps and call.gap_code is None else stored[1:, ::7] / 2
    if call.gap_code is not None:
        stored[stored == call.gap_code] = 1 + (call.gap_code == 1)
        can_hold = "float" in type_name or (
            type_name != "bool" and np.array(call.gap_code).astype(int).astype(type_name) == call.gap_code
        )
        stored[1:, ::5] = call.gap_code if call.has_gaps and can_hold else stored[1:, ::5]

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32).astype(float)

    centre = 4 * normal(1, d) if has_centre else None
    rows = normal(count, d if call.operation == "right" else n) if count else None
    return [stored, centre, normal(1, d) if has_factors else None, rows]


def fault_of(
    variant: Variant, place: Callable[[np.ndarray, str], Array], run: Callable[..., tuple[Array, ...]]
) -> str | None:
    """Return how `run(call, *arrays)` is wrong, or None. `place` sends values, in a named type."""
    on_host = _arrays(variant)
    placed = [None if array is None else place(array, "float32") for array in on_host[1:]]
    values = np.asarray(on_host[0])
    stored = (
        place(values.T, variant.type_name).T if variant.is_by_columns else place(values, variant.type_name)
    )
    found = to_host(run(variant.call, stored, *placed)[0])
    with np.errstate(all="ignore"):
        expected = plain_results(variant.call, *on_host)[0]
        error = np.abs(np.where(found == expected, 0, found - expected)).max()
    if error <= _TOLERANCE * np.abs(expected[np.isfinite(expected)]).max(initial=0):
        return None
    return f"at its first use it differed from the plain body by {error:.2g}"

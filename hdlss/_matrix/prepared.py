"""Data that keeps what has been computed from it, for the next call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hdlss_backends import backend_of, is_array, to_host

from .._sources.storage import Storage
from .centred import CentredMatrix

# These change how a call works, and not what the data is.
_PER_CALL = ("progress", "calibrate", "solver")


def _same(first: Any, second: Any) -> bool:
    if first is second or first is None or second is None:
        return first is second
    if hasattr(first, "equals"):
        return type(first) is type(second) and bool(first.equals(second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    return not hasattr(second, "equals") and np.array_equal(to_host(first), to_host(second))


class Prepared:
    """What `prepare` returns: data with its options, its moments, its Gram matrix and its spectrum."""

    def __init__(self, X: Any, options: dict[str, Any], finest: CentredMatrix) -> None:
        self.X, self.options = X, options
        self._matrices: dict[tuple[bool, bool], CentredMatrix] = {(True, False): finest}

    @property
    def storage(self) -> Storage:
        return self._matrices[True, False].storage.whole

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `X`."""
        return self.storage.shape

    def __repr__(self) -> str:
        return f"Prepared(shape={self.shape})"

    def check(self, given: Mapping[str, Any], free: tuple[str, ...] = ()) -> None:
        for name, value in given.items():
            own = self.options.get(name)
            if name == "solver" and "auto" not in (own, value) and own != value:
                raise ValueError(f"solver={value!r} contradicts the {own!r} that X was prepared with.")
            if name in _PER_CALL + free or (
                name == "like" and is_array(value) and backend_of(value) is self.storage.backend
            ):
                continue
            if value is not None and not _same(own, value):
                is_short = own is None or isinstance(own, (str, int, float))
                shown = f"{name}={own!r}" if is_short else f"other {name}"
                raise ValueError(
                    f"{name} contradicts the prepared data, which has {shown}. Leave it out, or pass it to "
                    "prepare."
                )

    def matrix(self, widest: bool, weigh: Callable[[CentredMatrix], CentredMatrix] | None) -> CentredMatrix:
        """In float64 or in the data's own type, and with the automatic weights that `weigh` finds."""
        widest = widest or self._matrices[True, False].dtype == self.storage.dtype
        key = (widest, weigh is not None)
        if key not in self._matrices:
            if weigh is not None:
                self._matrices[key] = weigh(self.matrix(widest, None))
            else:
                finest = self._matrices[True, False]
                model = finest.model.changed(dtype=self.storage.dtype)
                self._matrices[key] = CentredMatrix(
                    finest.base.rounded(model), model, finest.plan, finest.options
                )
        return self._matrices[key]

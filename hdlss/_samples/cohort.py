"""All that is known of the samples of one analysis before any value is read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hdlss_backends import Array, Backend, DType

from .._conditions import check_memory
from .._labels.lookup import Samples
from .._names.names import Names
from .._types import Seed, Sheet
from .model import SampleModel, with_zeros
from .study import Study


@dataclass(frozen=True, eq=False)
class Cohort:
    """The samples, their model, and the shape and type of their data. Samples of weight 0 are not counted."""

    model: SampleModel
    study: Study
    all_samples: Names  # These are as the user passed them, with those of weight 0.
    n_all_samples: int
    sheet: Sheet
    samples: Names
    stack: tuple[int, ...]  # The leading axes of the data, along which lie independent problems.
    n_features: int
    input_type: DType  # The floating type of the results.
    resolution: float  # Values that differ by less than this share of their size are equal up to rounding.
    common_seed: Callable[[], list[int] | None]

    # These follow from the model.
    backend: Backend = field(init=False)
    xp: Any = field(init=False)
    dtype: DType = field(init=False)  # The type in which the work is done.
    n_samples: int = field(init=False)
    degrees: int = field(init=False)  # The degrees of freedom that the mean and the covariates leave.
    max_rank: int = field(init=False)

    def __post_init__(self) -> None:
        model = self.model
        object.__setattr__(self, "backend", model.backend)
        object.__setattr__(self, "xp", model.backend.xp)
        object.__setattr__(self, "dtype", model.dtype)
        object.__setattr__(self, "n_samples", model.n_samples)
        object.__setattr__(self, "degrees", model.degrees)
        object.__setattr__(self, "max_rank", min(model.degrees, self.n_features))

    @property
    def readable(self) -> bool:
        """Whether values are known, as they are not under a trace."""
        return self.backend.readable(self.model.like)

    @property
    def roll(self) -> Samples:
        """All the samples, with their sheet. A column that the user gives has a value for each."""
        return Samples(self.all_samples, self.n_all_samples, self.sheet)

    @property
    def n_effective(self) -> int:
        """The papers' n: so many samples without covariates would have these degrees of freedom."""
        return self.degrees + 1

    def describe_rows(self, rows: list[int]) -> str:
        """Return words for some samples: their names, or else the row numbers that the user knows."""
        kept = self.study.kept
        return self.all_samples.describe(rows if kept is None else [kept[row] for row in rows])

    def describe_samples(self) -> str:
        lost = self.n_samples - self.n_effective
        return f"n_samples={self.n_samples}" + (f", of which the covariates take {lost}" if lost > 0 else "")

    def require_samples(self, count: int, purpose: str) -> None:
        if min(self.n_effective, self.n_samples) < count:
            raise ValueError(
                f"{purpose} needs at least {count} samples, but X has {self.describe_samples()}."
            )

    def require_memory(self, shape: tuple[int, ...], copies: int, fix: str) -> None:
        """Refuse work that holds `copies` arrays of this shape for each problem, if they would not fit."""
        check_memory(self.model.like, (*self.stack, *shape), copies, fix, self.input_type)

    def shared_rng(self, rng: Seed) -> Seed:
        """Return `rng`, or without one a seed that all the processes which hold the data share."""
        return self.common_seed() if rng is None else rng

    def asarray(self, values: Any) -> Array:
        """Return host numbers in the working type, beside the model's arrays."""
        return self.backend.asarray(values, self.model.like, self.dtype)

    def output(self, values: Array) -> Array:
        """Return values in the input's floating type; a single one as a scalar, if the library has those."""
        if values.dtype != self.input_type:
            values = self.xp.astype(values, self.input_type)
        return values if values.ndim else values[()]

    def among_all_samples(self, values: Array) -> Array:
        """Return values (..., n) of the samples, with zeros put in for those of weight 0."""
        kept = self.study.kept
        return values if kept is None else with_zeros(values, kept, self.n_all_samples)

"""Sources that wrap a source. They compose in any order, work block by block, and copy nothing whole."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hdlss_backends import GapCode, Partial, TakeRows, Task

from .._names.names import Names
from .storage import Report, Storage

# Copying the chosen rows of a block costs about as much as centring it.
_CHOOSING_COST = 40


class Wrapper(Storage):
    """The same as `source`, in all that a subclass does not change."""

    def __init__(self, source: Storage, shape: tuple[int, ...] | None = None) -> None:
        super().__init__(shape or source.shape, source.dtype, source.like)
        self.source = source
        self.samples = source.samples
        self.features = source.features
        self.sheet = source.sheet
        self.specifics = source.specifics
        self.unreadable = source.unreadable
        self.missing_value = source.missing_value
        self.may_hold_codes = source.may_hold_codes
        self.needs_origin = source.needs_origin
        self.reading_cost = source.reading_cost
        self.product_cost = source.product_cost
        self.gram_cost = source.gram_cost

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        return self.source.partials(task, columns, report)

    @property
    def is_on_host(self) -> bool:
        return self.source.is_on_host

    def common_seed(self) -> list[int] | None:
        return self.source.common_seed()

    def reads_columns_cheaply(self) -> bool:
        return self.source.reads_columns_cheaply()


class Renamed(Wrapper):
    def __init__(
        self, source: Storage, samples: Names, features: Names, unreadable: Mapping[int, str] | None = None
    ) -> None:
        super().__init__(source)
        self.samples = samples
        self.features = features
        self.unreadable = unreadable or source.unreadable

    def transposed(self) -> Storage:
        return self.source.transposed()

    def glimpse(self, columns: list[int]) -> np.ndarray | None:
        return self.source.glimpse(columns)

    def scattered_entries(self) -> np.ndarray | None:
        return self.source.scattered_entries()


class WithSheet(Renamed):
    def __init__(self, source: Storage, sheet: Any) -> None:
        super().__init__(source, source.samples, source.features)
        self.sheet = sheet


class WithoutCodes(Renamed):
    """Data in which no value is taken for a code that was not declared."""

    def __init__(self, source: Storage) -> None:
        super().__init__(source, source.samples, source.features)
        self.may_hold_codes = False


class Decoded(Wrapper):
    """With NaN for a code that stands for a gap."""

    def __init__(self, source: Storage, code: float) -> None:
        super().__init__(source)
        self.missing_value = self._code = code

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        return self.source.partials(task.after(GapCode(self._code)), columns, report)

    def transposed(self) -> Storage:
        return Decoded(self.source.transposed(), self._code)

    def glimpse(self, columns: list[int]) -> np.ndarray | None:
        return self.source.glimpse(columns)


class SomeRows(Wrapper):
    """Messages give each row the number that it has in `source`."""

    def __init__(self, source: Storage, rows: Sequence[int]) -> None:
        super().__init__(source, (*source.shape[:-2], len(rows), source.shape[-1]))
        self.rows = tuple(rows)
        self.samples = source.samples.some(rows)
        self.reading_cost = source.reading_cost + _CHOOSING_COST

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        return self.source.partials(task.after(TakeRows(self.rows)), columns, report)

    def transposed(self) -> Storage:
        if list(self.rows) != sorted(set(self.rows)):
            return super().transposed()
        return SomeColumns(self.source.transposed(), np.array(self.rows))

    def place(self, row: int, column: int | None = None) -> str:
        return self.source.place(self.rows[row], column)

    def describe_rows(self, rows: list[int]) -> str:
        return self.source.describe_rows([self.rows[row] for row in rows])


class SomeColumns(Wrapper):
    """`columns` are in ascending order."""

    def __init__(self, source: Storage, columns: np.ndarray) -> None:
        super().__init__(source, (*source.shape[:-1], len(columns)))
        self.columns = columns
        self.features = source.features.some(columns.tolist())
        self.specifics = source.specifics.of_columns(columns)
        self.unreadable = {
            int(np.searchsorted(columns, column)): message
            for column, message in source.unreadable.items()
            if column in columns
        }

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        return self.source.partials(task, self.columns if columns is None else self.columns[columns], report)

    def transposed(self) -> Storage:
        return SomeRows(self.source.transposed(), self.columns.tolist())


class AboutZero(Wrapper):
    """Data that is not to be centred, so that no feature may be shifted on its way to a kernel."""

    def __init__(self, source: Storage) -> None:
        super().__init__(source)
        self.needs_origin = False

    def transposed(self) -> Storage:
        return AboutZero(self.source.transposed())

    def scattered_entries(self) -> np.ndarray | None:
        return self.source.scattered_entries()

"""Some of the samples of a storage, chosen block by block with no copy of the whole."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task, backend_of

from .storage import Report, Storage


def _on_rows(block: Array, *, on_chosen: Callable[..., Partial], chosen: Array, **arguments: Any) -> Partial:
    return on_chosen(backend_of(block).xp.take(block, chosen, axis=block.ndim - 2), **arguments)


class SomeRows(Storage):
    def __init__(self, whole: Storage, rows: list[int], transposed: bool = False) -> None:
        *batch, n_rows, n_columns = whole.shape
        super().__init__(
            (*batch, n_rows, len(rows)) if transposed else (*batch, len(rows), n_columns),
            whole.dtype,
            whole.like,
        )
        self._whole, self.rows, self._is_transposed = whole, rows, transposed
        self.samples, self.features = whole.samples.some(rows), whole.features
        self.reading_cost = whole.reading_cost + 40
        self.missing_value, self.origin = whole.missing_value, whole.origin
        self.may_hold_codes, whole.may_hold_codes = whole.may_hold_codes, False

    @property
    def whole(self) -> Storage:
        return self._whole

    def _transposed(self) -> Storage:
        return SomeRows(self.whole.transposed(), self.rows, transposed=True)

    def reads_columns_cheaply(self) -> bool:
        return self.whole.reads_columns_cheaply()

    def place(self, row: int, column: int | None = None) -> str:
        return self.whole.place(self.rows[row], column)

    def describe_samples(self, rows: list[int]) -> str:
        return self.whole.describe_samples([self.rows[row] for row in rows])

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        if self._is_transposed:
            return self.whole.partials(task, np.array(self.rows), report)
        task = self.decoding(task) if self.wants_extremes else task
        shared = {**task.shared, "chosen": self.backend.asarray(self.rows, self.like)}
        options = {**task.options, "on_chosen": task.kernel}
        return self.whole.partials(
            task._replace(kernel=_on_rows, options=options, shared=shared), columns, report
        )

"""The storage of genotypes: passes over blocks of markers at two bits a call."""

import functools
from collections.abc import Iterator

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, TakeRows, Task, backend_of, passes, spans, threads
from hdlss_backends.forms import stays_lazy
from hdlss_backends.tuned.packed import Packed, Unpack, codes_of, pack

from ..._names.names import Names
from ..._types import Data
from ..request import Request
from ..storage import Report, Storage, blocks_of
from ..streamed import read_failure
from .axes import PanelSpecifics
from .source import NOT_CALLED, Genotypes

# Decoded entries of one block: in cache for a few vectors, and wide enough to outweigh an n x n result.
_THIN_ENTRIES, _WIDE_ENTRIES, _SENT_ENTRIES = 2**20, 2**23, 2**25
_WIDE_MARKERS = 5120
_MOST_MARKERS = 2**14  # Sums over a block must fit 16 bits.
_FEW_ROWS = 1 / 5  # fewer people are cut from the bytes, and more from the decoded block
_DECODING_COST = 30


def _host_spans(n_markers: int, n_people: int, is_thin: bool) -> list[slice]:
    """Cut the markers into blocks of one width, of which each thread gets as many."""
    wide = max(_WIDE_ENTRIES // n_people, min(2 * n_people, _WIDE_MARKERS))
    widest = max(16, min(_THIN_ENTRIES // n_people if is_thin else wide, _MOST_MARKERS))
    count = -(-n_markers // widest)
    if n_markers * n_people > _THIN_ENTRIES:
        count += -count % threads.count()
    return spans(n_markers, max(1, -(-n_markers // max(count, 1))))


class _Stored(Storage):
    reading_cost = _DECODING_COST
    missing_value = float(NOT_CALLED)

    def __init__(self, panel: Genotypes, like: Array | None) -> None:
        like = np.empty(0) if like is None else like
        super().__init__(panel.shape, backend_of(like).xp.float32, like)
        self.panel = panel
        self.specifics = PanelSpecifics(panel)
        self.samples = Names(panel.sample_names)
        self.features = Names(panel.feature_names)
        self._dosages = panel._uses_dosages and any(file.has_dosages for file in panel._files)
        if self.backend is NUMPY and not self._dosages:
            self.reading_cost, self.product_cost = 0, 0.6  # a raw product needs no centring

    def transposed(self) -> Storage:
        return _ByPeople(self)

    def _fetch(
        self, task: Task, columns: np.ndarray, span: slice
    ) -> tuple[Task, np.ndarray, int, np.ndarray | None]:
        """The task and the data of a block, with the number of its people and those of them that count."""
        try:
            stored = self.panel._read(columns[span], self._dosages)
        except (OSError, EOFError, RuntimeError) as error:
            raise read_failure(slice(columns[span][0], columns[span][-1] + 1), False, error) from error
        task = task.cut(span)
        rows = self.panel._rows
        n_people = self.panel._n_stored
        while (steps := task.coding.steps) and isinstance(steps[0], TakeRows):
            rows = steps[0].positions if rows is None else rows[steps[0].positions]
            task = task.with_steps(steps[1:])
        if rows is not None and self._dosages:
            return task, stored[:, rows], len(rows), None
        if rows is not None and (len(rows) < _FEW_ROWS * n_people or self.backend is not NUMPY):
            return task, pack(codes_of(stored, rows)), len(rows), None
        return task, stored, n_people, rows

    def _on_host(self, task: Task, stored: np.ndarray, n_people: int, rows: np.ndarray | None) -> Partial:
        if self._dosages:
            return passes.sweep(task, stored.T)
        packed = Packed(stored, n_people, rows)
        is_one_problem = all(array.ndim == 2 for array in (*task.sliced.values(), *task.shared.values()))
        if task.is_lazy and is_one_problem and stays_lazy(task.block(packed)):
            return task.run(packed)
        return passes.sweep(task, packed.decoded(task.coding.dtype))

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        columns = np.arange(self.shape[-1]) if columns is None else columns
        n_people = self.panel._n_stored
        fetch = functools.partial(self._fetch, task, columns)
        if self.backend is not NUMPY:  # the bytes travel, and the device decodes them
            for part, stored, count, _ in threads.ahead(
                fetch, spans(len(columns), max(16, _SENT_ENTRIES // n_people))
            ):
                sent = self.backend.asarray(np.ascontiguousarray(stored.T), self.like)
                yield from blocks_of(
                    part if self._dosages else part.after(Unpack(count)), sent, len(columns), report
                )
            return
        parts = _host_spans(len(columns), n_people, is_thin=not task.is_square)
        for partial in threads.each(lambda span: self._on_host(*fetch(span)), parts):
            yield partial
            report(1 / len(parts))


class _ByPeople(Storage):
    """The transpose, for more people than markers. Each slab of people reads all the markers."""

    def __init__(self, stored: _Stored) -> None:
        super().__init__(stored.shape[::-1], stored.dtype, stored.like)
        self._stored = stored

    def transposed(self) -> Storage:
        return self._stored

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        people = np.arange(self.shape[-1]) if columns is None else columns
        for span in spans(len(people), max(16, _SENT_ENTRIES // self.shape[0])):
            values = _Stored(self._stored.panel._at(people[span]), self.like).values()
            yield from blocks_of(task.cut(span), values.mT, len(people), report)


def is_genotypes(X: Data) -> bool:
    return isinstance(X, Genotypes)


def open_genotypes(X: Genotypes, request: Request) -> Storage:
    return _Stored(X, request.like)

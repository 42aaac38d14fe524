"""The storage of genotypes: passes over blocks of markers at two bits a call."""

from collections.abc import Iterator

import numpy as np

from hdlss_backends import (
    NUMPY,
    Array,
    Encoded,
    Partial,
    TakeRows,
    Task,
    backend_of,
    passes,
    spans,
    staging,
    threads,
)
from hdlss_backends.forms import stays_lazy
from hdlss_backends.tuned.packed import Packed, codes_of, pack
from hdlss_backends.tuned.words import Words, some_people

from ..._names.names import Names
from ..._types import Data
from ..request import Request
from ..storage import Report, Storage, blocks_of
from .axes import PanelSpecifics
from .resident import Resident, kept_on_device, read_markers, sent_words
from .source import NOT_CALLED, Genotypes

# Decoded entries of one block: in cache for a few vectors, and wide enough to outweigh an n x n result.
_THIN_ENTRIES, _WIDE_ENTRIES, _DEVICE_ENTRIES = 2**20, 2**23, 2**26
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


def _among(rows: np.ndarray | None, chosen: np.ndarray | None) -> np.ndarray | None:
    """Return the `chosen` ones of some rows. None stands for all."""
    return rows if chosen is None else chosen if rows is None else rows[chosen]


def _some_of(words: Array, markers: np.ndarray, people: np.ndarray | None) -> Array:
    backend = backend_of(words)
    if np.all(np.diff(markers) == 1):
        words = words[int(markers[0]) : int(markers[-1]) + 1, :]
    else:
        words = backend.xp.take(words, backend.asarray(markers.astype(np.int32), words), axis=0)
    return words if people is None else some_people(words, people)


def _reads_codes(task: Task, stored: Encoded) -> bool:
    is_one_problem = all(array.ndim == 2 for array in (*task.sliced.values(), *task.shared.values()))
    return task.is_lazy and is_one_problem and stays_lazy(task.block(stored))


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
        self._words: Array | None = None  # (markers, words), once they are on the device
        if self.backend is NUMPY and not self._dosages:
            self.reading_cost, self.product_cost = 0, 0.6  # a raw product needs no centring

    def transposed(self) -> Storage:
        return _ByPeople(self)

    def reads_columns_cheaply(self) -> bool:
        return self._words is None

    def _on_host(self, task: Task, rows: np.ndarray | None, columns: np.ndarray) -> Partial:
        stored = read_markers(self.panel, columns, self._dosages)
        if self._dosages:
            return passes.sweep(task, (stored if rows is None else stored[:, rows]).T)
        packed = Packed(stored, self.panel._n_stored, rows)
        if rows is not None and len(rows) < _FEW_ROWS * self.panel._n_stored:
            packed = Packed(pack(codes_of(stored, rows)), len(rows), None)
        if _reads_codes(task, packed):
            return task.run(packed)
        return passes.sweep(task, packed.decoded(task.coding.dtype))

    def _dosages_on_device(
        self, task: Task, rows: np.ndarray | None, columns: np.ndarray, report: Report
    ) -> Iterator[Partial]:
        def read(span: slice) -> tuple[slice, np.ndarray]:
            stored = read_markers(self.panel, columns[span], dosages=True)
            return span, stored if rows is None else stored[:, rows]

        parts = spans(len(columns), max(16, staging.BUFFER_BYTES // (4 * self.panel._n_stored)))
        for span, dosages in staging.sent_in_turn(read, parts, self.like, is_thread_safe=True):
            yield from blocks_of(task.cut(span), dosages.mT, len(columns), report)

    def _keep_on_device(self) -> None:
        """Keep the words of this panel's own people and markers, if there is room."""
        panel = kept_on_device(self.panel, self.like)
        file = panel._files[0]
        if isinstance(file, Resident):
            with self.backend.for_keeping():
                self._words = _some_of(file.words, panel._origins[1], panel._rows)

    def _words_of(self, chosen: np.ndarray | None, columns: np.ndarray) -> Iterator[tuple[slice, Array]]:
        """Yield spans of the columns with their words, for the `chosen` ones of the panel's people."""
        is_most = 2 * len(columns) > self.shape[-1]
        if self._words is None and (is_most or isinstance(self.panel._files[0], Resident)):
            self._keep_on_device()
        if self._words is not None:
            yield slice(0, len(columns)), _some_of(self._words, columns, chosen)
            return
        rows = _among(self.panel._rows, chosen)
        for span, words in sent_words(self.panel, columns, self.like):
            yield span, words if rows is None else some_people(words, rows)

    def _calls_on_device(
        self, task: Task, chosen: np.ndarray | None, columns: np.ndarray, report: Report
    ) -> Iterator[Partial]:
        n_people = self.shape[0] if chosen is None else len(chosen)
        for span, words in self._words_of(chosen, columns):
            part = task.cut(span)
            whole = Words(words.mT, n_people)
            if _reads_codes(part, whole):
                yield part.run(whole)
                report(words.shape[0] / len(columns))
                continue
            width = max(16, self.backend.affordable(_DEVICE_ENTRIES, self.like) // n_people)
            for some in spans(words.shape[0], width):
                counts = Words(words[some, :].mT, n_people).decoded(task.coding.dtype)
                yield from blocks_of(part.cut(some), counts, len(columns), report)

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        columns = np.arange(self.shape[-1]) if columns is None else columns
        chosen = None  # People are chosen while they are still codes.
        while (steps := task.coding.steps) and isinstance(steps[0], TakeRows):
            chosen = _among(chosen, steps[0].positions)
            task = task.with_steps(steps[1:])
        rows = _among(self.panel._rows, chosen)
        if self.backend is NUMPY:
            parts = _host_spans(len(columns), self.panel._n_stored, is_thin=not task.is_square)
            for partial in threads.each(
                lambda span: self._on_host(task.cut(span), rows, columns[span]), parts
            ):
                yield partial
                report(1 / len(parts))
        elif self._dosages:
            yield from self._dosages_on_device(task, rows, columns, report)
        else:
            yield from self._calls_on_device(task, chosen, columns, report)


class _ByPeople(Storage):
    """The transpose, for more people than markers. Each slab of people reads all the markers."""

    def __init__(self, stored: _Stored) -> None:
        super().__init__(stored.shape[::-1], stored.dtype, stored.like)
        self._stored = stored

    def transposed(self) -> Storage:
        return self._stored

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        people = np.arange(self.shape[-1]) if columns is None else columns
        for span in spans(len(people), max(16, _DEVICE_ENTRIES // 2 // self.shape[0])):
            values = _Stored(self._stored.panel._at(people[span]), self.like).values()
            yield from blocks_of(task.cut(span), values.mT, len(people), report)


def is_genotypes(X: Data) -> bool:
    return isinstance(X, Genotypes)


def open_genotypes(X: Genotypes, request: Request) -> Storage:
    return _Stored(X, request.like)

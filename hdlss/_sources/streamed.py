"""Host data that is read one slab at a time: files, masked arrays, and arrays bound for a device."""

import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdlss_backends import NUMPY, Array, Coding, Origin, Partial, Task, backend_of, spans, staging

from .._errors import warn
from .._progress import stage
from ..warnings import ChunkLayoutWarning
from .storage import RESOLUTION, InMemory, Report, Storage, blocks_of, scattered

SLAB_ENTRIES = 2**23  # enough for several blocks on each thread, in 32 MB of float32
LARGEST_SLAB_BYTES = 2**30  # for a file whose chunks ask for wider slabs
KEPT_SHARE = 0.25  # of a device's free memory; the rest is for the blocks and the results
FILE_COST = 300  # measured: reading an entry of a file takes as long as a Gram product of 300 samples


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type that holds them, so that the fewest bytes travel."""
    if values.dtype.itemsize == 1 or not values.size:
        return values
    low = values.min()
    high = values.max()
    for kind in (np.int8, np.int16, np.int32):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            narrow = values.astype(kind, copy=False)
            return narrow if values.dtype.kind != "f" or np.array_equal(narrow, values) else values
    return values


def plain_array(values: Any) -> np.ndarray:
    """A dense NumPy array of a plain type, with NaN for masked entries."""
    if hasattr(values, "toarray"):
        values = values.toarray()
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, NUMPY.float_type(values)))
    values = np.asarray(values)
    kind = values.dtype.kind
    is_portable = kind in "iu" or (kind in "bf" and values.dtype.itemsize <= 4)
    # No device takes a foreign byte order, which FITS and NetCDF 3 have.
    dtype = values.dtype.newbyteorder("=") if is_portable else NUMPY.float_type(values)
    return values.astype(dtype, copy=False)


def read_failure(span: slice | None, transposed: bool, cause: BaseException | None) -> OSError:
    axis = "rows" if transposed else "columns"
    block = "a block" if span is None else f"the block of {axis} {span.start} to {span.stop - 1}"
    return OSError(f"Could not read {block} of X, so there is no result: {cause!r}")


def _check_mapping(source: Any) -> None:
    """Reading a mapping past the end of a shortened file would kill the process."""
    mapping = source
    while isinstance(mapping, np.ndarray):
        mapping = mapping.base
    if isinstance(source, np.memmap) and isinstance(mapping, mmap.mmap):
        start = source.offset - source.offset % mmap.ALLOCATIONGRANULARITY
        if mapping.size() < start + len(mapping):
            raise EOFError(f"{source.filename} is shorter than when it was mapped")


def _from_origin(slab: np.ndarray, origin: Origin) -> np.ndarray:
    if origin.to_find:
        origin.values[...] = np.nan_to_num(np.fmax.reduce(slab, -2, keepdims=True), posinf=0, neginf=0)
    slab = slab - origin.values
    return np.where(np.abs(slab) <= RESOLUTION * np.finfo(float).eps * np.abs(origin.values), 0.0, slab)


class Streamed(Storage):
    """`source` has a shape, a NumPy dtype and slicing. Slabs go to the library and device of `like`."""

    def __init__(self, source: Any, like: Array | None, transposed: bool = False) -> None:
        like = np.empty(0) if like is None else like
        backend = backend_of(like)
        narrow = NUMPY.float_type(source) == np.float32
        *stack, n_rows, n_columns = source.shape
        shape = (*stack, n_columns, n_rows) if transposed else source.shape
        super().__init__(shape, backend.xp.float32 if narrow else backend.widest_float(like), like)
        self.source = source
        self.is_transposed = transposed
        self._kept: InMemory | None = None  # all of it, on the device
        self._sends = backend.on_accelerator(like)
        self.reading_cost = 0 if isinstance(source, np.ndarray) and backend.on_cpu(like) else FILE_COST
        self.may_hold_codes = source.dtype.kind in "iu"
        # Rounding to the device's float32 would lose the digits that a large mean leaves for the spread.
        self.needs_origin = not narrow and self.dtype == backend.xp.float32

    def transposed(self) -> Storage:
        return type(self)(self.source, self.like, not self.is_transposed)

    @property
    def is_on_host(self) -> bool:
        return True

    def scattered_entries(self) -> np.ndarray | None:
        if not isinstance(self.source, np.ndarray) or self.is_transposed or self.needs_origin:
            return None
        try:
            _check_mapping(self.source)
        except EOFError:  # the first pass says so
            return None
        return plain_array(scattered(self.source))

    def slab_width(self) -> int:
        """Whole chunks if memory allows, so that a pass decompresses each chunk once."""
        column_entries = math.prod(self.shape[:-1])
        width = max(16, SLAB_ENTRIES // column_entries)
        if self.source.dtype.itemsize == 1 and self.shape[-2] > 1024:
            width *= (
                4  # as many bytes as of float32, so that each thread gets blocks worth their n x n result
            )
        if self._sends:
            width = min(width, max(16, staging.BUFFER_BYTES // (column_entries * self.source.dtype.itemsize)))
        chunks = getattr(self.source, "chunks", None)
        chunk = chunks[-2 if self.is_transposed else -1] if chunks else 1
        if not isinstance(chunk, int) or chunk == 1:
            return width
        affordable = LARGEST_SLAB_BYTES // (column_entries * self.source.dtype.itemsize)
        widest = max(width, min(self.shape[-1] // 8, affordable))
        if min(chunk, self.shape[-1]) <= widest:
            return chunk * max(1, width // chunk)
        rereads = -(-min(chunk, self.shape[-1]) // widest)
        if rereads > 2 and getattr(self.source, "compression", True):
            axis = "rows" if self.is_transposed else "columns"
            warn(
                ChunkLayoutWarning,
                f"X has chunks of shape {chunks}, so a pass decodes each one {rereads} times. "
                f"Store it in chunks of at most {widest} {axis}.",
            )
        return widest

    def slabs(self) -> list[slice]:
        return spans(self.shape[-1], self.slab_width())

    def read(self, span: slice, local_columns: np.ndarray | None) -> Any:
        _check_mapping(self.source)
        slab = self.source[..., span, :] if self.is_transposed else self.source[..., span]
        if local_columns is not None:
            slab = slab[..., local_columns, :] if self.is_transposed else slab[..., local_columns]
        # An array in memory needs no conversion until its blocks are cut.
        if self.backend is not NUMPY or type(slab) not in (np.ndarray, np.memmap):
            slab = plain_array(slab)
        return np.asarray(slab).mT if self.is_transposed else np.asarray(slab)

    def run(self, task: Task, slab: Any, total_columns: int, report: Report) -> Iterator[Partial]:
        # Narrow types travel as they are, and are converted on the device a block at a time.
        wide = slab.dtype.itemsize > 4 or slab.dtype == np.uint32
        dtype = task.coding.dtype if wide and self.backend is not NUMPY else None
        slab = slab if dtype is None else slab.astype(float, copy=False)
        return blocks_of(task, self.backend.asarray(slab, self.like, dtype), total_columns, report)

    def _parts(
        self, task: Task, columns: np.ndarray | None
    ) -> Iterator[tuple[Task, slice, np.ndarray | None]]:
        """For each slab: the task for it, its place in the source, and which of its columns are wanted."""
        for span in self.slabs():
            if columns is None:
                yield task.cut(span), span, None
                continue
            part = slice(*np.searchsorted(columns, [span.start, span.stop]).tolist())
            if part.start < part.stop:
                span = slice(int(columns[part.start]), int(columns[part.stop - 1]) + 1)
                yield task.cut(part), span, columns[part] - span.start

    def _fetch(self, part: tuple[Task, slice, np.ndarray | None]) -> tuple[Task, Any]:
        task, span, local_columns = part
        try:
            slab = self.read(span, local_columns)
        except Exception as error:
            raise read_failure(span, self.is_transposed, error) from error
        if self.needs_origin:
            # On the host, since a code must be matched before rounding, and a dropped row sets no origin.
            for step in task.coding.steps:
                slab = step(slab, np.float64)
            task = task.with_steps(())
        if task.origin is not None:
            slab = _from_origin(slab, task.origin)
        if self._sends:
            slab = _narrowed(slab) if self.source.dtype.kind in "iu" else slab
            if slab.dtype.itemsize > 4 or slab.dtype == np.uint32:
                slab = slab.astype(f"f{self.backend.xp.finfo(task.coding.dtype).bits // 8}", copy=False)
        return task, slab

    def _sent(self, task: Task, columns: np.ndarray | None) -> Iterator[tuple[Task, Array]]:
        is_array = isinstance(
            self.source, np.ndarray
        )  # Not every file's library can be read by several threads.
        return staging.sent_in_turn(self._fetch, self._parts(task, columns), self.like, is_array)

    def _whole_on_device(self) -> InMemory:
        slabs = []
        with stage("Sending") as report, self.backend.for_keeping():
            for _, slab in self._sent(Task(Partial, Coding(self.dtype)), None):
                slabs.append(slab)
                report(slab.shape[-1] / self.shape[-1])
            return InMemory(
                slabs[0] if len(slabs) == 1 else self.backend.xp.concat(slabs, axis=-1), self.dtype
            )

    def partials(self, task: Task, columns: np.ndarray | None, report: Report) -> Iterator[Partial]:
        total_columns = self.shape[-1] if columns is None else len(columns)
        if self._kept is None and columns is None and self._fits_on_device(task):
            self._kept = self._whole_on_device()
        if self._kept is not None:
            yield from self._kept.partials(task, columns, report)
        elif self._sends:
            for part, slab in self._sent(task, columns):
                yield from blocks_of(part, slab, total_columns, report)
        else:
            for part, slab in map(self._fetch, self._parts(task, columns)):
                yield from self.run(part, slab, total_columns, report)

    def reads_columns_cheaply(self) -> bool:
        return self._kept is None

    def _fits_on_device(self, task: Task) -> bool:
        """Whether the slabs can stay for the later passes. They must not depend on this one."""
        if not self._sends or self.needs_origin or task.origin is not None or task.coding.dtype != self.dtype:
            return False
        n_bytes = math.prod(self.shape) * self.source.dtype.itemsize
        return n_bytes <= KEPT_SHARE * self.backend.free_memory(self.like)

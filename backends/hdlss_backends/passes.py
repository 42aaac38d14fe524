"""Run a task over an array of any library, one block of columns at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from . import threads
from ._arrays import Array, spans
from ._numpy import NUMPY
from ._registry import backend_of
from ._tasks import Partial, Task, fold
from .forms import stays_lazy

# Measured on a CPU: a block of this many entries stays in cache, but a Gram product wants thousands of
# columns.
_CACHED_ENTRIES = 2**18
_SQUARE_COLUMNS = 8192
# For a product with a few rows, narrower blocks read memory slowly, and wider ones leave the cache.
_THIN_ENTRIES = 2**19
_THIN_COLUMNS = 512
_LAZY_WIDENING = 8  # A block of which no copy is made need not fit the cache.
_MOST_CPU_ENTRIES = 2**23
# On a device: the usual block, and the range in which a kernel's own arrays are worth a launch.
_DEVICE_ENTRIES = 2**26
_FEWEST_HELD, _MOST_HELD = 2**20, 2**25


def sweep(task: Task, matrix: Array) -> Partial:
    """The result for all the columns."""
    return fold(backend_of(matrix).xp, blocks(task, matrix), task.combine)


def blocks(task: Task, matrix: Array, done: Callable[[int], None] | None = None) -> Iterator[Partial]:
    """Yield the result of each block of columns, in order. `done` is told the width of each."""
    backend = backend_of(matrix)
    n_columns = matrix.shape[-1]
    whole = backend.run_whole(task, matrix)
    if whole is None:
        on_cpu = backend.on_cpu(matrix)
        entries = math.prod(matrix.shape)
        is_small = entries <= _CACHED_ENTRIES and task.height * n_columns <= _THIN_ENTRIES
        if is_small or (task.is_lazy and not on_cpu and stays_lazy(task.block(matrix))):
            whole = task.run(matrix)
        elif on_cpu and backend is not NUMPY and (on_views := _on_host(task, matrix)):
            for partial in blocks(*on_views, done):
                yield Partial(_beside(matrix, partial.totals), _beside(matrix, partial.columns))
            return
        elif on_cpu and matrix.ndim > 2 and matrix.shape[0] > 1 and entries > _MOST_CPU_ENTRIES // 4:
            whole = _by_problem(task, matrix)
        else:
            yield from _in_blocks(task, matrix, on_cpu, done)
            return
    backend.evaluate(*whole)
    yield whole
    if done is not None:
        done(n_columns)


def _in_blocks(
    task: Task, matrix: Array, on_cpu: bool, done: Callable[[int], None] | None
) -> Iterator[Partial]:
    backend = backend_of(matrix)
    n_columns = matrix.shape[-1]
    width = block_width(task, matrix.shape, on_cpu)
    if backend.on_accelerator(matrix):  # Each block costs launches, so it is as large as there is room for.
        height = math.prod(matrix.shape[:-2]) * max(matrix.shape[-2], task.height)
        width = max(16, backend.affordable(_DEVICE_ENTRIES, matrix) // height)
    elif task.is_lazy and not task.is_square and stays_lazy(task.block(matrix)):
        width *= _LAZY_WIDENING
    count = -(-n_columns // width)
    count += -count % threads.count()
    parts = spans(n_columns, -(-n_columns // count))

    # On the host each thread writes its columns in place, which saves joining them and holding them twice.
    in_place = backend is NUMPY and len(parts) > 1
    columns: dict[str, Array] = {}

    def run(span: slice) -> Partial:
        partial = task.cut(span).run(matrix[..., span])
        backend.evaluate(*partial)
        if not in_place:
            return partial
        for name, piece in partial.columns.items():
            if name not in columns:
                columns.setdefault(name, np.empty((*piece.shape[:-1], n_columns), piece.dtype))
            columns[name][..., span] = piece
        return Partial(partial.totals, {})

    for span, partial in zip(parts, (threads.each if in_place else map)(run, parts), strict=True):
        yield partial
        if done is not None:
            done(span.stop - span.start)
    yield Partial({}, columns)


def block_width(task: Task, shape: tuple[int, ...], on_cpu: bool) -> int:
    """Return the most columns of a matrix that one call of the task's kernel should get."""
    n_rows, n_columns = shape[-2:]
    height = math.prod(shape[:-2]) * max(n_rows, task.height)
    if not on_cpu:
        # A kernel's own arrays should stay smaller than the data.
        held = min(max(math.prod(shape) // 2, _FEWEST_HELD), _MOST_HELD)
        return max(16, (held if task.height else _DEVICE_ENTRIES) // height)
    most = max(16, _MOST_CPU_ENTRIES // height)
    if not task.is_square:
        return max(_THIN_ENTRIES // height, min(_THIN_COLUMNS, most))
    # The product of a block must outweigh adding its n x n result to the total.
    fewest = min(n_rows, _SQUARE_COLUMNS) if n_rows <= n_columns else 0
    return max(_CACHED_ENTRIES // height, min(_SQUARE_COLUMNS, most), fewest)


def _beside(matrix: Array, arrays: dict[str, np.ndarray]) -> dict[str, Array]:
    """Return NumPy's results as arrays of the matrix's library, on its device and not the default one."""
    backend = backend_of(matrix)
    return {name: backend.xp.asarray(array, device=backend.device(matrix)) for name, array in arrays.items()}


def _on_host(task: Task, matrix: Array) -> tuple[Task, np.ndarray] | None:
    """The same pass over NumPy views, if every array has one."""
    backend = backend_of(matrix)
    view = backend.host_view(matrix)
    sliced, shared = (
        {name: backend.host_view(a) for name, a in arrays.items()} for arrays in (task.sliced, task.shared)
    )
    if view is None or any(array is None for array in (*sliced.values(), *shared.values())):
        return None
    dtype = np.dtype(f"f{backend.xp.finfo(task.coding.dtype).bits // 8}")
    return task._replace(coding=task.coding._replace(dtype=dtype), sliced=sliced, shared=shared), view


def _by_problem(task: Task, matrix: Array) -> Partial:
    """Split a large stack by problems, since blocks of columns would be a few entries wide."""
    xp = backend_of(matrix).xp

    def part(arrays: dict[str, Array], span: slice) -> dict[str, Array]:
        return {
            name: array[span, ...] if array.ndim == matrix.ndim and array.shape[0] > 1 else array
            for name, array in arrays.items()
        }

    def run(span: slice) -> Partial:
        cut = task._replace(sliced=part(task.sliced, span), shared=part(task.shared, span))
        return sweep(cut, matrix[span, ...])

    def join(results: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: xp.concat([result[name] for result in results], axis=0) for name in results[0]}

    problems_at_once = max(1, _CACHED_ENTRIES // math.prod(matrix.shape[1:]))
    partials = list(threads.each(run, spans(matrix.shape[0], problems_at_once)))
    return Partial(join([p.totals for p in partials]), join([p.columns for p in partials]))

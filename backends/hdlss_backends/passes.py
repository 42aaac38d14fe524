"""Run a task over an array of any library, one block of columns at a time."""

import math
from collections.abc import Iterator

import numpy as np

from . import threads
from ._arrays import Array, spans
from ._registry import backend_of
from ._tasks import Partial, Task, fold

# Measured: a block of this many entries stays in cache, but a Gram product wants thousands of columns.
_CACHED_ENTRIES = 2**18
_CPU_ENTRIES = 2**23
_CPU_COLUMNS = 8192
_DEVICE_ENTRIES = 2**26


def sweep(task: Task, matrix: Array) -> Partial:
    """The result for all the columns."""
    return fold(backend_of(matrix).xp, (partial for partial, _ in blocks(task, matrix)), task.combine)


def blocks(task: Task, matrix: Array) -> Iterator[tuple[Partial, int]]:
    """The result and the width of each block of columns, in order."""
    backend = backend_of(matrix)
    whole = backend.run_whole(task, matrix)
    if whole is not None:
        yield whole, matrix.shape[-1]
        return
    on_views = _on_host(task, matrix) if math.prod(matrix.shape) > _CACHED_ENTRIES else None
    if on_views is not None:
        for partial, width in blocks(*on_views):
            yield Partial(_beside(matrix, partial.totals), _beside(matrix, partial.columns)), width
        return
    on_cpu = backend.on_cpu(matrix)
    if on_cpu and matrix.ndim > 2 and matrix.shape[0] > 1 and math.prod(matrix.shape) > _CPU_ENTRIES // 4:
        yield _by_problem(task, matrix), matrix.shape[-1]
        return
    parts = _block_spans(matrix.shape, on_cpu, task.width)
    if task.only_products and not on_cpu and not task.steps and matrix.dtype == task.dtype:
        parts = [slice(0, matrix.shape[-1])]  # a device's product would copy a slice
    if isinstance(matrix, np.ndarray) and len(parts) > 1:
        yield from _on_threads(task, matrix, parts)
        return
    for span in parts:
        partial = task.cut(span).run(backend.xp, matrix[..., span])
        yield backend.evaluated(partial), span.stop - span.start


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
    dtype = np.dtype(f"f{backend.xp.finfo(task.dtype).bits // 8}")
    return task._replace(dtype=dtype, sliced=sliced, shared=shared), view


def _block_spans(shape: tuple[int, ...], on_cpu: bool, limit: int | None) -> list[slice]:
    n_rows, n_columns, rows = *shape[-2:], math.prod(shape[:-1])
    if on_cpu:
        widest = max(_CACHED_ENTRIES // rows, min(_CPU_COLUMNS, max(_CPU_ENTRIES // rows, 16)))
        # The product of a block must outweigh adding its n x n result to the total.
        widest = max(widest, min(n_rows, _CPU_COLUMNS) if n_rows <= n_columns else 0)
    else:
        widest = max(_DEVICE_ENTRIES // rows, 16)
    if limit is not None:
        widest = min(limit, max(widest, _CPU_ENTRIES // rows))
    count = -(-n_columns // widest)
    count += -count % threads.count() if math.prod(shape) > _CACHED_ENTRIES else 0
    return spans(n_columns, -(-n_columns // count))


def _on_threads(task: Task, matrix: np.ndarray, parts: list[slice]) -> Iterator[tuple[Partial, int]]:
    # Each thread writes its columns in place, which saves joining them and holding them twice.
    columns: dict[str, Array] = {}

    def run(span: slice) -> tuple[Partial, int]:
        partial = task.cut(span).run(np, matrix[..., span])
        for name, piece in partial.columns.items():
            if name not in columns:
                columns.setdefault(name, np.empty((*piece.shape[:-1], matrix.shape[-1]), piece.dtype))
            columns[name][..., span] = piece
        return Partial(partial.totals, {}), span.stop - span.start

    yield from threads.each(run, parts)
    yield Partial({}, columns), 0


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

"""Dask: run a task on the workers that hold the chunks. Importing this module imports Dask."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback

from ._arrays import Array, spans
from ._tasks import Partial, Task, fold
from .passes import sweep

_FAN_IN = 4
# The workers reduce the blocks to at most this many results, which is what travels to the caller.
_RESULTS = 16


class BlockError(Exception):
    """A block of columns could not be computed; `span` is None if it did not fail a second time."""

    def __init__(self, span: slice | None) -> None:
        super().__init__(span)
        self.span = span


class _Argument:
    """Keeps Dask from searching a value for graphs, or hashing it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(argument: _Argument, chunk: Any) -> Partial:
    task, local_columns = argument.value
    return sweep(task, chunk if local_columns is None else chunk[..., local_columns])


def _merge(combine: str, *partials: Partial) -> Partial:
    return fold(np, partials, combine)


def whole_columns(array: Array) -> Array:
    """The array with every chunk holding whole columns; chunks that already do are kept."""
    if all(len(chunks) == 1 for chunks in array.chunks[:-1]):
        return array
    return array.rechunk((-1,) * (array.ndim - 1) + ("auto",))


def blocks(
    task: Task,
    array: Array,
    columns: np.ndarray | None,
    report: Callable[[float], None],
) -> Iterator[Partial]:
    """Results for all columns, or some sorted ones. `report` is told each finished share of the work."""
    edges = np.cumsum([0, *array.chunks[-1]])
    positions = edges if columns is None else np.searchsorted(columns, edges)
    sources = []
    results = []
    for index, chunk in enumerate(array.to_delayed().ravel()):
        part = slice(positions[index], positions[index + 1])
        if part.stop > part.start:
            local = None if columns is None else columns[part] - edges[index]
            sources.append((slice(int(edges[index]), int(edges[index + 1])), chunk))
            results.append(dask.delayed(_run)(_Argument((task.cut(part), local)), chunk))
    while len(results) > _RESULTS:
        results = [dask.delayed(_merge)(task.combine, *results[s]) for s in spans(len(results), _FAN_IN)]
    try:
        yield from _compute(results, report)
    except Exception as error:
        raise BlockError(_failing_span(sources)) from error


def _compute(results: list[Any], report: Callable[[float], None]) -> Iterator[Partial]:
    client = getattr(dask.base.get_scheduler(collections=results), "__self__", None)
    if "distributed" in sys.modules and isinstance(client, sys.modules["distributed"].Client):
        futures = client.compute(results)
        try:
            for future in futures:
                yield future.result()
                report(1 / len(futures))
        finally:
            client.cancel(futures)
    else:
        with Callback(posttask=lambda key, result, graph, state, worker: report(1 / len(graph))):
            computed = dask.compute(*results)
        yield from computed


def _failing_span(sources: list[tuple[slice, Any]]) -> slice | None:
    """Dask's errors do not say which chunk they belong to, so find it by halving."""

    def fails(some: list[tuple[slice, Any]]) -> bool:
        try:
            dask.compute(*(dask.delayed(np.shape)(chunk) for _, chunk in some))
        except Exception:
            return True
        return False

    while len(sources) > 1:
        half = len(sources) // 2
        sources = sources[:half] if fails(sources[:half]) else sources[half:]
    return sources[0][0] if fails(sources) else None

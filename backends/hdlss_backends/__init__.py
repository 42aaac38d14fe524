"""Adapters that supply what the array API standard lacks or does slowly, and the running of passes."""

from . import passes, threads
from ._arrays import Array, DType, spans
from ._numpy import NUMPY
from ._pytrees import registered_node
from ._records import record
from ._registry import (
    BACKEND_NAMES,
    backend_named,
    backend_of,
    fused,
    is_array,
    is_compiling,
    is_instance,
    namespace,
    to_host,
)
from ._standard import Backend
from ._tasks import Origin, Partial, Step, Task, fold

__all__ = [
    "BACKEND_NAMES",
    "NUMPY",
    "Array",
    "Backend",
    "DType",
    "Origin",
    "Partial",
    "Step",
    "Task",
    "backend_named",
    "backend_of",
    "fold",
    "fused",
    "is_array",
    "is_compiling",
    "is_instance",
    "namespace",
    "passes",
    "record",
    "registered_node",
    "spans",
    "threads",
    "to_host",
]

"""Adapters that supply what the array API standard lacks or does slowly, and the running of passes."""

from . import forms, operations, passes, staging, threads
from ._arrays import Array, DType, spans
from ._block import Block, Coding, Encoded, Step, decoded, dense, formed, marks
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
from ._steps import GapCode, TakeRows
from ._tasks import Origin, Partial, Task, fold
from .tuned.cutoffs import BySampling
from .tuned.on_numpy import OnNumpy
from .tuned.uncentred import Uncentred

NUMPY.forms = (Uncentred(), OnNumpy(), BySampling())

__all__ = [
    "BACKEND_NAMES",
    "NUMPY",
    "Array",
    "Backend",
    "Block",
    "Coding",
    "DType",
    "Encoded",
    "GapCode",
    "Origin",
    "Partial",
    "Step",
    "TakeRows",
    "Task",
    "backend_named",
    "backend_of",
    "decoded",
    "dense",
    "fold",
    "formed",
    "forms",
    "fused",
    "is_array",
    "is_compiling",
    "is_instance",
    "marks",
    "namespace",
    "operations",
    "passes",
    "record",
    "registered_node",
    "spans",
    "staging",
    "threads",
    "to_host",
]

"""What all result classes share."""

import dataclasses
import math
from typing import Any

import numpy as np

from hdlss_backends import backend_of, is_array

STATIC = {"static": True}

_SHOWN_ENTRIES = 10


def _summary(value: Any) -> str:
    if is_array(value):
        backend = backend_of(value)
        if math.prod(value.shape) > _SHOWN_ENTRIES or not backend.readable(value):
            return f"<{backend.name} {str(value.dtype).rpartition('.')[-1]} {tuple(value.shape)}>"
        text = np.array2string(
            backend.to_host(value), separator=", ", formatter={"float_kind": "{:.5g}".format}
        )
        return " ".join(text.split())
    if isinstance(value, tuple) and len(value) > _SHOWN_ENTRIES:
        return f"({value[0]!r}, ... {len(value) - 1} more)"
    return f"<{type(value).__name__}>" if dataclasses.is_dataclass(value) else repr(value)


def describe(result: Any) -> str:
    """A result's fields, one on a line, with large arrays as their shapes."""
    lines = [
        f"    {field.name}={_summary(getattr(result, field.name))},\n" for field in dataclasses.fields(result)
    ]
    return f"{type(result).__name__}(\n{''.join(lines)})"

"""A fit's fields as the arrays of a file."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from hdlss_backends import to_host

from .._names.names import Texts
from .._sources.networks.leaves import LeafNames
from .archive import write_archive

FORMAT_VERSION = 5
NUMBERED = "numbered"  # stands for the labels 0, 1, 2, ...


def _plain(value: Any) -> Any:
    """What JSON has no form for."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, range):
        return NUMBERED
    if isinstance(value, LeafNames):
        return {"leaves": list(value.shapes.items())}
    if dataclasses.is_dataclass(type(value)):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return list(value)


def write_fit(fit: Any, path: str | os.PathLike[str]) -> None:
    arrays = {}
    metadata = dict[str, Any](result=type(fit).__name__)
    for field in dataclasses.fields(fit):
        value = getattr(fit, field.name)
        if field.metadata.get("static"):
            metadata[field.name] = value
            if isinstance(value, Texts):
                metadata.setdefault("kinds", {})[field.name] = value.kind
        elif value is not None:
            arrays[field.name] = to_host(value)
    # Listed, so that damage to the archive's index cannot pass for a fit that never had an array.
    metadata["arrays"] = list(arrays)
    arrays["hdlss_format"] = np.array(FORMAT_VERSION)
    arrays["metadata"] = np.frombuffer(json.dumps(metadata, default=_plain).encode(), np.uint8)
    write_archive(arrays, path)

"""Write a fit's arrays to a `.npz` file, and read them back."""

import dataclasses
import json
import math
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hdlss_backends import to_host

FORMAT_VERSION = 1

# Deflate expands data by at most this factor, which bounds what a repacked file can honestly hold.
_LARGEST_EXPANSION = 1032


def write_archive(fit: Any, path: str | os.PathLike[str]) -> None:
    arrays, metadata = {}, {"result": type(fit).__name__}
    for field in dataclasses.fields(fit):
        value = getattr(fit, field.name)
        if field.metadata.get("static"):
            metadata[field.name] = value
        else:
            arrays[field.name] = to_host(value)
    arrays["hdlss_format"] = np.array(FORMAT_VERSION)
    arrays["metadata"] = np.frombuffer(json.dumps(metadata).encode(), np.uint8)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".hdlss-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class ArchiveReader:
    """Reads arrays from a `.npz` file, believing no header that the file's size contradicts."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self._archive = archive
        self._file_size = file_size

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def header(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        if not self.has(name):
            raise ValueError(f"it has no array {name!r}")
        member = self._archive.getinfo(f"{name}.npy")
        with self._archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )(file)
            claimed = file.tell() + math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf":
            raise ValueError(f"{name!r} does not hold numbers")
        expansion = 1 if member.compress_type == zipfile.ZIP_STORED else _LARGEST_EXPANSION
        if claimed != member.file_size or claimed > self._file_size * expansion:
            raise ValueError(
                f"the header of {name!r} claims a size of {claimed:,} bytes, which the file does not hold"
            )
        return shape, dtype

    def array(self, name: str) -> np.ndarray:
        _, dtype = self.header(name)
        with self._archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False).astype(
                dtype.newbyteorder("="), copy=False
            )

"""Write a fit's arrays to a `.npz` file, and read them back."""

import errno
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

# Deflate expands data by at most this factor, which bounds what a repacked file can honestly hold.
_LARGEST_EXPANSION = 1032


def write_archive(arrays: dict[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    with _replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def write_texts(texts: dict[str, str]) -> None:
    """Write each path's text. No file is replaced until all the new ones are on the disk."""
    with ExitStack() as replacements:
        for path, text in texts.items():
            file = replacements.enter_context(_replacing(path))
            file.write(text.encode())
            _flush(file)


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Replace the file in one step at the end, so that an interrupted save leaves the old one whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".hdlss-{secrets.token_hex(8)}.tmp")
    try:
        _check_replaceable(target)
        with temporary.open("xb") as file:
            yield file
            _flush(file)
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if (error.strerror or "").startswith("Cannot save"):  # It is about another file of the same save.
            raise
        raise OSError(error.errno, f"Cannot save: {error.strerror or error}", os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _check_replaceable(target: Path) -> None:
    """A rename asks only the folder's leave, and would replace anything."""
    if not target.exists():
        return
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if not target.is_file():
        raise OSError(errno.EINVAL, "it is a pipe or a device, not a regular file")
    if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "the file is read-only")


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

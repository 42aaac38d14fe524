"""The files of a checkpoint, as trees whose tensors stay on disk."""

import json
import operator
import os
import pickle
import struct
from pathlib import Path
from typing import Any

from hdlss_backends import Array, backend_of

from ..._errors import import_extra

# In a Hugging Face folder, in the order of preference.
_WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "diffusion_pytorch_model.safetensors",
    "diffusion_pytorch_model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)


class LazyLeaf:
    """A leaf whose values are read or computed only when some rows are asked for, as `leaf[rows, ...]`."""

    shape: tuple[int, ...]

    def __getitem__(self, key: Any) -> Array:
        raise NotImplementedError


def in_floats(array: Array) -> Array:
    """Return an array in float32, or in float64 if it needs that."""
    backend = backend_of(array)
    with backend.on_device(array):
        return backend.xp.astype(array, backend.float_type(array), copy=False)


class Stored(LazyLeaf):
    """A tensor that stays in its safetensors file until it is sliced."""

    def __init__(self, file: Any, name: str, origin: tuple[Path, bool] | None) -> None:
        self._file = file
        self._name = name
        self._origin = origin
        self.shape = tuple(file.get_slice(name).get_shape())

    def __reduce__(self) -> tuple[Any, ...]:
        if self._origin is None:
            return operator.getitem, ([self._file.get_tensor(self._name)], 0)
        return _reopened, (*self._origin, self._name)

    def __getitem__(self, key: Any) -> Array:
        return (
            self._file.get_slice(self._name)[key[0]] if self.shape else self._file.get_tensor(self._name)[key]
        )


def _reopened(path: Path, as_torch: bool, name: str) -> Stored:
    return open_file(path, as_torch)[name]


def tensors_of(file: Any, origin: tuple[Path, bool] | None = None) -> dict[str, Stored]:
    return {name: Stored(file, name, origin) for name in file.keys()}  # noqa: SIM118


def _weights_in(folder: Path) -> Path:
    """Return the file or the index that has the usual name, or else the only one that could hold weights."""
    for name in _WEIGHTS:
        if (folder / name).is_file():
            return folder / name
    for pattern in ("*.safetensors.index*.json", "*.safetensors", "*.bin.index*.json", "*_model*.bin"):
        found = sorted(folder.glob(pattern))
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise ValueError(
        f"{folder} has no model.safetensors or pytorch_model.bin, nor just one file of weights or index of "
        "shards; pass the file itself."
    )


def files_of(path: str | os.PathLike[str]) -> list[Path]:
    """Return the files that hold the weights: one file, the shards that an index lists, or a folder's."""
    found = Path(os.path.abspath(path))
    if found.is_dir():
        found = _weights_in(found)
    if not (found.suffix == ".json" and ".index" in found.suffixes):
        return [found]
    try:
        shards = set(json.loads(found.read_bytes())["weight_map"].values())
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{found} is damaged, or is no index of shards: {error!r}") from error
    return [found.with_name(name) for name in sorted(shards)]


def _is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"


def _safe_open(path: Path, framework: str) -> Any:
    library = import_extra("safetensors", "safetensors")
    try:
        return library.safe_open(path, framework)
    except library.SafetensorError as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def needs_torch(path: Path) -> bool:
    """NumPy has no bfloat16 or float8."""
    if not _is_safetensors(path):
        return True
    file = _safe_open(path, "numpy")
    return any(file.get_slice(name).get_dtype().startswith(("BF", "F8")) for name in file.keys())  # noqa: SIM118


def open_file(path: Path, as_torch: bool) -> Any:
    if _is_safetensors(path):
        return tensors_of(_safe_open(path, "pt" if as_torch else "numpy"), (path, as_torch))
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"  # the older format cannot be mapped
    try:
        return import_extra("torch", "torch").load(path, "cpu", weights_only=True, mmap=is_archive)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        LookupError,
        ValueError,
        AttributeError,
        TypeError,
        struct.error,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or is no safetensors file, nor one of torch.save that holds only tensors "
            "and plain "
            "values. Load it yourself, and pass its state_dict."
        ) from error

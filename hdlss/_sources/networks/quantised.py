"""Quantised checkpoints. Codes of int8 or float8 are multiplied by their scales, and all others refused."""

import math
import re
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of

from ..sharded import is_dtensor
from .checkpoint_files import LazyLeaf, in_floats
from .leaves import leaves_of, map_leaves

# The endings of the scales, which all multiply, and the codes that each goes with. Beside a weight_scale_inv,
# an int8 may hold two codes of four bits.
_SCALES = {"_scale": r"\bint8|float8_e[45]", "_scale_inv": r"float8_e[45]"}
_PLAIN_FLOAT = r"float(16|32|64)"
_OF_ACTIVATIONS = re.compile(r"(^|\.)(input|output|activation|[qkv]|kv)_scale$")
_USUAL_BLOCK = 128


class Decoded(LazyLeaf):
    """A matrix of codes with one scale in all, for each row, or for each block."""

    def __init__(self, codes: Any, scales: Any, blocks: tuple[int, int]) -> None:
        self._codes = codes
        self._scales = scales
        self._blocks = blocks  # The rows and the columns that share a scale.
        self.shape = tuple(codes.shape)

    def __getitem__(self, key: Any) -> Array:
        codes = in_floats(self._codes[key[0], ...])
        scales = in_floats(self._scales[:, ...] if self._scales.shape else self._scales[None, ...])
        backend = backend_of(codes)
        height, width = self._blocks
        rows = np.arange(self.shape[0])[key[0]]
        with backend.on_device(codes):
            scales = backend.xp.reshape(scales, (-(-self.shape[0] // height), -1))
            scales = backend.take_columns(scales.mT, rows // height).mT
            if scales.shape[1] > 1:
                scales = backend.take_columns(scales, np.arange(self.shape[1]) // width)
            return backend.xp.reshape(backend.xp.reshape(codes, (len(rows), -1)) * scales, codes.shape)


def _blocks(codes: tuple[int, ...], scales: tuple[int, ...]) -> tuple[int, int] | None:
    """Return the height and the width of the blocks that share a scale, or None if the shapes do not tell."""
    if math.prod(scales) == 1:
        return codes[0], 1
    if math.prod(scales) == scales[0] == codes[0]:
        return 1, 1
    if len(codes) != 2 or len(scales) != 2:
        return None
    if scales == (-(-codes[0] // _USUAL_BLOCK), -(-codes[1] // _USUAL_BLOCK)):
        return _USUAL_BLOCK, _USUAL_BLOCK
    divides = codes[0] % scales[0] == 0 and codes[1] % scales[1] == 0
    return (codes[0] // scales[0], codes[1] // scales[1]) if divides else None


def _type_of(leaf: Any) -> str:
    if isinstance(leaf, LazyLeaf):
        leaf = leaf[slice(1) if leaf.shape else None, ...]
    return str(getattr(leaf, "dtype", ""))


def _as_weights(path: str, leaves: dict[str, Any]) -> Decoded | None:
    """Return a leaf times its scales, if those are floats and it has no other companion, as a zero point."""
    endings = [ending for ending in _SCALES if path + ending in leaves]
    if not endings or sum(other.startswith(f"{path}_") for other in leaves) > 1:
        return None
    codes, scales = leaves[path], leaves[path + endings[0]]
    if not (re.search(_SCALES[endings[0]], _type_of(codes)) and re.search(_PLAIN_FLOAT, _type_of(scales))):
        return None
    blocks = _blocks(tuple(codes.shape), tuple(scales.shape)) if codes.shape else None
    return blocks and Decoded(codes, scales, blocks)


def decoded(tree: Any) -> Any:
    """Return a tree with weights in place of 8-bit codes and their scales."""
    leaves = leaves_of(tree)
    weights = {path: found for path in leaves if (found := _as_weights(path, leaves))}
    if not weights:
        return tree
    scales = [path + ending for path in weights for ending in _SCALES]
    changes = weights | dict.fromkeys([*scales, *filter(_OF_ACTIVATIONS.search, leaves)])
    return map_leaves(changes.get, tree)


def _holds_codes(leaf: Any) -> bool:
    """Wide integers may also be counters or positions, which are no matrices."""
    if hasattr(leaf, "__tensor_flatten__") and not is_dtensor(leaf):  # It poses as floats.
        return True
    n_axes = sum(length > 1 for length in getattr(leaf, "shape", ()))
    return n_axes > 0 and bool(re.search(r"int[248]|float[48]" + "|int" * (n_axes > 1), _type_of(leaf)))


def refuse_codes(leaves: dict[str, Any], subject: str) -> None:
    for path, leaf in leaves.items():
        if _holds_codes(leaf):
            raise ValueError(
                f"The leaf {path!r} of {subject} holds integers or other codes, and not weights, as when a "
                "model is quantised in a form that is not decoded here. Dequantise the model, and pass its "
                "state_dict. If the leaf is a buffer, leave it out with exclude=."
            )

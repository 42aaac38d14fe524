"""Quantised checkpoints, which hold codes and scales. The weights are the codes times their scales."""

import math
import re
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of

from .checkpoint_files import LazyLeaf, in_floats
from .leaves import leaves_of, map_leaves

# These leaves belong to formats that pack several codes in one number, or that look them up in a table.
_PACKED = re.compile(
    r"(^|\.)(qweight|qzeros|weight_packed|weight_scale_2|weight_zero_point|SCB|absmax|quant_map|quant_state"
    r"|_packed_params|\w+_proj_blocks)(\.|$)"
)
_SCALES = ("_scale", "_scale_inv")  # Both multiply the codes, whatever the second's name suggests.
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


def _holds_codes(leaf: Any) -> bool:
    return bool(getattr(leaf, "shape", ())) and bool(re.search(r"float8|\bint8", str(leaf[:1, ...].dtype)))


def _refusal(path: str, subject: str) -> ValueError:
    return ValueError(
        f"The leaf {path!r} shows that {subject} is quantised in a form that is not decoded here, so its "
        "numbers are codes and not weights. Dequantise the model, and pass its state_dict."
    )


def decoded(tree: Any, subject: str) -> Any:
    """Return a tree with weights in place of 8-bit codes and their scales."""
    leaves = leaves_of(tree)
    changes: dict[str, Any] = {}
    for path, leaf in leaves.items():
        of_scales = next((path + ending for ending in _SCALES if path + ending in leaves), None)
        if of_scales is None or not _holds_codes(leaf):
            continue
        blocks = _blocks(tuple(leaf.shape), tuple(leaves[of_scales].shape))
        if blocks is None:
            raise _refusal(of_scales, subject)
        changes[path] = Decoded(leaf, leaves[of_scales], blocks)
        changes[of_scales] = None
    if not changes:
        return tree
    changes |= dict.fromkeys(filter(_OF_ACTIVATIONS.search, leaves))
    return map_leaves(changes.get, tree)


def refuse_packed(all_leaves: dict[str, Any], chosen: dict[str, Any], subject: str) -> None:
    """Refuse a chosen leaf of a layer whose weights are packed, also if its tables were left out."""
    layers = {}
    for path, leaf in all_leaves.items():
        match = _PACKED.search(path)
        # Beside a packed matrix of MLX's lie its scales and its biases.
        is_mlx = path.endswith(".scales") and f"{path.removesuffix('.scales')}.biases" in all_leaves
        if match or is_mlx or getattr(leaf, "is_quantized", False):
            layer = path[: match.start()] if match else path.rpartition(".")[0]
            layers[layer.removesuffix(".weight")] = path
    for layer, path in layers.items():
        if path in chosen or f"{layer}.weight".lstrip(".") in chosen:
            raise _refusal(path, subject)

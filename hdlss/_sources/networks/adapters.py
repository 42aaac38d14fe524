"""Low-rank adapters. An adapter means its update B @ A, whatever the basis of its two factors.

Only plain LoRA is multiplied out. Its many variants change the base model or the product, and are refused.
"""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from hdlss_backends import Array, backend_of, to_host

from .checkpoint_files import LazyLeaf, in_floats
from .leaves import leaves_of

# These are the names of PEFT, and of the files that image models' adapters come in.
_PARTNERS = {"lora_A": "lora_B", "lora_embedding_A": "lora_embedding_B", "lora_down": "lora_up"}
_FIRST_FACTOR = re.compile(rf"(?P<layer>.*?)\.?\b(?P<factor>{'|'.join(_PARTNERS)})(?P<rest>(\..*)?)")
_OF_AN_ADAPTER = re.compile(r"\b(lora|dora|hada|lokr|b?oft|vera|ia3)_")
# The settings of PEFT that leave an update scale * B @ A, whatever their value.
_HARMLESS = re.compile(
    r"r|lora_(alpha|dropout)|(rank|alpha|layers)_pattern|use_rslora|fan_in_fan_out|bias|layers_to_transform"
    r"|(target|exclude)_modules|modules_to_save|task_type|auto_mapping|peft_version|base_model_name_or_path"
    r"|revision|inference_mode|megatron_core|qalora_group_size|ensure_weight_tying|runtime_config"
)
# These are harmless with the values that are listed. Any other setting must be off.
_PLAIN = {"peft_type": ("LORA",), "init_lora_weights": (True, False, "gaussian")}


class Update(LazyLeaf):
    """One layer's update, of which only the rows that are asked for are multiplied out."""

    _is_transposed = False  # An update that was pickled without it finds this.

    def __init__(self, first: Any, second: Any, scale: float, is_transposed: bool) -> None:
        self._first = first  # A, (r, ...)
        self._second = second  # B, (out, r, ...)
        self._scale = scale
        self._is_transposed = is_transposed  # as an embedding's weight is, and that of GPT-2's Conv1D
        shape = (second.shape[0], *first.shape[1:])
        self.shape = shape[::-1] if is_transposed else shape

    def __getitem__(self, key: Any) -> Array:
        first = in_floats(self._first[:, ...])
        second = in_floats(self._second[slice(None) if self._is_transposed else key[0], ...])
        backend = backend_of(first)
        xp = backend.xp
        rank = first.shape[0]
        with backend.computing(first, ()):
            if self._is_transposed:
                return self._scale * (first.mT[key[0], :] @ second.mT)
            product = xp.reshape(second, (-1, rank)) @ xp.reshape(first, (rank, -1))
            return xp.reshape(self._scale * product, (-1, *self.shape[1:]))


class _Pair(NamedTuple):
    layer: str
    first: str  # the path of A
    second: str  # the path of B
    update: str  # the path that their product gets


def _pairs(paths: Any) -> list[_Pair]:
    matches = [match for match in map(_FIRST_FACTOR.fullmatch, paths) if match]
    pairs = []
    for match in matches:
        start = match[0][: match.start("factor")]
        second = start + _PARTNERS[match["factor"]] + match["rest"]
        pairs.append(_Pair(match["layer"], match[0], second, f"{start}update{match['rest']}"))
    return pairs


def settings_beside(files: list[Path]) -> dict[str, Any]:
    """Return the adapter's settings, if its folder has them."""
    path = files[0].with_name("adapter_config.json")
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def _alpha(layer: str, leaves: dict[str, Any], settings: dict[str, Any]) -> float | None:
    if f"{layer}.alpha" in leaves:
        return float(to_host(leaves[f"{layer}.alpha"][None, ...]).item())
    for pattern, alpha in (settings.get("alpha_pattern") or {}).items():
        if re.fullmatch(rf"(.*\.)?({pattern})", layer.removeprefix("base_model.model.")):
            return alpha
    return settings.get("lora_alpha")


def _require_plain(paths: set[str], settings: dict[str, Any], subject: str) -> None:
    """`paths` are those of the leaves that are no factors."""
    signs = [
        f"{name}={value!r}"
        for name, value in settings.items()
        if not _HARMLESS.fullmatch(name) and (value not in _PLAIN[name] if name in _PLAIN else value)
    ]
    signs += [f"the leaf {path!r}" for path in sorted(paths) if _OF_AN_ADAPTER.search(path)]
    if signs:
        raise ValueError(
            f"The adapter of {subject} is not plain LoRA, as {signs[0]} shows, so its update is not known. "
            "Merge it into its model first, or pass lora='factors' to compare the leaves as they are."
        )


class Updated(NamedTuple):
    tree: Any
    unscaled_ranks: dict[str, int]  # of the layers whose alpha is not known


def with_updates(tree: Any, settings: dict[str, Any], subject: str) -> Updated:
    """Return a tree's leaves, with each pair of factors replaced by alpha / r times their product."""
    leaves = leaves_of(tree)
    pairs = _pairs(leaves)
    _require_plain(
        leaves.keys() - {path for pair in pairs for path in (pair.first, pair.second)}, settings, subject
    )
    updates = {}
    unscaled = {}
    for pair in pairs:
        first = leaves.pop(pair.first)
        second = leaves.pop(pair.second, None)
        rank = first.shape[0]
        if second is None or math.prod(second.shape[1:]) != rank:
            raise ValueError(f"The leaf {pair.first!r} of {subject} has no {pair.second!r} of rank {rank}.")
        alpha = _alpha(pair.layer, leaves, settings)
        leaves.pop(f"{pair.layer}.alpha", None)
        if alpha is None:
            alpha = unscaled[pair.layer] = rank
        scale = alpha / (math.sqrt(rank) if settings.get("use_rslora") else rank)
        is_transposed = len(first.shape) == 2 and (
            "lora_embedding" in pair.first or settings.get("fan_in_fan_out")
        )
        updates[pair.update] = Update(first, second, scale, bool(is_transposed))
    return Updated(updates | leaves if pairs else tree, unscaled)


def require_one_scale(samples: list[Updated]) -> None:
    """Without alpha an update is B @ A, which is right up to one factor only if all have one rank."""
    ranks = {rank for sample in samples for rank in sample.unscaled_ranks.values()}
    if len(ranks) > 1 or (ranks and not all(sample.unscaled_ranks for sample in samples)):
        raise ValueError(
            "Nothing gives some adapters' alpha, and the others have another rank or a known alpha, so their "
            "updates have no common scale. Pass lora_alpha=, or folders that hold their adapter_config.json."
        )

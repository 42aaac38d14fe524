"""Low-rank adapters. An adapter means its update B @ A, whatever the basis of its two factors."""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from hdlss_backends import Array, backend_of, to_host

from ..._errors import warn
from ...warnings import AdapterWarning
from .checkpoint_files import LazyLeaf, in_floats
from .leaves import leaves_of

# These are the names of PEFT, and of the files that image models' adapters come in.
_PARTNERS = {"lora_A": "lora_B", "lora_embedding_A": "lora_embedding_B", "lora_down": "lora_up"}
_FIRST_FACTOR = re.compile(rf"(?P<layer>.*?)\.?\b(?P<factor>{'|'.join(_PARTNERS)})(?P<rest>(\..*)?)")


class Update(LazyLeaf):
    """One layer's update, of which only the rows that are asked for are multiplied out."""

    def __init__(self, first: Any, second: Any, scale: float) -> None:
        self._first = first  # A, (r, ...)
        self._second = second  # B, (out, r, ...)
        self._scale = scale
        self.shape = (second.shape[0], *first.shape[1:])

    def __getitem__(self, key: Any) -> Array:
        first = in_floats(self._first[:, ...])
        rows = in_floats(self._second[key[0], ...])
        backend = backend_of(first)
        xp = backend.xp
        rank = first.shape[0]
        with backend.computing(first, ()):
            product = xp.reshape(rows, (-1, rank)) @ xp.reshape(first, (rank, -1))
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
        if re.fullmatch(rf"(.*\.)?({pattern})", layer):
            return alpha
    return settings.get("lora_alpha")


def with_updates(tree: Any, settings: dict[str, Any], subject: str) -> dict[str, Any]:
    """Return a tree's leaves, with each pair of factors replaced by alpha / r times their product."""
    leaves = leaves_of(tree)
    pairs = _pairs(leaves)
    if not pairs:
        raise ValueError(
            f"lora='update' needs adapters, but {subject} has no leaf named lora_A or lora_down."
        )
    if settings.get("use_dora") or any("lora_magnitude" in path or "dora_scale" in path for path in leaves):
        raise ValueError(
            f"The update of {subject} is DoRA's, which depends on the base model. Merge it first."
        )

    updates = {}
    for pair in pairs:
        first = leaves.pop(pair.first)
        second = leaves.pop(pair.second, None)
        rank = first.shape[0]
        if second is None or math.prod(second.shape[1:]) != rank:
            raise ValueError(f"The leaf {pair.first!r} of {subject} has no {pair.second!r} of rank {rank}.")
        alpha = _alpha(pair.layer, leaves, settings)
        leaves.pop(f"{pair.layer}.alpha", None)
        if alpha is None:
            alpha = rank
            warn(
                AdapterWarning,
                "Nothing gives these adapters' alpha, so each update is taken as B @ A. That is right up to "
                "one factor if all have the same alpha / r. Pass lora_alpha=, or folders that hold their "
                "adapter_config.json.",
            )
        scale = alpha / (math.sqrt(rank) if settings.get("use_rslora") else rank)
        updates[pair.update] = Update(first, second, scale)
    return updates | leaves


def warn_of_factors(paths: Any) -> None:
    pairs = [pair for pair in _pairs(paths) if pair.second in paths]
    if pairs:
        warn(
            AdapterWarning,
            f"The leaves {pairs[0].first!r} and {pairs[0].second!r} are the factors of a LoRA adapter, which "
            "can differ where the updates are the same. Pass lora='update' to compare the updates, or "
            "lora='factors' if the factors are meant.",
        )

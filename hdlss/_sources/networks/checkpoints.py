"""One tree for each sample, as the checkpoints of models are."""

import fnmatch
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hdlss_backends import Array, is_instance

from ..._errors import check_choice, check_number
from ..._names.names import listed
from ..._types import Lora
from ..sharded import Shares, consecutive, is_dtensor, ranks_of
from .adapters import require_one_scale, settings_beside, with_updates
from .checkpoint_files import files_of, needs_torch, open_file, tensors_of
from .doubts import Leaves, counters, of_optimizer, ties
from .leaves import LeafNames, check_same_leaves, leaves_of, map_leaves
from .quantised import decoded, refuse_codes
from .trees import Tree, arrays_of, read_each

Patterns = str | Sequence[str] | None


class TreeShards(NamedTuple):
    ranks: Any
    shares: Shares
    own: Tree | None  # None if this rank holds no entry
    like: Array
    is_wide: bool  # whether a leaf is in float64


def _opened(samples: list[Any], files: dict[int, list[Path]]) -> list[Any]:
    """Return the samples' trees, all in one library, so that one bfloat16 file decides it for the others."""
    trees = [tensors_of(sample) if hasattr(sample, "get_slice") else sample for sample in samples]
    as_torch = bool(files) and (
        any(needs_torch(path) for paths in files.values() for path in paths)
        or any(is_instance(leaf, "torch", "Tensor") for leaf in leaves_of(trees).values())
    )
    for index, paths in files.items():
        parts = [open_file(path, as_torch) for path in paths]
        trees[index] = (
            parts[0]
            if len(parts) == 1
            else dict(sorted({k: v for part in parts for k, v in part.items()}.items()))
        )
    return trees


def _without(trees: list[Any], paths: set[str]) -> list[Any]:
    if not paths:
        return trees
    return [map_leaves(lambda path, leaf: None if path in paths else leaf, tree) for tree in trees]


def _chosen(trees: list[Any], include: Patterns, exclude: Patterns) -> list[Any]:
    def matching(patterns: Patterns, argument: str) -> set[str]:
        found: set[str] = set()
        for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
            some = [
                path
                for path in paths
                if fnmatch.fnmatchcase(path, pattern) or fnmatch.fnmatchcase(path, f"{pattern}.*")
            ]
            if not some:
                raise ValueError(f"{argument}={pattern!r} matches no leaf. The leaves are {listed(paths)}.")
            found.update(some)
        return found

    if include is None and exclude is None:
        return trees
    paths = list(dict.fromkeys(path for tree in trees for path in leaves_of(tree)))
    kept = (set(paths) if include is None else matching(include, "include")) - matching(exclude, "exclude")
    return _without(trees, set(paths) - kept)


def _shards(samples: list[Leaves], names: LeafNames) -> TreeShards | None:
    """A leaf that is not sharded, such as a buffer, is the first rank's."""
    sharded = [path for path, leaf in samples[0].items() if is_dtensor(leaf)]
    for index, own in enumerate(samples):
        if [path for path in samples[0] if is_dtensor(own[path])] != sharded:
            raise TypeError(
                f"Sample {index} and sample 0 differ in which leaves are DTensors; shard them alike."
            )
    if not sharded:
        return None
    ranks, *_ = (ranks_of(own[path], (0,), f"The leaf {path!r}") for own in samples for path in sharded)
    local = [
        {
            path: leaf.to_local() if path in sharded else leaf
            for path, leaf in own.items()
            if path in sharded or not ranks.own
        }
        for own in samples
    ]
    shapes = {path: tuple(leaf.shape) for path, leaf in local[0].items()}
    lengths = ranks.from_each([math.prod(shapes[path]) if path in shapes else 0 for path in names.shapes])
    by_leaf = [
        consecutive([own[i] for own in lengths], span.start) for i, (_, span) in enumerate(names.spans())
    ]
    tree = (
        Tree(local[0], LeafNames(shapes), len(local), functools.partial(read_each, local))
        if any(lengths[ranks.own])
        else None
    )
    is_wide = any(str(leaf.dtype).endswith("float64") for leaf in samples[0].values())
    return TreeShards(ranks, list(map(list, zip(*by_leaf, strict=True))), tree, local[0][sharded[0]], is_wide)


def _weights(
    samples: list[Any], include: Patterns, exclude: Patterns, lora: Lora, lora_alpha: float | None
) -> list[Any]:
    """Return each sample's tree of the chosen weights, as its owner means them."""
    files = {
        index: files_of(path) for index, path in enumerate(samples) if isinstance(path, (str, os.PathLike))
    }
    trees = [decoded(tree) for tree in _opened(samples, files)]
    if lora == "update":
        given = {} if lora_alpha is None else {"lora_alpha": lora_alpha}
        updated = [
            with_updates(
                tree, (settings_beside(files[index]) if index in files else {}) | given, f"sample {index}"
            )
            for index, tree in enumerate(trees)
        ]
        require_one_scale(updated)
        trees = [sample.tree for sample in updated]
    trees = _chosen(trees, include, exclude)
    trees = _without(trees, {path for tree in trees for path in of_optimizer(list(leaves_of(tree)))})
    for index, tree in enumerate(trees):
        refuse_codes(leaves_of(tree), f"sample {index}")
    return trees


def from_samples(
    samples: Sequence[Any],
    *,
    include: Patterns = None,
    exclude: Patterns = None,
    lora: Lora = "update",
    lora_alpha: float | None = None,
) -> Tree:
    """One tree of arrays for each sample, to pass in place of `X` with no copy.

    Weights in float8 or int8 are multiplied by their scales. Any other matrix of integers or codes is
    refused. An optimizer's state, counters of steps and second names of tied weights are left out.

    Args:
        samples: Trees with the same leaves, such as the `state_dict`s of checkpoints, also sharded by FSDP2.
            Each may also be the path of a safetensors file, of an index of shards, of a Hugging Face folder
            or of a file of `torch.save`, which is then read a part at a time.
        include: The leaves to use, by name, by a parent's name, or by patterns such as `"*.attn.*"`.
        exclude: The same for those to leave out.
        lora: `"update"` replaces the two factors of each low-rank adapter by alpha / r times B @ A, a part at
            a time, so that adapters of any basis and rank can be compared. An adapter that is not plain LoRA
            is refused. `"factors"` keeps the leaves as they are.
        lora_alpha: The adapters' alpha. The default is that of the `adapter_config.json` beside each file.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> rng = np.random.default_rng(0)
        >>> tree = hdlss.from_samples([{"weight": rng.random((4, 5))} for _ in range(9)])
        >>> print(tree.unflatten(hdlss.pca(tree, 2).components)["weight"].shape)
        (2, 4, 5)

    References:
        The manual, under "A study of a network".
    """
    if isinstance(samples, (str, os.PathLike)) or hasattr(samples, "keys"):
        raise TypeError(
            "samples must be a list with one tree for each sample; for one tree of stacked arrays, use "
            "from_tree."
        )
    check_choice("lora", lora, Lora)
    if lora_alpha is not None:
        lora_alpha = check_number("lora_alpha", lora_alpha, 0)
    trees = _weights(list(samples), include, exclude, lora, lora_alpha) or [None]
    leaves = [arrays_of(tree, f"sample {index}", may_be_sharded=True) for index, tree in enumerate(trees)]
    shapes = [{path: tuple(leaf.shape) for path, leaf in own.items()} for own in leaves]
    for index, own in enumerate(shapes):
        check_same_leaves(shapes[0], own, f"sample {index}", "sample 0")
    left_out = counters(leaves) | ties(leaves)
    kept = {path: shape for path, shape in shapes[0].items() if path not in left_out} or shapes[0]
    leaves = [{path: own[path] for path in kept} for own in leaves]
    (structure,) = _without(trees[:1], shapes[0].keys() - kept.keys())
    names = LeafNames(kept)
    return Tree(structure, names, len(trees), functools.partial(read_each, leaves), _shards(leaves, names))

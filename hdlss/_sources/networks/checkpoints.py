"""One tree for each sample, as the checkpoints of models are."""

import fnmatch
import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from hdlss_backends import Array, backend_of, is_array, is_instance, to_host

from ..._errors import warn
from ..._names.names import listed
from ...warnings import RowCounterWarning, TiedWeightsWarning
from ..sharded import Shares, consecutive, is_dtensor, ranks_of
from .checkpoint_files import files_of, needs_torch, open_file, tensors_of
from .leaves import LeafNames, check_same_leaves, leaves_of, map_leaves
from .trees import Tree, arrays_of, flat_part, read_each

Leaves = dict[str, Any]
Patterns = str | Sequence[str] | None


class TreeShards(NamedTuple):
    ranks: Any
    shares: Shares
    own: Tree | None  # None if this rank holds no entry
    like: Array
    is_wide: bool  # whether a leaf is in float64


def _opened(samples: list[Any]) -> list[Any]:
    """All in one library, so that one bfloat16 file decides it for the others."""
    files = {
        index: files_of(path) for index, path in enumerate(samples) if isinstance(path, (str, os.PathLike))
    }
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


def _chosen(trees: list[Any], include: Patterns, exclude: Patterns) -> list[Any]:
    def matching(patterns: Patterns, argument: str) -> set[str]:
        found: set[str] = set()
        for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
            some = fnmatch.filter(paths, pattern) + fnmatch.filter(paths, f"{pattern}.*")
            if not some:
                raise ValueError(f"{argument}={pattern!r} matches no leaf. The leaves are {listed(paths)}.")
            found.update(some)
        return found

    if include is None and exclude is None:
        return trees
    paths = list(dict.fromkeys(path for tree in trees for path in leaves_of(tree)))
    kept = (set(paths) if include is None else matching(include, "include")) - matching(exclude, "exclude")
    return [map_leaves(lambda path, leaf: leaf if path in kept else None, tree) for tree in trees]


def _warn_of_counters(samples: list[Leaves]) -> None:
    """A single whole number that differs between the samples counts steps or epochs."""
    for path, leaf in samples[0].items():
        if math.prod(leaf.shape) == 1 and not is_dtensor(leaf):
            parts = [flat_part(own[path], slice(0, 1)) for own in samples]
            values = {to_host(part).item() for part in parts if backend_of(part).readable(part)}
            if len(values) > 1 and all(
                isinstance(value, (int, float)) and value % 1 == 0 for value in values
            ):
                warn(
                    RowCounterWarning,
                    f"The leaf {path!r} counts steps, and would outweigh the weights. Leave such leaves "
                    f"out, as with exclude='*{path.rpartition('.')[2]}'.",
                )
                return


def _warn_of_ties(leaves: Leaves) -> None:
    first = dict[Any, str]()
    tied = dict[str, str]()
    for path, leaf in leaves.items():
        leaf = leaf.to_local() if is_dtensor(leaf) else leaf
        if is_array(leaf) and math.prod(leaf.shape) > 1:
            earlier = first.setdefault((backend_of(leaf).address(leaf), tuple(leaf.shape)), path)
            tied |= {path: earlier} if earlier != path else {}
    if tied:
        warn(
            TiedWeightsWarning,
            f"The leaves {listed(list(tied))} are the same arrays as {listed(list(tied.values()))}, so those "
            "weights count twice. Pass their names as exclude=.",
        )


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


def from_samples(samples: Sequence[Any], *, include: Patterns = None, exclude: Patterns = None) -> Tree:
    """One tree of arrays for each sample, to pass in place of `X` with no copy.

    Args:
        samples: Trees with the same leaves, such as the `state_dict`s of checkpoints, also sharded by FSDP2.
            Each may also be the path of a safetensors file, of an index of shards, of a Hugging Face folder
            or of a file of `torch.save`, which is then read a part at a time.
        include: The leaves to use, by name, by a parent's name, or by patterns such as `"*.attn.*"`.
        exclude: The same for those to leave out.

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
    trees = _chosen(_opened(list(samples)), include, exclude) or [None]
    leaves = [arrays_of(tree, f"sample {index}", may_be_sharded=True) for index, tree in enumerate(trees)]
    shapes = [{path: tuple(leaf.shape) for path, leaf in own.items()} for own in leaves]
    for index, own in enumerate(shapes):
        check_same_leaves(shapes[0], own, f"sample {index}", "sample 0")
    _warn_of_counters(leaves)
    _warn_of_ties(leaves[0])
    names = LeafNames(shapes[0])
    return Tree(trees[0], names, len(trees), functools.partial(read_each, leaves), _shards(leaves, names))

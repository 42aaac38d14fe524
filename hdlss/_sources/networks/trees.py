"""Nested arrays as one matrix, read a part of a leaf at a time."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, is_array, is_compiling

from ..._errors import warn
from ...warnings import BatchesWarning
from ..readable import Readable
from ..sharded import is_dtensor
from .checkpoint_files import LazyLeaf
from .leaves import LeafNames, check_same_leaves, leaves_of, map_leaves


def in_one_place(first: Array, second: Array) -> bool:
    one = backend_of(first)
    other = backend_of(second)
    return one.name == other.name and one.device(first) == other.device(second)


def flat_part(leaf: Any, span: slice, rows: slice | None = None) -> Array:
    """Some of a leaf's entries in C order, for one sample or for `rows`. Only that part is ever copied."""
    leading = () if rows is None else (rows,)
    shape = tuple(leaf.shape[len(leading) :])
    inner = math.prod(shape[1:])
    first = span.start // inner
    last = -(-span.stop // inner)
    part = leaf[(*leading, slice(first, last), ...)] if shape else leaf[(*leading, None, ...)]
    with backend_of(part).on_device(part):
        flat = backend_of(part).xp.reshape(part, (*part.shape[: len(leading)], -1))
        return flat[..., span.start - first * inner : span.stop - first * inner]


class Tree(Readable):
    """What `from_tree`, `from_samples` and `from_batches` return.

    Its features are the entries of its leaves, in order. `np.asarray(tree)` and `tree[rows]` give the values.

    Attributes:
        shape: The numbers of samples and of features.
        feature_names: A sequence of names such as `conv.weight[3, 0, 1]`.
    """

    _shards: Any = None  # for a tree that was pickled without it

    def __init__(
        self,
        structure: Any,
        names: LeafNames,
        n_samples: int,
        read: Callable[[str, slice, slice], Array],
        shards: Any = None,
    ) -> None:
        self._shards = shards  # on several processes, this rank's part
        self._structure = map_leaves(lambda path, leaf: path, structure)
        self.feature_names = names
        self.shape = (n_samples, len(names))
        self._read = read
        if 0 in self.shape:
            raise ValueError(f"The tree is empty: it has {n_samples} samples and {len(names)} features.")

    def unflatten(self, rows: Array) -> Any:
        """Rows (..., d), such as a fit's components, as a tree whose leaves begin with those leading axes."""
        if not is_array(rows) or tuple(rows.shape[-1:]) != self.shape[1:]:
            raise ValueError(
                f"unflatten takes an array whose last axis has the tree's {self.shape[1]} features, such as "
                "fit.components."
            )
        xp = backend_of(rows).xp
        parts = dict(self.feature_names.spans())
        shapes = self.feature_names.shapes
        with backend_of(rows).on_device(rows):
            return map_leaves(
                lambda path, _: xp.reshape(rows[..., parts[path]], (*rows.shape[:-1], *shapes[path])),
                self._structure,
            )

    def __repr__(self) -> str:
        return f"Tree({self.shape[0]:,} samples x {self.shape[1]:,} features)"


@dataclass(frozen=True)
class _Inner:
    """One leaf of a `Tree` that is itself a part of a larger tree."""

    tree: Tree
    path: str

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.tree.shape[0], *self.tree.feature_names.shapes[self.path])

    @property
    def ndim(self) -> int:
        return len(self.shape)


def _with_inner_leaves(tree: Any) -> Any:
    """Return a tree in which each `Tree`, such as a collected layer, is replaced by its leaves."""

    def opened(_: str, leaf: Any) -> Any:
        if not isinstance(leaf, Tree):
            return leaf
        return map_leaves(lambda path, _: _Inner(leaf, path), leaf._structure)

    return map_leaves(opened, tree)


def arrays_of(tree: Any, subject: str, may_be_sharded: bool = False) -> dict[str, Any]:
    leaves = {
        path: np.asarray(leaf) if isinstance(leaf, (int, float, np.generic)) else leaf
        for path, leaf in leaves_of(tree).items()
    }
    for path, leaf in leaves.items():
        if is_dtensor(leaf) and not may_be_sharded:
            raise TypeError(
                f"The leaf {path!r} of {subject} is a DTensor, which only from_samples takes in a tree."
            )
        if not (is_array(leaf) or isinstance(leaf, (LazyLeaf, _Inner))) or np.ma.is_masked(leaf):
            raise TypeError(
                f"The leaf {path!r} of {subject} is a {type(leaf).__name__}, not a plain array; leave it out."
            )
    return leaves


def _read_stacked(leaves: dict[str, Any], path: str, span: slice, rows: slice) -> Array:
    leaf = leaves[path]
    return leaf.tree._read(leaf.path, span, rows) if isinstance(leaf, _Inner) else flat_part(leaf, span, rows)


def read_each(samples: list[dict[str, Any]], path: str, span: slice, rows: slice) -> Array:
    return _joined([flat_part(leaves[path], span)[None, ...] for leaves in samples[rows]], path)


def _read_batches(batches: list[tuple[slice, dict[str, Any]]], path: str, span: slice, rows: slice) -> Array:
    parts = [
        flat_part(
            leaves[path],
            span,
            slice(max(rows.start, own.start) - own.start, min(rows.stop, own.stop) - own.start),
        )
        for own, leaves in batches
        if own.start < rows.stop and rows.start < own.stop
    ]
    return _joined(parts, path)


def _joined(parts: list[Array], path: str) -> Array:
    backend = backend_of(parts[0])
    if not all(in_one_place(part, parts[0]) for part in parts):
        raise TypeError(f"The samples hold the leaf {path!r} in different libraries or on different devices.")
    with backend.on_device(parts[0]):
        if len({part.dtype for part in parts}) > 1:
            dtype = backend.xp.result_type(*(backend.float_type(part) or part.dtype for part in parts))
            parts = [backend.xp.astype(part, dtype) for part in parts]
        return backend.xp.concat(parts, axis=0)


def _count_samples(leaves: dict[str, Any], hint: str) -> int:
    first = next(iter(leaves), "")
    for path, leaf in leaves.items():
        if not leaf.ndim or leaf.shape[0] != leaves[first].shape[0]:
            raise ValueError(
                f"The leaves must share a first axis of samples, but {path!r} has shape {tuple(leaf.shape)} "
                f"and {first!r} has {tuple(leaves[first].shape)}.{hint}"
            )
    return leaves[first].shape[0] if leaves else 0


def _holds_batches(tree: Any) -> bool:
    """Whether it is a list of parts of one shape, or a dict of such lists."""
    if isinstance(tree, Mapping):
        return bool(tree) and all(map(_holds_batches, tree.values()))
    parts = (
        [{path: np.shape(leaf) for path, leaf in leaves_of(part).items()} for part in tree]
        if isinstance(tree, list)
        else []
    )
    return len(parts) > 1 and all(part == parts[0] for part in parts)


def from_tree(tree: Any) -> Tree:
    """Nested arrays that share a first axis of samples, to pass in place of `X` with no copy.

    Args:
        tree: Dicts, lists and tuples of arrays, or any class that is registered as a pytree of JAX or
            PyTorch. They may be per-sample gradients, or layers as `nn.collect_activations` gives them.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> rng = np.random.default_rng(0)
        >>> tree = hdlss.from_tree({"conv": rng.random((9, 4, 5)), "head": rng.random((9, 3))})
        >>> print(tree.unflatten(hdlss.pca(tree, 2).components)["conv"].shape)
        (2, 4, 5)

    References:
        The manual, under "A study of a network".
    """
    tree = _with_inner_leaves(tree)
    leaves = arrays_of(tree, "the tree")
    n_samples = _count_samples(
        leaves, " If the list holds batches, use from_batches." * isinstance(tree, list)
    )
    if _holds_batches(tree):
        warn(
            BatchesWarning,
            f"The tree has a list of like parts, which are read as more features of the same {n_samples} "
            "samples. If they are batches, use from_batches; if not, pass them as a tuple or a dict.",
        )
    names = LeafNames({path: leaf.shape[1:] for path, leaf in leaves.items()})
    return Tree(tree, names, n_samples, functools.partial(_read_stacked, leaves))


def from_batches(batches: Iterable[Any]) -> Tree:
    """Batches joined along their first axis, to pass in place of `X`. They are kept, and not copied.

    Args:
        batches: Any iterable of arrays, or of trees of them. All their other axes are features.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> hdlss.from_batches(np.ones((size, 3, 8, 8)) for size in (16, 16, 5))
        Tree(37 samples x 192 features)

    References:
        Kornblith, Norouzi, Lee and Hinton (2019), Proceedings of Machine Learning Research 97.
    """
    if is_array(batches) or isinstance(batches, (str, Mapping)):
        raise TypeError(
            "batches must be an iterable of batches; pass one array as it is, and one tree to from_tree."
        )
    if is_compiling() and isinstance(batches, (list, tuple)) and all(is_array(batch) for batch in batches):
        rows = [batch.flatten(1) for batch in batches]  # A compiler joins them as lazily as a tree would.
        return backend_of(rows[0]).xp.concat(rows, axis=0)
    kept: list[tuple[slice, dict[str, Any]]] = []
    structure = None
    shapes = dict[str, tuple[int, ...]]()
    addresses = set[Any]()
    count = 0
    for index, batch in enumerate(batches):
        leaves = arrays_of(batch, f"batch {index}")
        size = _count_samples(leaves, f" This is in batch {index}.")
        if not size:
            continue
        own = {path: tuple(leaf.shape[1:]) for path, leaf in leaves.items()}
        structure, shapes = (structure, shapes) if kept else (batch, own)
        check_same_leaves(shapes, own, f"batch {index}", "the first batch")
        memory = {backend_of(leaf).address(leaf) for leaf in leaves.values() if 0 not in leaf.shape}
        if memory & addresses and not isinstance(batches, Sequence):
            raise ValueError(
                f"Batch {index} has overwritten an earlier one in the same memory; yield a copy of each."
            )
        kept.append((slice(count, count + size), leaves))
        addresses = addresses | memory
        count = count + size
    for path, leaf in kept[0][1].items() if len(shapes) > 1 else ():
        if leaf.ndim == 1 and backend_of(leaf).holds_integers(leaf):
            warn(
                BatchesWarning,
                f"The part {path!r} of each batch looks like labels, and is analysed as a feature. Leave it "
                "out, as with from_batches(x for x, _ in loader).",
            )
    return Tree(structure, LeafNames(shapes), count, functools.partial(_read_batches, kept))

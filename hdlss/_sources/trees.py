"""Nested arrays as one matrix, read a part of a leaf at a time."""

import functools
import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, is_array

from .._errors import import_extra, warn
from ..warnings import RowCounterWarning
from .leaves import LeafNames, check_same_leaves, leaves_of, map_leaves


class _Stored:
    """A tensor that stays in its safetensors file until it is sliced."""

    def __reduce__(self) -> tuple[Any, ...]:
        if self._path is None:
            return operator.getitem, ([self._file.get_tensor(self._name)], 0)
        return _stored, (self._path, self._name)

    def __init__(self, file: Any, name: str, path: str | None) -> None:
        self._file, self._name, self._path = file, name, path
        self.shape = tuple(file.get_slice(name).get_shape())

    def __getitem__(self, key: Any) -> Array:
        return (
            self._file.get_slice(self._name)[key[0]] if self.shape else self._file.get_tensor(self._name)[key]
        )


def in_one_place(first: Array, second: Array) -> bool:
    one, other = backend_of(first), backend_of(second)
    return one.name == other.name and one.device(first) == other.device(second)


def _flat_part(leaf: Any, span: slice, rows: slice | None = None) -> Array:
    """Some of a leaf's entries in C order, for one sample or for `rows`. Only that part is ever copied."""
    leading = () if rows is None else (rows,)
    shape = tuple(leaf.shape[len(leading) :])
    inner = math.prod(shape[1:])
    first, last = span.start // inner, -(-span.stop // inner)
    part = leaf[(*leading, slice(first, last), ...)] if shape else leaf[(*leading, None, ...)]
    with backend_of(part).on_device(part):
        flat = backend_of(part).xp.reshape(part, (*part.shape[: len(leading)], -1))
        return flat[..., span.start - first * inner : span.stop - first * inner]


class Tree:
    """What `from_tree` and `from_samples` return. Its features are the entries of its leaves, in order.

    Attributes:
        shape: The numbers of samples and of features.
        feature_names: A sequence of names such as `conv.weight[3, 0, 1]`.
    """

    def __init__(
        self, structure: Any, names: LeafNames, n_samples: int, read: Callable[[str, slice, slice], Array]
    ) -> None:
        self._structure = map_leaves(lambda path, leaf: path, structure)
        self.feature_names, self.shape, self._read = names, (n_samples, len(names)), read
        if 0 in self.shape:
            raise ValueError(f"The tree is empty: it has {n_samples} samples and {len(names)} features.")

    def unflatten(self, rows: Array) -> Any:
        """Rows (..., d), such as a fit's components, as a tree whose leaves begin with those leading axes."""
        if not is_array(rows) or tuple(rows.shape[-1:]) != self.shape[1:]:
            raise ValueError(
                f"unflatten takes an array whose last axis has the tree's {self.shape[1]} features, such as "
                "fit.components."
            )
        xp, parts, shapes = backend_of(rows).xp, dict(self.feature_names.spans()), self.feature_names.shapes
        with backend_of(rows).on_device(rows):
            return map_leaves(
                lambda path, _: xp.reshape(rows[..., parts[path]], (*rows.shape[:-1], *shapes[path])),
                self._structure,
            )

    def __repr__(self) -> str:
        return f"Tree({self.shape[0]:,} samples x {self.shape[1]:,} features)"


def _arrays_of(tree: Any, subject: str) -> dict[str, Any]:
    leaves = {
        path: np.asarray(leaf) if isinstance(leaf, (int, float, np.generic)) else leaf
        for path, leaf in leaves_of(tree).items()
    }
    for path, leaf in leaves.items():
        if not (is_array(leaf) or isinstance(leaf, _Stored)) or np.ma.is_masked(leaf):
            raise TypeError(
                f"The leaf {path!r} of {subject} is a {type(leaf).__name__}, not a plain array; leave it out."
            )
    return leaves


def _read_stacked(leaves: dict[str, Any], path: str, span: slice, rows: slice) -> Array:
    return _flat_part(leaves[path], span, rows)


def _read_each(samples: list[dict[str, Any]], path: str, span: slice, rows: slice) -> Array:
    parts = [_flat_part(leaves[path], span) for leaves in samples[rows]]
    backend = backend_of(parts[0])
    if not all(in_one_place(part, parts[0]) for part in parts):
        raise TypeError(f"The samples hold the leaf {path!r} in different libraries or on different devices.")
    with backend.on_device(parts[0]):
        if len({part.dtype for part in parts}) > 1:
            parts = [backend.xp.astype(part, backend.widest_float(part)) for part in parts]
        return backend.xp.stack(parts)


def from_tree(tree: Any) -> Tree:
    """Nested arrays that share a first axis of samples, to pass in place of `X` with no copy.

    Args:
        tree: Dicts, lists and tuples of arrays, such as per-sample gradients or the activations of layers.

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
    leaves = _arrays_of(tree, "the tree")
    first = next(iter(leaves), "")
    for path, leaf in leaves.items():
        if not leaf.ndim or leaf.shape[0] != leaves[first].shape[0]:
            raise ValueError(
                f"The leaves must share a first axis of samples, but {path!r} has shape {tuple(leaf.shape)} "
                f"and {first!r} has {tuple(leaves[first].shape)}."
            )
    names = LeafNames({path: leaf.shape[1:] for path, leaf in leaves.items()})
    return Tree(
        tree,
        names,
        leaves[first].shape[0] if leaves else 0,
        functools.partial(_read_stacked, leaves),
    )


def _stored(path: str, name: str) -> _Stored:
    return _opened(path)[name]


def _opened(sample: Any) -> Any:
    path = None
    if isinstance(sample, (str, os.PathLike)):
        path = os.path.abspath(sample)
        safe_open = import_extra("safetensors", "safetensors").safe_open
        file = safe_open(sample, "numpy")
        narrow = any(file.get_slice(name).get_dtype().startswith(("BF", "F8")) for name in file.keys())  # noqa: SIM118
        sample = safe_open(sample, "pt") if narrow else file  # NumPy has no such types
    return (
        {name: _Stored(sample, name, path) for name in sample.keys()}  # noqa: SIM118
        if hasattr(sample, "get_slice")
        else sample
    )


def from_samples(samples: Sequence[Any]) -> Tree:
    """One tree of arrays for each sample, to pass in place of `X` with no copy.

    Args:
        samples: Trees with the same leaves, such as the `state_dict`s of checkpoints. Each may also be a
            safetensors file, as a path or opened, which is then read a part at a time.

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
    trees = [_opened(sample) for sample in samples]
    leaves = [_arrays_of(tree, f"sample {index}") for index, tree in enumerate(trees)]
    shapes = [{path: tuple(leaf.shape) for path, leaf in own.items()} for own in leaves] or [{}]
    for index, own in enumerate(shapes):
        check_same_leaves(shapes[0], own, f"sample {index}", "sample 0")
    counters = [path for path in shapes[0] if path.endswith("num_batches_tracked")]
    if counters and len({int(_flat_part(own[counters[0]], slice(0, 1))[0]) for own in leaves}) > 1:
        warn(
            RowCounterWarning,
            f"The leaf {counters[0]!r} counts steps, and would outweigh the weights. Leave such leaves out.",
        )
    read = functools.partial(_read_each, leaves)
    return Tree(trees[0] if trees else None, LeafNames(shapes[0]), len(trees), read)

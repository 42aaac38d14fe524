"""The children of a class that a framework has registered as a node of its trees."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple


class Node(NamedTuple):
    children: list[tuple[Any, Any]]  # Each has its key and its value.
    rebuild: Callable[[list[Any]], Any]  # From new values for the children to an object of the same class.


def _key_of(entry: Any) -> Any:
    """Both frameworks keep an attribute's name, a mapping's key and a position in fields of these names."""
    return next(getattr(entry, field) for field in ("name", "key", "idx") if hasattr(entry, field))


def registered_node(value: Any) -> Node | None:
    """Return None for a leaf. A framework that has not been imported has registered nothing."""
    for module in ("jax.tree_util", "torch.utils._pytree"):
        trees = sys.modules.get(module)
        if trees is None:
            continue
        children, structure = trees.tree_flatten(value, lambda child: child is not value)
        if len(children) == 1 and children[0] is value:
            continue
        try:
            with_paths, _ = trees.tree_flatten_with_path(value, lambda child: child is not value)
            keys = [_key_of(path[0]) for path, _ in with_paths]
        except ValueError:  # PyTorch lets a class register without keys.
            keys = list(range(len(children)))
        return Node(list(zip(keys, children, strict=True)), structure.unflatten)
    return None

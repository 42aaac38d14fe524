"""The structure of nested containers, and names for the entries of their arrays."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hdlss_backends import is_array, registered_node

# Models are nested about ten levels deep. Each level takes a few of Python's thousand frames.
_DEEPEST = 100


def _is_setting(value: Any) -> bool:
    is_function = callable(value) and registered_node(value) is None
    return is_function or type(value) in (bool, int, float)


def map_leaves(
    function: Callable[[str, Any], Any], tree: Any, path: str = "", above: tuple[int, ...] = ()
) -> Any:
    """The same tree with `function(path, leaf)` for each leaf. None is no leaf, and stays."""
    if len(above) > _DEEPEST:
        raise ValueError(
            f"The tree is nested more than {_DEEPEST} levels deep, at {path[:40]!r}...; flatten it."
        )
    if id(tree) in above:
        raise ValueError(f"The tree holds itself at {path!r}; remove that entry.")

    def child(key: Any, value: Any) -> Any:
        return map_leaves(function, value, f"{path}.{key}" if path else str(key), (*above, id(tree)))

    if isinstance(tree, Mapping):
        return {key: child(key, value) for key, value in tree.items()}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*map(child, tree._fields, tree))
    if isinstance(tree, (list, tuple)):
        return (list if isinstance(tree, list) else tuple)(itertools.starmap(child, enumerate(tree)))
    node = None if tree is None or isinstance(tree, str) or is_array(tree) else registered_node(tree)
    if node is not None:
        # A model's class also holds settings, such as its activation function, which are no data.
        return node.rebuild(
            [value if _is_setting(value) else child(key, value) for key, value in node.children]
        )
    return None if tree is None else function(path, tree)


def leaves_of(tree: Any) -> dict[str, Any]:
    leaves: dict[str, Any] = {}

    def collect(path: str, leaf: Any) -> None:
        if path in leaves:
            raise ValueError(f"Two leaves of the tree have the name {path!r}; rename one.")
        leaves[path] = leaf

    map_leaves(collect, tree)
    return leaves


def check_same_leaves(
    expected: Mapping[str, tuple[int, ...]], found: Mapping[str, tuple[int, ...]], subject: str, other: str
) -> None:
    for path in {**expected, **found}:
        if path not in found or path not in expected:
            raise ValueError(
                f"The leaf {path!r} is in {other if path in expected else subject}, but not in "
                f"{subject if path in expected else other}."
            )
        if found[path] != expected[path]:
            raise ValueError(
                f"The leaf {path!r} has shape {found[path]} in {subject}, but {expected[path]} in {other}."
            )


class LeafNames(Sequence[str]):
    """Names such as `conv.weight[3, 0, 1]`, each made only when it is asked for."""

    def __init__(self, shapes: Mapping[str, Sequence[int]]) -> None:
        self.shapes = {str(path): tuple(map(int, shape)) for path, shape in shapes.items()}
        self._paths = list(self.shapes)
        self._starts = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]

    def spans(self) -> Iterator[tuple[str, slice]]:
        return zip(self._paths, itertools.starmap(slice, itertools.pairwise(self._starts)), strict=True)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return tuple(self[place] for place in places)
        leaf = bisect.bisect_right(self._starts, places) - 1
        path = self._paths[leaf]
        shape = self.shapes[self._paths[leaf]]
        return (
            f"{path}{list(map(int, np.unravel_index(places - self._starts[leaf], shape)))}" if shape else path
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LeafNames) and list(self.shapes.items()) == list(other.shapes.items())

    def __hash__(self) -> int:
        return hash(tuple(self.shapes.items()))

    def __repr__(self) -> str:
        return f"LeafNames({self.shapes})"

    def positions_in(self, other: "LeafNames") -> np.ndarray:
        """Of each entry, in a tree with the same leaves in another order."""
        check_same_leaves(self.shapes, other.shapes, "X", "the fit")
        spans = dict(other.spans())
        return np.concatenate([np.arange(spans[path].start, spans[path].stop) for path in self.shapes])

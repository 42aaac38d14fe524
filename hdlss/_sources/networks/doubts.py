"""Leaves of checkpoints that are no weights, or that would count twice. They are left out."""

import math
import re
from typing import Any

from hdlss_backends import backend_of, is_array, to_host

from ..sharded import is_dtensor
from .trees import flat_part

Leaves = dict[str, Any]

_OF_OPTIMIZER = re.compile(r"(^|\.)(param_groups|exp_avg(_sq)?|momentum_buffer|state\.\d+\.step)(\.|$)")
_COMPARED_ENTRIES = 32  # Weights that agree in so many places, in two checkpoints, are copies.


def of_optimizer(paths: list[str]) -> set[str]:
    """Return an optimizer's settings, and its state too if there are weights beside that."""
    parents = {path.partition(".")[0] for path in paths if _OF_OPTIMIZER.search(path)}
    own = {path for path in paths if path.partition(".")[0] in parents}
    if len(own) == len(paths):  # One parent holds everything, so the leaves' own names must tell.
        own = set(filter(_OF_OPTIMIZER.search, paths))
    return own if len(own) < len(paths) else {path for path in own if "param_groups" in path}


def _entries(leaf: Any, start: int, count: int) -> tuple[float, ...] | None:
    """Return a few of a leaf's entries, or None if their values are not known."""
    part = flat_part(leaf, slice(start, min(start + count, math.prod(leaf.shape))))
    return tuple(to_host(part).tolist()) if backend_of(part).readable(part) else None


def counters(samples: list[Leaves]) -> set[str]:
    """A single whole number that differs between the samples counts steps or epochs."""
    found = set()
    for path, leaf in samples[0].items():
        if math.prod(leaf.shape) != 1 or is_dtensor(leaf):
            continue
        values = {value for own in samples for value in _entries(own[path], 0, 1) or ()}
        if len(values) > 1 and all(isinstance(value, (int, float)) and value % 1 == 0 for value in values):
            found.add(path)
    return found


def _fingerprints(first: Any, last: Any) -> list[Any]:
    """Return what a leaf shares with its ties: its memory, and its values if training has moved them."""
    local = first.to_local() if is_dtensor(first) else first
    shape = tuple(local.shape)
    if math.prod(shape) <= 1:
        return []
    found: list[Any] = []
    if is_array(local) and is_array(last):
        others = last.to_local() if is_dtensor(last) else last
        found.append((backend_of(local).address(local), backend_of(others).address(others), shape))
    if not is_dtensor(first) and math.prod(shape) >= 2 * _COMPARED_ENTRIES:
        # The first row of an embedding is often that of the padding, which never moves.
        values = [_entries(leaf, math.prod(shape) // 2, _COMPARED_ENTRIES) for leaf in (first, last)]
        if values[0] != values[1] and len(set(values[1] or ())) > _COMPARED_ENTRIES // 2:
            found.append((*values, shape))
    return found


def ties(samples: list[Leaves]) -> set[str]:
    """Return the leaves that are an earlier one under another name."""
    owners: dict[Any, str] = {}
    return {
        path
        for path, leaf in samples[0].items()
        for fingerprint in _fingerprints(leaf, samples[-1][path])
        if owners.setdefault(fingerprint, path) != path
    }

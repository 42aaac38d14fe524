"""Leaves of checkpoints that are no weights, or that would count twice."""

import math
import re
from typing import Any

from hdlss_backends import backend_of, is_array, to_host

from ..._errors import warn
from ..._names.names import listed
from ...warnings import OptimizerStateWarning, RowCounterWarning, TiedWeightsWarning
from ..sharded import is_dtensor
from .trees import flat_part

Leaves = dict[str, Any]
_OF_OPTIMIZER = re.compile(r"(^|\.)(param_groups|exp_avg(_sq)?|momentum_buffer|state\.\d+\.step)(\.|$)")
_COMPARED_ENTRIES = 32  # Weights that agree in so many places, in two checkpoints, are copies.


def check_optimizer(leaves: Leaves) -> None:
    """Refuse an optimizer's settings, and warn of its moments beside the weights."""
    of_optimizer = [path for path in leaves if _OF_OPTIMIZER.search(path)]
    if not of_optimizer:
        return
    parents = {path.partition(".")[0] for path in of_optimizer}
    others = [path for path in leaves if path.partition(".")[0] not in parents]
    weights = max(others, key=lambda path: math.prod(getattr(leaves[path], "shape", ())), default="model")
    message = (
        f"The checkpoints hold an optimizer's state, such as {of_optimizer[0]!r}. Choose the weights with "
        f"include=, as in include={weights.partition('.')[0]!r}."
    )
    has_tensors = any(map(is_array, leaves.values()))
    if has_tensors and any("param_groups" in path and not is_array(leaves[path]) for path in of_optimizer):
        raise ValueError(message)
    if others:
        warn(OptimizerStateWarning, message)


def _entries(leaf: Any, start: int, count: int) -> tuple[float, ...] | None:
    """Return a few of a leaf's entries, or None if their values are not known."""
    part = flat_part(leaf, slice(start, min(start + count, math.prod(leaf.shape))))
    return tuple(to_host(part).tolist()) if backend_of(part).readable(part) else None


def warn_of_counters(samples: list[Leaves]) -> None:
    """A single whole number that differs between the samples counts steps or epochs."""
    for path, leaf in samples[0].items():
        if math.prod(leaf.shape) != 1 or is_dtensor(leaf):
            continue
        values = {value for own in samples for value in _entries(own[path], 0, 1) or ()}
        if len(values) > 1 and all(isinstance(value, (int, float)) and value % 1 == 0 for value in values):
            warn(
                RowCounterWarning,
                f"The leaf {path!r} counts steps, and would outweigh the weights. Leave such leaves "
                f"out, as with exclude='*{path.rpartition('.')[2]}'.",
            )
            return


def _fingerprints(first: Any, last: Any) -> list[Any]:
    """Return what a leaf shares with its ties: its memory, and its values if training has moved them."""
    local = first.to_local() if is_dtensor(first) else first
    shape = tuple(local.shape)
    if math.prod(shape) <= 1:
        return []
    found: list[Any] = [(backend_of(local).address(local), shape)] if is_array(local) else []
    if not is_dtensor(first) and math.prod(shape) >= 2 * _COMPARED_ENTRIES:
        # The first row of an embedding is often that of the padding, which never moves.
        values = [_entries(leaf, math.prod(shape) // 2, _COMPARED_ENTRIES) for leaf in (first, last)]
        if values[0] != values[1]:
            found.append((*values, shape))
    return found


def warn_of_ties(samples: list[Leaves]) -> None:
    owners: dict[Any, str] = {}
    tied = {}
    for path, leaf in samples[0].items():
        for fingerprint in _fingerprints(leaf, samples[-1][path]):
            if owners.setdefault(fingerprint, path) != path:
                tied[path] = owners[fingerprint]
    if tied:
        warn(
            TiedWeightsWarning,
            f"The leaves {listed(list(tied))} are the same arrays as {listed(list(tied.values()))}, so those "
            "weights count twice. Pass their names as exclude=.",
        )

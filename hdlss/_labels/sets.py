"""Sets of features, from a dict, a long table, a table of zeros and ones, or a .gmt file."""

import os
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import is_array, to_host

from .._errors import warn
from .._names.choices import Axis, Chosen
from .._names.names import Labels, Names, as_list, index_labels, listed
from .._sources.arrays import is_gap
from .._sources.frames import as_narwhals, is_frame
from .._sources.rows import is_series
from .._sources.text import read_gmt
from .._types import Choice
from ..warnings import AbsentMembersWarning
from .columns import labels_of

# What the usual collections call the column of a long table that names the sets.
_SET_COLUMN = re.compile(r"(gs_|gene_?)?(set|term|pathway|source|name|ontology)(_?(name|id))?", re.IGNORECASE)
_MOST_ABSENT = 0.5
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "They differ in letter case, as the symbols of human (TP53) and mouse (Trp53) do. Use the sets of your "
    "species, or one case for both": str.casefold,
    "They differ by the versions that end the IDs, as in ENSG00000141510.18. Strip those": lambda name: (
        re.sub(r"\.\d+$", "", name)
    ),
}


def _holds_flags(values: list[Any]) -> bool:
    return all(not isinstance(value, (str, list, tuple, np.ndarray)) and value in (0, 1) for value in values)


def _flagged(flags: list[Any], labels: Labels | None, axis: Axis) -> Choice:
    """Return the members that zeros and ones mark: by name if both sides have names, and else as a mask."""
    if labels is None or isinstance(labels, range) or axis.names.shown is None:
        return [bool(flag) for flag in flags]
    return [label for label, flag in zip(labels, flags, strict=True) if flag]


def _n_found(values: list[Any], axis: Axis) -> int:
    """Return how many of some values are features."""
    distinct = [value for value in dict.fromkeys(values) if not is_gap(value)]
    try:
        return len(axis.find(distinct, in_doubt="names").positions) if distinct else 0
    except TypeError:  # Weights and other fractions are no members.
        return 0


def _grouped(names: list[Any], members: list[Any]) -> dict[Any, Choice]:
    sets: dict[Any, list[Any]] = {}
    for name, member in zip(names, members, strict=True):
        if not is_gap(name):
            sets.setdefault(name, []).extend([] if is_gap(member) else [member])
    return dict(sets)


def _from_flags(columns: dict[Any, list[Any]], index: Labels | None, axis: Axis) -> dict[Any, Choice]:
    """The features may be the table's rows or its columns."""
    n_rows = len(next(iter(columns.values())))
    in_rows = 0 if index is None or isinstance(index, range) else _n_found(list(index), axis)
    in_columns = _n_found([name for name in columns if isinstance(name, str)], axis)
    if in_rows == in_columns == 0:
        if n_rows == len(columns) == axis.length:
            raise ValueError(
                "sets is a square table, so its rows may be the sets or the features. Pass a dict."
            )
        in_columns = len(columns) == axis.length
    if in_rows >= in_columns:
        return {name: _flagged(flags, index, axis) for name, flags in columns.items()}
    rows = zip(index or range(n_rows), zip(*columns.values(), strict=True), strict=True)
    return {name: _flagged(list(flags), index_labels(list(columns)), axis) for name, flags in rows}


def _from_table(columns: dict[Any, list[Any]], index: Labels | None, axis: Axis) -> dict[Any, Choice]:
    flags = {name: values for name, values in columns.items() if _holds_flags(values)}
    others = [name for name in columns if name not in flags]
    if not others:
        return _from_flags(flags, index, axis)
    is_distinct = len(set(columns[others[0]])) == len(columns[others[0]])
    if len(others) == 1 and flags and is_distinct and not _SET_COLUMN.fullmatch(str(next(iter(flags)))):
        return _from_flags(flags, columns[others[0]], axis)  # The table has no index, and a column for it.

    # A column of members repeats none of them, unless the table is long and the sets overlap.
    found = {name: _n_found(values, axis) for name, values in columns.items()}
    known = {name: [value for value in values if not is_gap(value)] for name, values in columns.items()}
    if all(found[name] and len(set(values)) > 0.8 * len(values) for name, values in known.items()):
        return dict(known)  # Each column is a set.

    members = max(columns, key=lambda name: (found[name], len(set(known[name]))))
    candidates = [name for name in columns if name != members]
    if len(candidates) > 1:
        candidates = [name for name in candidates if _SET_COLUMN.fullmatch(str(name))]
    if not candidates and index is not None and len(columns) == 1:
        return _grouped(list(index), columns[members])
    if len(candidates) != 1:
        raise ValueError(
            f"sets has the columns {listed(list(columns))}. A long table needs only two: the set's name and "
            "the member. Pass those."
        )
    return _grouped(columns[candidates[0]], columns[members])


def _as_dict(sets: Any, axis: Axis) -> dict[Any, Choice]:
    if isinstance(sets, (str, os.PathLike)):
        return dict(read_gmt(sets))
    if is_array(sets) and sets.ndim == 2 and _holds_flags(np.unique(to_host(sets)).tolist()):
        return _from_flags(dict(enumerate(to_host(sets).T.tolist())), None, axis)
    if is_frame(sets):
        frame, index = as_narwhals(sets)
        columns = {column.name: column.to_list() for column in frame.iter_columns()}
        return (
            _from_table(columns, None if index is None else index_labels(index), axis) if len(frame) else {}
        )
    if is_series(sets) and len(sets) and all(map(np.isscalar, sets)):
        return _from_table({"index": as_list(sets.index), "values": as_list(sets)}, None, axis)
    if not hasattr(sets, "items"):
        return {}
    repeated = [name for name, count in Counter(name for name, _ in sets.items()).items() if count > 1]
    if repeated:
        raise ValueError(f"sets repeats the names {listed(repeated)}; rename or merge those.")
    return dict(sets.items())


def _find(name: Any, members: Choice, axis: Axis) -> Chosen:
    if isinstance(members, (str, bytes)) or not hasattr(members, "__len__"):
        raise TypeError(f"The set {name!r} must be a list of features, not {members!r}.")
    # No set lists its members more than once, so this many zeros and ones are marks.
    if len(members) > 2 and not isinstance(members, (set, frozenset)):
        values = as_list(members)
        if _holds_flags(values) and not isinstance(values[0], bool):
            members = _flagged(values, labels_of(members), axis)
    return axis.find(members, in_doubt="names")


def _cause_of_absence(absent: list[Any], features: Names) -> str:
    names = [str(name) for name in features.shown or ()]
    examples = f"the sets have {listed(absent, 3)}, and X has {listed(names, 3) or 'no names'}"
    for cause, plain in _SPELLINGS.items():
        known = set(map(plain, names))
        if sum(plain(str(name)) in known for name in absent) > len(absent) / 10:
            return f"{examples}. {cause}."
    return f"{examples}. Check that both are of one species, and use the same kind of name."


def read_sets(sets: Any, features: Names, n_features: int) -> dict[Any, Chosen]:
    """Return each set's columns, and its members that are not among the features."""
    axis = Axis(features, n_features, "features")
    found = {name: _find(name, members, axis) for name, members in _as_dict(sets, axis).items()}
    if not found and isinstance(sets, (str, os.PathLike)):
        raise ValueError(f"{os.fspath(sets)} holds no set. It may be truncated.")
    if not found:
        raise TypeError(
            "sets must be a dict of features for each name, a long table, a table of zeros and ones, or the "
            "path of a .gmt file, and not empty."
        )
    n_present = len(np.unique(np.concatenate([chosen.positions for chosen in found.values()])))
    absent = list(dict.fromkeys(member for chosen in found.values() for member in chosen.absent))
    if not n_present:
        raise ValueError(f"No member of any set is a feature of X: {_cause_of_absence(absent, features)}")
    share = len(absent) / (len(absent) + n_present)
    if share > _MOST_ABSENT:
        warn(
            AbsentMembersWarning,
            f"{share:.0%} of the sets' members are not in X, so each set is tested on the few that match: "
            f"{_cause_of_absence(absent, features)}",
        )
    return found

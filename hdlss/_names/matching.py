"""Match two sides by name, and by position only where the names allow nothing else."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from ..warnings import NameMismatchWarning, RowNumberWarning
from .names import Labels, Names, canonical, listed

ABSENT = -1
# As numbers are printed. Python would also read the names "1_1", "2E5" and "nan".
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]\d+)?\s*", re.ASCII)


def _as_number(name: Any) -> Any:
    """One key for 7, "007" and 7.0, and for a wavelength in either precision."""
    if not _NUMBER.fullmatch(str(name)):
        raise ValueError(f"{name!r} is no number.")
    try:
        return int(str(name))
    except ValueError:
        number = float(name)
        return int(number) if number.is_integer() else np.float32(number).item()


def _positions(wanted: Labels, given: Labels, key: Any) -> np.ndarray:
    position = {key(name): place for place, name in enumerate(given)}
    return np.fromiter((position.get(key(name), ABSENT) for name in wanted), np.intp, len(wanted))


def positions_by_name(wanted: Labels, given: Labels) -> np.ndarray:
    """By their text; failing that, in any spelling that keeps each side's names apart."""
    found = _positions(wanted, given, str)
    for key in (canonical, _as_number):
        if (found != ABSENT).all():
            break
        with suppress(ValueError):
            if all(len(set(map(key, side))) == len(set(side)) for side in (wanted, given)):
                found = _positions(wanted, given, key)
    return found


def locate(wanted: Names, given: Labels | None, subject: str, noun: str) -> np.ndarray | None:
    """Where `given` has each wanted name, or `ABSENT`. None means that the two go by position."""
    sides = [labels for labels in wanted if labels is not None]
    if given is None or not sides or given in sides:
        return None
    if isinstance(given, range) and any(isinstance(side, range) for side in sides):
        return None
    if any(
        len(side) == len(given) and all(str(a) == str(b) for a, b in zip(side, given, strict=True))
        for side in sides
    ):
        return None
    side, found = max(
        ((side, positions_by_name(side, given)) for side in sides), key=lambda pair: np.sum(pair[1] != ABSENT)
    )
    present = found[found != ABSENT]
    # Rows that were joined or drawn again repeat their numbers, which are then no names.
    if isinstance(given, range) and len(side) == len(given) > len(set(side)):
        return None
    if len(present) < len(side) == len(given):
        if isinstance(given, range) or any(isinstance(other, range) for other in sides):
            return None
        if not len(present):
            warn(
                NameMismatchWarning,
                f"{subject} shares no name with the {noun}s ({listed(given, 2)} against {listed(side, 2)}), "
                "so they are matched by position. Give both the same names, or pass a plain array.",
            )
            return None
    counts = Counter(given)
    repeated = list(dict.fromkeys(given[place] for place in present if counts[given[place]] > 1))
    if repeated:
        raise ValueError(f"{subject} repeats the names {listed(repeated)}, so it cannot be matched by name.")
    if isinstance(given, range) and len(present) == len(side) and (found != np.arange(len(side))).any():
        warn(
            RowNumberWarning,
            f"{subject} has the default index 0, 1, 2, ..., and was matched by those numbers to the {noun}s "
            f"{listed(side, 3)}. If that is meant, give both the same index, as with sheet.loc[X.index]. To "
            "match by position, pass a plain array.",
        )
    return found


def order_of(
    wanted: Names, length: int, given: Labels | None, subject: str, noun: str = "sample"
) -> np.ndarray | None:
    """As `locate`, where every name must be there."""
    # Rows that are merely numbered cannot show which part of a longer table they came from.
    if given is not None and len(given) != length and isinstance(wanted.keys, range):
        wanted = Names(wanted.shown)
    found = locate(wanted, given, subject, noun)
    if found is not None and (absent := np.flatnonzero(found == ABSENT)).size:
        raise ValueError(
            f"{subject} has no entry for {len(absent):,} of the {noun}s: {wanted.describe(absent.tolist())}. "
            f"Add them, or pass a plain array in the order of the {noun}s."
        )
    return found

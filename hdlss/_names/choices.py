"""The one reader of "which rows or columns": names, positions, a slice, a mask or a Series."""

import numbers
from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np

from hdlss_backends import is_instance

from .._errors import warn
from .._types import Choice
from ..warnings import RowNumberWarning
from .matching import ABSENT, order_of, positions_by_name
from .names import Labels, Names, as_list, canonical, index_labels, listed

Reading = Literal["names", "positions"]


class ChoiceError(ValueError, IndexError):
    """A mask has the wrong length, or a position is out of range."""


class Chosen(NamedTuple):
    positions: np.ndarray  # They are in the order given.
    absent: list[Any]  # The names and positions that were given, and that the axis does not have.


def _entries(choice: Choice, noun: str) -> list[Any]:
    if isinstance(choice, (str, bytes, numbers.Integral)):
        return as_list([choice])
    if isinstance(choice, (set, frozenset)):
        return as_list(sorted(choice, key=lambda entry: (str(type(entry)), entry)))
    if not hasattr(choice, "__len__") or len(getattr(choice, "shape", [0])) != 1:
        raise TypeError(f"Choose {noun} by a list of names or of positions, or by a mask, not by {choice!r}.")
    return as_list(choice)


class Axis:
    """The rows or the columns of some data, ready for any number of choices. `noun` is a plural."""

    def __init__(self, names: Names, length: int, noun: str) -> None:
        self.names = names
        self.length = length
        self.noun = noun
        self._sides = [side for side in names if side is not None and not isinstance(side, range)]
        self._places: dict[str, list[int]] | None = None

    def _named(self, name: Any) -> list[int]:
        """Return all the positions that have a name, among those shown and among the data's own."""
        if self._places is None:
            self._places = {}
            for side in self._sides:
                for place, label in enumerate(side):
                    self._places.setdefault(canonical(label), []).append(place)
        return list(dict.fromkeys(self._places.get(canonical(name), ())))

    def _by_names(self, entries: list[Any]) -> Chosen:
        found = [self._named(entry) for entry in entries]
        if self._sides and entries and not any(found):
            # The two sides may spell their numbers differently, as 7 and "007".
            places = positions_by_name(entries, self._sides[0])
            found = [[] if place == ABSENT else [place] for place in places.tolist()]
        absent = [entry for entry, places in zip(entries, found, strict=True) if not places]
        return Chosen(np.array([place for places in found for place in places], np.intp), absent)

    def _by_positions(self, entries: list[int]) -> Chosen:
        places = np.array(entries, np.intp)
        is_there = (-self.length <= places) & (places < self.length)
        return Chosen(places[is_there] % self.length, places[~is_there].tolist())

    def _by_mask(self, entries: list[bool], labels: Labels | None) -> Chosen:
        # A default index names nothing, and numbers that were read as integers are names like any other.
        if labels is not None and not isinstance(labels, range) and self._sides:
            marked = self._by_names([label for label, entry in zip(labels, entries, strict=True) if entry])
            if len(labels) < self.length and not self._by_names(list(labels)).absent:
                return Chosen(np.sort(marked.positions), [])
        order = order_of(self.names, self.length, labels, f"The mask of {self.noun}", self.noun[:-1])
        if order is None and len(entries) != self.length:
            raise ChoiceError(
                f"A mask of {self.noun} must have length {self.length:,}, not {len(entries):,}."
            )
        return Chosen(np.flatnonzero(entries if order is None else np.array(entries)[order]), [])

    def _by_integers(self, entries: list[int], in_doubt: Reading, is_column: bool) -> Chosen:
        """Integers may be positions, or IDs that look like numbers."""
        as_positions = self._by_positions(entries)
        # One look spares a long axis of ordinary names the search.
        if not any(
            str(label).lstrip("-").replace(".", "", 1).isdigit() for s in self._sides for label in s[:64]
        ):
            return as_positions
        as_names = self._by_names(entries)
        if len(as_names.absent) == len(entries) and not is_column and in_doubt == "positions":
            return as_positions
        if is_column or (in_doubt == "names" and len(as_names.absent) < len(entries)):
            chosen = as_names
            reading = "names"
        elif as_names.absent:
            return as_positions
        elif as_positions.absent:
            return as_names
        else:
            chosen = as_positions
            reading = "positions"
        is_ambiguous = not (as_names.absent or as_positions.absent or is_column)
        if is_ambiguous and reading == "positions" and (as_names.positions != as_positions.positions).any():
            warn(
                RowNumberWarning,
                f"The numbers {listed(entries, 3)} are taken as positions, counting from 0, but they are "
                f"also the names of other {self.noun}. Pass names as text, and positions as a mask.",
            )
        return chosen

    def find(self, choice: Choice, in_doubt: Reading = "positions") -> Chosen:
        """Read a choice. Integers that could be names or positions are read as `in_doubt` says.

        Those in a Series are names wherever the names are numbers, since a table's column holds IDs.
        """
        if isinstance(choice, slice):
            return Chosen(np.arange(self.length)[choice], [])
        entries = _entries(choice, self.noun)
        is_series = is_instance(choice, "pandas", "Series")
        kinds = set(map(type, entries))
        if kinds == {bool}:
            return self._by_mask(entries, index_labels(choice.index) if is_series else None)
        if kinds == {int}:
            return self._by_integers(entries, in_doubt, is_series)
        if kinds & {bool, list} or (float in kinds and not self._by_names(entries).positions.size):
            raise TypeError(
                f"Choose {self.noun} by names, by positions or by a mask, and not by {listed(entries, 2)}."
            )
        if not self._sides and all(str(entry).isdigit() for entry in entries):
            return self._by_positions([int(entry) for entry in entries])  # A file holds them as text.
        return self._by_names(entries)


def read_choice(
    choice: Choice, names: Names, length: int, noun: str, in_doubt: Reading = "positions"
) -> np.ndarray:
    """Return the positions of a choice, in the order given. Every entry must name exactly one."""
    axis = Axis(names, length, noun)
    positions, absent = axis.find(choice, in_doubt)
    if absent and isinstance(absent[0], int):
        raise ChoiceError(
            f"There are no {noun} {listed(absent)}: they are no names, and positions must be below "
            f"{length:,}."
        )
    if absent:
        raise ValueError(f"There are no {noun} named {listed(absent)}.")
    is_by_names = axis._places is not None and not isinstance(choice, slice)
    entries = _entries(choice, noun) if is_by_names else []
    if entries and not isinstance(entries[0], bool) and len(positions) > len(entries):
        repeated = [entry for entry in entries if len(axis._named(entry)) > 1]
        raise ValueError(f"The names {listed(repeated)} belong to several {noun}; pass positions instead.")
    return positions


def require_distinct(positions: np.ndarray, names: Names, noun: str) -> None:
    """Refuse a choice of a new data set's rows or columns that is empty, or that repeats one."""
    if not len(positions):
        raise ValueError(f"The choice has no {noun}.")
    if len(np.unique(positions)) < len(positions):
        repeated = [place for place, count in Counter(positions.tolist()).items() if count > 1]
        raise ValueError(f"The choice has the {noun} {names.describe(repeated, 'at position')} twice.")

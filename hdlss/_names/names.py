"""The names along one axis of the data."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import is_array, is_instance, to_host

Labels = Sequence[Any]  # texts or integers; a `range` for the numbering that a table has by default


_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d)?(\.\d+)?([+-]\d\d:\d\d)?", re.ASCII)


class Texts(tuple[str, ...]):
    """The texts of labels that were numbers or dates. `kind` names their type, so a table can restore it."""

    kind: str | None = None

    @classmethod
    def of(cls, names: Sequence[str], kind: str | None) -> tuple[str, ...]:
        if kind is None:
            return tuple(names)
        found = cls(names)
        found.kind = kind
        return found


def kind_of(values: Any) -> str | None:
    """The type of some labels, unless they are text."""
    kind = getattr(values, "kind", None)
    if kind is not None:
        return kind
    declared = str(getattr(values, "dtype", "")).lower().rpartition("torch.")[-1]
    if declared == "float32" or declared.startswith(("datetime64", "timedelta64", "period")):
        return declared if declared == "float32" else str(values.dtype)
    kinds = {"int": "int64", "float": "float64", "Timestamp": "datetime", "Timedelta": "timedelta64[ns]"}
    kinds |= {name: name for name in ("date", "datetime", "tuple")}
    found = {type(value).__name__ for value in as_list(values)}
    return "float64" if found == {"int", "float"} else kinds.get(found.pop()) if len(found) == 1 else None


def canonical(name: Any) -> str:
    """One text for the Unicode forms of a name, and for a date as each library prints it."""
    text = unicodedata.normalize("NFC", str(name))
    moment = _MOMENT.fullmatch(text)
    if moment is None:
        return text
    day, minutes, seconds, fraction, zone = moment.groups("")
    time = minutes + (seconds or ":00") + fraction.rstrip("0").rstrip(".") + zone
    return day if time == "00:00:00" else f"{day} {time}"


class Names(NamedTuple):
    shown: Labels | None = None  # what results and messages use
    keys: Labels | None = None  # the data's own labels where they are not those shown; they match too

    @classmethod
    def of(cls, labels: Labels | None) -> "Names":
        return cls(None, labels) if isinstance(labels, range) else cls(labels)

    def own(self) -> Labels | None:
        return self.shown if self.keys is None else self.keys

    def renamed(self, shown: Labels) -> "Names":
        return Names(shown, None if shown == self.own() else self.own())

    def some(self, positions: Sequence[int]) -> "Names":
        def chosen(labels: Labels) -> Labels:
            return Texts.of([labels[i] for i in positions], getattr(labels, "kind", None))

        return Names(*(None if labels is None else chosen(labels) for labels in self))

    def describe(self, positions: Sequence[int], noun: str = "row") -> str:
        """Words for some samples or features: their names, or else their positions."""
        if self.shown is None:
            return f"{noun}{'s' * (len(positions) > 1)} {listed([int(i) for i in positions])}"
        return listed([self.shown[i] for i in positions])


def listed(names: Sequence[Any], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def as_list(values: Any) -> list[Any]:
    """Python values from a sequence of any library, with None for nulls and masked entries."""
    if hasattr(values, "dask") or is_instance(values, "xarray", "DataArray"):
        values = values.compute()
    if hasattr(values, "to_pylist"):
        return list(values.to_pylist())
    if not hasattr(values, "tolist") and hasattr(values, "to_list"):
        return list(values.to_list())
    if not isinstance(values, np.ndarray) and (
        is_array(values) or (hasattr(values, "dtype") and not hasattr(values, "tolist"))
    ):
        values = to_host(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        return [None if np.isnat(value) else str(value) for value in values]
    if hasattr(values, "tolist"):
        return list(values.tolist())
    if set(map(type, values)) <= {str, int, float, bool}:
        return list(values)
    return [
        value.item() if is_array(value) and value.ndim == 0 and value is not np.ma.masked else value
        for value in values
    ]


def as_text(name: Any) -> str:
    return name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)


def texts(values: Any) -> tuple[str, ...]:
    if str(getattr(values, "dtype", "")).lower() == "float32":
        # 900.1, and not the 900.0999755859375 of a Python float.
        return Texts.of(list(map(str, to_host(values))), "float32")
    names = as_list(values)
    if set(map(type, names)) == {str} and not isinstance(values, (Texts, np.ndarray)):
        return tuple(names)
    return Texts.of(list(map(as_text, names)), kind_of(values))


def texts_or_integers(values: Any) -> Labels:
    """Integers stay, so that a table of results joins the one that they came from."""
    names = as_list(values)
    if all(isinstance(name, numbers.Integral) and not isinstance(name, bool) for name in names):
        return tuple(map(int, names))
    return texts(values)


def index_labels(index: Any, keep_integers: bool = False) -> Labels:
    """The labels of a table's axis."""
    labels = texts_or_integers(index) if keep_integers else texts(index)
    counting = all(str(label) == str(place) for place, label in enumerate(labels))
    return range(len(labels)) if counting else labels

"""One source of genotypes, whatever files they come from."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from hdlss_backends import spans

from ..._names.names import as_list, listed
from .packed import Unpack, codes_of
from .places import Places
from .plink_text import Markers, Person

NOT_CALLED = -127
_ENTRIES_AT_ONCE = 2**25  # that indexing decodes


class Calls(Protocol):
    """The genotypes of one file. `markers` are positions in it, in any order."""

    @property
    def has_dosages(self) -> bool: ...

    def packed(self, markers: np.ndarray) -> np.ndarray: ...

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        """(markers, people), with NaN in the gaps. Only if it `has_dosages`."""


def _positions(chosen: Any, names: Sequence[str], noun: str) -> np.ndarray:
    if isinstance(chosen, slice):
        return np.arange(len(names))[chosen]
    values: list[Any] = (
        [chosen]
        if isinstance(chosen, (str, int, np.integer))
        else as_list(sorted(chosen) if isinstance(chosen, set) else chosen)
    )
    kinds = set(map(type, values))
    if kinds == {bool}:
        index: Any = getattr(chosen, "index", None)
        if hasattr(index, "isin") and index.isin(names).any():  # a Series with these names
            return np.sort(_positions(list(index[values]), names, noun))
        if len(values) != len(names):
            raise IndexError(f"A mask of {noun} must have length {len(names):,}, not {len(values):,}.")
        return np.flatnonzero(values)
    if kinds <= {str}:
        place = {name: index for index, name in enumerate(names)}
        if absent := [name for name in values if name not in place]:
            raise ValueError(f"There are no {noun} named {listed(absent)}.")
        return np.array([place[name] for name in values], int)
    places = np.array(values)
    if places.dtype.kind not in "iu" or places.ndim != 1:
        raise TypeError(f"Choose {noun} by names, by positions or by a mask, and not by {listed(values, 2)}.")
    if places.min() < -len(names) or places.max() >= len(names):
        raise IndexError(f"Positions of {noun} must be below {len(names):,}.")
    return places % len(names)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """What `open_plink` and `open_vcf` return: the counts of each marker's first allele, with people in rows.

    Attributes:
        sample_names: The individuals' IDs, after the families' where they repeat.
        people: For each person, the family's ID and the individual's.
        irregular: How many sites or calls of each kind were left out or recoded in reading.
        autosomes: Their number, once `filter_markers` has been told it.
    """

    sample_names: tuple[str, ...]
    people: tuple[Person, ...]
    irregular: Mapping[str, int]
    _markers: Markers
    _files: tuple[Calls, ...]
    _origins: np.ndarray  # (2, markers): each marker's file, and its place there
    _n_stored: int  # the people in each file
    _rows: np.ndarray | None = None
    _uses_dosages: bool = True
    autosomes: int | None = None

    dtype = np.dtype(np.int8)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of people and of markers."""
        return len(self.people), len(self.alleles)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The markers' IDs."""
        return self._markers.names

    @property
    def alleles(self) -> tuple[str, ...]:
        """For each marker, the counted allele and the other, as `"A/G"`."""
        return self._markers.alleles

    @property
    def places(self) -> Places:
        """The markers' `chromosomes` and `positions`."""
        return self._markers.places

    @property
    def family_ids(self) -> tuple[str, ...]:
        """Each person's; "0" where the file has none."""
        return tuple(family for family, _ in self.people)

    def select(self, samples: Any = None, markers: Any = None) -> "Genotypes":
        """Some people and some markers, by names, positions or masks, in the order given. Nothing is read."""
        changes: dict[str, Any] = {}
        for chosen, names, noun in (
            (samples, self.sample_names, "samples"),
            (markers, self.feature_names, "markers"),
        ):
            if chosen is None:
                continue
            places = _positions(chosen, names, noun)
            if not len(places) or len(np.unique(places)) < len(places):
                repeated = [names[place] for place, count in Counter(places.tolist()).items() if count > 1]
                raise ValueError(
                    "select was given "
                    f"{f'the {noun} {listed(repeated)} twice' if repeated else f'no {noun}'}."
                )
            if noun == "markers":
                changes |= {
                    "_markers": self._markers.some(places.tolist()),
                    "_origins": self._origins[:, places],
                }
            elif not np.array_equal(places, np.arange(len(names))):
                changes |= {
                    name: tuple(getattr(self, name)[i] for i in places) for name in ("sample_names", "people")
                }
                changes["_rows"] = places if self._rows is None else self._rows[places]
        return dataclasses.replace(self, **changes)

    def hard_calls(self) -> "Genotypes":
        """The same with whole counts, in place of any dosages."""
        return dataclasses.replace(self, _uses_dosages=False)

    def _read(self, columns: np.ndarray, dosages: bool = False) -> np.ndarray:
        """Of all the stored people, with a row for each marker."""

        def read(file: Calls, places: np.ndarray) -> np.ndarray:
            if dosages and not file.has_dosages:
                return Unpack(self._n_stored)(file.packed(places).T, np.float32).T
            return file.dosages(places) if dosages else file.packed(places)

        files, places = self._origins[:, columns]
        starts = [0, *(np.flatnonzero(np.diff(files)) + 1).tolist(), len(files)]
        parts = [read(self._files[files[a]], places[a:b]) for a, b in itertools.pairwise(starts)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __getitem__(self, key: Any) -> np.ndarray:
        """People, or people and markers, as a matrix of int8 with -127 where there is no call."""
        parts = list(key) if isinstance(key, tuple) else [key]
        if any(part is Ellipsis for part in parts):
            at = [part is Ellipsis for part in parts].index(True)
            parts[at : at + 1] = [slice(None)] * (3 - len(parts))
        if len(parts) > 2:
            raise IndexError("Genotypes have two axes: people and markers.")
        rows = _positions(parts[0], self.sample_names, "samples")
        columns = _positions([*parts, slice(None)][1], self.feature_names, "markers")
        rows, found = (
            rows if self._rows is None else self._rows[rows],
            np.empty((len(rows), len(columns)), np.int8),
        )
        for span in spans(len(columns), max(1, _ENTRIES_AT_ONCE // self._n_stored)):
            found[:, span] = np.array([2, NOT_CALLED, 1, 0], np.int8)[
                codes_of(self._read(columns[span]), rows)
            ].T
        return found

    def __repr__(self) -> str:
        notes = "".join(f"; {count:,} {kind}" for kind, count in self.irregular.items() if count)
        return f"Genotypes({self.shape[0]:,} samples x {self.shape[1]:,} markers{notes})"

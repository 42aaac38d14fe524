"""One source of genotypes, whatever files they come from."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from hdlss_backends import DType, spans
from hdlss_backends.tuned.packed import Packed, codes_of, codes_of_counts, pack

from ..._conditions import check_memory
from ..._names.choices import read_choice, require_distinct
from ..._names.names import Names
from ..._types import Choice
from ..readable import TOO_LARGE, Readable, read_key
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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Genotypes(Readable):
    """What `open_plink` and `open_vcf` return: the counts of each marker's first allele, with people in rows.

    Attributes:
        sample_names: The individuals' IDs, after the families' where they repeat.
        people: For each person, the family's ID and the individual's; and the SID, if those repeat.
        irregular: How many sites or calls of each kind were left out or recoded in reading.
        autosomes: Their number, if a `.pvar` states it or `filter_markers` has been told it.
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
    _rounds_dosages: bool = False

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
        return tuple(person[0] for person in self.people)

    def select(self, samples: Choice = None, markers: Choice = None) -> "Genotypes":
        """Some people and some markers, by names, positions or masks, in the order given. Nothing is read."""
        rows = columns = None
        if samples is not None:
            rows = read_choice(samples, Names(self.sample_names), self.shape[0], "samples")
            require_distinct(rows, Names(self.sample_names), "samples")
        if markers is not None:
            columns = read_choice(markers, Names(self.feature_names), self.shape[1], "markers")
            require_distinct(columns, Names(self.feature_names), "markers")
        return self._at(rows, columns)

    def _at(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> "Genotypes":
        """Return the people and the markers at these positions. None keeps all."""
        changes: dict[str, Any] = {}
        if columns is not None and not np.array_equal(columns, np.arange(self.shape[1])):
            changes["_markers"] = self._markers.some(columns.tolist())
            changes["_origins"] = self._origins[:, columns]
        if rows is not None and not np.array_equal(rows, np.arange(self.shape[0])):
            changes["sample_names"] = tuple(self.sample_names[row] for row in rows)
            changes["people"] = tuple(self.people[row] for row in rows)
            changes["_rows"] = rows if self._rows is None else self._rows[rows]
        return dataclasses.replace(self, **changes)

    def hard_calls(self) -> "Genotypes":
        """The same with any dosages rounded to the nearest count. An uncertain one does not become a gap."""
        return dataclasses.replace(self, _uses_dosages=False, _rounds_dosages=True)

    def _read(self, columns: np.ndarray, dosages: bool = False) -> np.ndarray:
        """Of all the stored people, with a row for each marker."""

        def read(file: Calls, places: np.ndarray) -> np.ndarray:
            if dosages and not file.has_dosages:
                return Packed(file.packed(places), self._n_stored, None).decoded(np.float32).T
            if self._rounds_dosages and file.has_dosages:
                return pack(
                    codes_of_counts(np.nan_to_num(file.dosages(places).round(), nan=-1).astype(np.int8))
                )
            return file.dosages(places) if dosages else file.packed(places)

        files, places = self._origins[:, columns]
        starts = [0, *(np.flatnonzero(np.diff(files)) + 1).tolist(), len(files)]
        parts = [read(self._files[files[a]], places[a:b]) for a, b in itertools.pairwise(starts)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __getitem__(self, key: Any) -> np.ndarray:
        """People, or people and markers, as a matrix of int8 with -127 where there is no call."""
        rows, columns = read_key(key, Names(self.sample_names), Names(self.feature_names), self.shape)
        check_memory(np.empty(0), (len(rows), -(-len(columns) // 4)), 1, TOO_LARGE, np.float32)
        if self._rows is not None:
            rows = self._rows[rows]
        found = np.empty((len(rows), len(columns)), np.int8)
        for span in spans(len(columns), max(1, _ENTRIES_AT_ONCE // self._n_stored)):
            found[:, span] = np.array([2, NOT_CALLED, 1, 0], np.int8)[
                codes_of(self._read(columns[span]), rows)
            ].T
        return found

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        """The calls as indexing gives them. With a floating `dtype`, any dosages, and NaN for gaps."""
        if copy is False or (dtype is not None and np.dtype(dtype).kind == "f"):
            return super().__array__(dtype, copy)
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        notes = "".join(f"; {count:,} {kind}" for kind, count in self.irregular.items() if count)
        return f"Genotypes({self.shape[0]:,} samples x {self.shape[1]:,} markers{notes})"

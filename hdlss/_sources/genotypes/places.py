"""Where markers lie, and the many names of a chromosome."""

import functools
import itertools
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

HUMAN_AUTOSOMES = 22
# PLINK numbers these on from the last autosome.
_AFTER_AUTOSOMES = ("X", "Y", "XY", "MT")
_ALIASES = {"PAR1": "XY", "PAR2": "XY", "XL": "X", "XR": "X"}
_ALIASES |= dict.fromkeys(("M", "MITO", "MITOCHONDRION", "MITOCHONDRION_GENOME"), "MT")
_ALIASES |= dict.fromkeys(("PLTD", "CHLOROPLAST"), "PT")
# Not everybody has two copies of these. Z and W are the sex chromosomes of birds, and PT is a plant's
# plastid.
SEX_LINKED = ("X", "Y", "Z", "W", "MT", "PT")
_REFSEQ = re.compile(r"NC_(0000(?:[01]\d|2[0-4])|012920)(\.\d+)?")  # the accessions of human chromosomes
_MOST_CHROMOSOMES = 100  # Higher numbers count contigs or loci.


def plain_chromosome(code: str) -> str:
    """Without "chr", leading zeros or case."""
    if human := _REFSEQ.fullmatch(code):
        return {"000023": "X", "000024": "Y", "012920": "MT"}.get(human[1], human[1].lstrip("0"))
    code = re.sub(r"^(CHR)?0*(?=.)", "", code.upper())
    return _ALIASES.get(code, code)


def numbers_contigs(codes: Sequence[str]) -> bool:
    """Return whether the markers' codes number loci or contigs: they run very high, or hardly repeat."""
    distinct = set(codes)
    highest = max((int(name) for name in map(plain_chromosome, distinct) if name.isdigit()), default=0)
    hardly_repeat = len(codes) <= 2 * len(distinct)
    return highest > (HUMAN_AUTOSOMES + len(_AFTER_AUTOSOMES) if hardly_repeat else _MOST_CHROMOSOMES)


def chromosome_names(codes: Sequence[str], autosomes: int | None = None) -> dict[str, str]:
    """One name for each code, with X for 23 and so on. Without `autosomes`, 22 unless the codes deny it."""
    plain = {code: plain_chromosome(code) for code in set(codes)}
    numbered = {str((autosomes or HUMAN_AUTOSOMES) + 1 + i): name for i, name in enumerate(_AFTER_AUTOSOMES)}
    names = set(plain.values())
    other_species = any(name.isdigit() and int(name) > HUMAN_AUTOSOMES + len(numbered) for name in names)
    if "IX" in names:  # Among Roman numerals, X is the tenth.
        return {code: "10" if name == "X" else name for code, name in plain.items()}
    if autosomes in (None, HUMAN_AUTOSOMES) and numbers_contigs(codes):
        return plain
    if autosomes is None and (other_species or {"23", "X"} <= names):
        return plain
    return {code: numbered.get(name, name) for code, name in plain.items()}


@dataclass(frozen=True, repr=False)
class Places:
    chromosomes: tuple[str, ...]  # as the file has them
    positions: tuple[int, ...]

    def __repr__(self) -> str:
        return f"Places({len(self.positions):,} markers on {len(set(self.chromosomes))} chromosomes)"

    def some(self, columns: Sequence[int]) -> "Places":
        chromosomes = tuple(map(self.chromosomes.__getitem__, columns))
        return Places(chromosomes, tuple(map(self.positions.__getitem__, columns)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Places, (self.chromosomes, self.positions)  # What follows from these is not kept.

    @functools.cached_property
    def arrays(self) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """The distinct codes in the order of the file, each marker's place among them, and its position."""
        runs = [(code, len(list(markers))) for code, markers in itertools.groupby(self.chromosomes)]
        codes = {code: place for place, code in enumerate(dict.fromkeys(code for code, _ in runs))}
        of_markers = np.repeat([codes[code] for code, _ in runs], [length for _, length in runs])
        return tuple(codes), of_markers, np.fromiter(self.positions, np.int64, len(self.positions))

    def are_on(self, chromosomes: Container[str]) -> np.ndarray:
        """Return which markers have one of these codes."""
        codes, of_markers, _ = self.arrays
        return np.array([code in chromosomes for code in codes])[of_markers]

    @functools.cached_property
    def _by_chromosome(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        codes, of_markers, positions = self.arrays
        names = chromosome_names(self.chromosomes)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(map(names.get, codes)))}
        numbered = np.array([numbers[names[code]] for code in codes])[of_markers]
        order = np.lexsort((positions, numbered))
        parts = np.split(order, np.flatnonzero(np.diff(numbered[order])) + 1)
        return [(self.chromosomes[columns[0]], columns, positions[columns]) for columns in parts]

    def by_chromosome(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each chromosome, in the order of the file, with its columns and their positions, ascending."""
        return iter(self._by_chromosome)

    def sex_linked(self, autosomes: int | None) -> np.ndarray:
        """Which markers are on X, Y, MT or the like.

        Everybody has two copies of XY, the part that X and Y share.
        """
        names = chromosome_names(self.chromosomes, autosomes)
        return self.are_on({code for code, name in names.items() if name in SEX_LINKED})

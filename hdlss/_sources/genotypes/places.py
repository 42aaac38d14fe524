"""Where markers lie, and the many names of a chromosome."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

HUMAN_AUTOSOMES = 22
# PLINK numbers these on from the last autosome.
_AFTER_AUTOSOMES = ("X", "Y", "XY", "MT")
_ALIASES = {"M": "MT", "PAR1": "XY", "PAR2": "XY"}


def plain_chromosome(code: str) -> str:
    """Without "chr", leading zeros or case."""
    code = re.sub(r"^(CHR)?0*(?=.)", "", code.upper())
    return _ALIASES.get(code, code)


def chromosome_names(codes: Sequence[str], autosomes: int | None = None) -> dict[str, str]:
    """One name for each code, with X for 23 and so on. Without `autosomes`, 22 unless the codes deny it."""
    plain = {code: plain_chromosome(code) for code in set(codes)}
    numbered = {str((autosomes or HUMAN_AUTOSOMES) + 1 + i): name for i, name in enumerate(_AFTER_AUTOSOMES)}
    names = set(plain.values())
    other_species = any(name.isdigit() and int(name) > HUMAN_AUTOSOMES + len(numbered) for name in names)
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
        return Places(tuple(self.chromosomes[i] for i in columns), tuple(self.positions[i] for i in columns))

    def by_chromosome(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each chromosome, in the order of the file, with its columns and their positions, ascending."""
        names = chromosome_names(self.chromosomes)
        positions = np.array(self.positions)
        numbers = {
            name: i for i, name in enumerate(dict.fromkeys(map(names.get, dict.fromkeys(self.chromosomes))))
        }
        codes = np.array([numbers[names[code]] for code in self.chromosomes])
        order = np.lexsort((positions, codes))
        for columns in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            yield self.chromosomes[columns[0]], columns, positions[columns]

    def sex_linked(self, autosomes: int | None) -> np.ndarray:
        """Which markers are on X, Y or MT. Everybody has two copies of XY, the part that X and Y share."""
        names = chromosome_names(self.chromosomes, autosomes)
        linked = {code for code, name in names.items() if name in ("X", "Y", "MT")}
        return np.fromiter(map(linked.__contains__, self.chromosomes), bool, len(self.chromosomes))

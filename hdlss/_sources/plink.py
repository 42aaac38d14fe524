"""PLINK's binary genotype files, read a slab of markers at a time."""

import os
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from hdlss_backends import Array

from .._errors import check_choice, import_extra
from .names import Names, listed
from .request import Request
from .storage import Storage
from .streamed import Streamed
from .wrappers import Decoded

_MAGIC = b"\x6c\x1b\x01"
_NOT_CALLED = -127.0


def _read_columns(path: Path, wanted: tuple[int, ...]) -> list[list[str]]:
    columns: list[list[str]] = [[] for _ in wanted]
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            fields = line.split()
            if fields and len(fields) < 6:
                raise ValueError(
                    f"Line {number} of {path} has {len(fields)} fields, not 6; it may be truncated."
                )
            for column, place in zip(columns, wanted if fields else (), strict=False):
                column.append(sys.intern(fields[place]))
    return columns


class PlinkFile:
    """What `open_plink` returns: the counts of each marker's first allele, with samples in rows.

    Attributes:
        shape: The numbers of samples and of markers.
        sample_names: The individuals' IDs, after the families' where they repeat.
        feature_names: The markers' IDs.
        alleles: For each marker, the counted allele and the other, as `"A/G"`.
    """

    dtype = np.dtype(np.int8)

    def __init__(self, path: str | os.PathLike[str], ids: str) -> None:
        check_choice("ids", ids, ("name", "position"))
        stem = os.fspath(path).removesuffix(".bed")
        self._path, markers, samples = (Path(f"{stem}.{ending}") for ending in ("bed", "bim", "fam"))
        for file in (self._path, markers, samples):
            if not file.is_file():
                raise FileNotFoundError(
                    f"{file} does not exist; a PLINK data set is a .bed, a .bim and a .fam file."
                )
        families, people = _read_columns(samples, (0, 1))
        unique = len(set(people)) == len(people)
        self.sample_names = tuple(people if unique else map("_".join, zip(families, people, strict=True)))
        *parts, first, second = _read_columns(markers, (1, 4, 5) if ids == "name" else (0, 3, 4, 5))
        self.feature_names = tuple(map(":".join, zip(*parts, strict=True)))
        self.alleles = tuple(sys.intern(f"{a}/{b}".upper()) for a, b in zip(first, second, strict=True))
        self.shape = (len(people), len(first))
        self._check_ids(markers, ids)
        self._check_size()
        self._bed = import_extra("bed_reader", "plink").open_bed(self._path, *self.shape)

    def _check_ids(self, markers: Path, ids: str) -> None:
        distinct = set(self.feature_names)
        if "." in distinct or len(distinct) < self.shape[1]:
            bad = [name for name, count in Counter(self.feature_names).items() if count > 1 or name == "."]
            fix = "Pass ids='position', or rename" if ids == "name" else "Pass ids='name', or remove"
            raise ValueError(
                f"{markers} has marker IDs that are repeated or '.': {listed(bad)}. Markers are matched by "
                f"ID, so each needs its own. {fix} them."
            )

    def _check_size(self) -> None:
        with self._path.open("rb") as file:
            if file.read(3) != _MAGIC:
                raise ValueError(
                    f"{self._path} is not a PLINK 1 .bed file in marker-major order; write it with "
                    "--make-bed."
                )
        found, expected = self._path.stat().st_size, 3 + -(-self.shape[0] // 4) * self.shape[1]
        if found != expected or 0 in self.shape:
            raise ValueError(
                f"{self._path} has {found:,} bytes, but the {self.shape[0]:,} samples and {self.shape[1]:,} "
                f"markers of its .fam and .bim need {expected:,}. One of the three is truncated, empty, or "
                "from another data set."
            )

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Rows and columns as int8, with -127 where there is no call."""
        rows, columns = (slice(None), *(part for part in key if part is not Ellipsis))[-2:]
        return self._bed.read(np.s_[rows, columns], dtype="int8")

    def __repr__(self) -> str:
        return f"PlinkFile({os.fspath(self._path)!r}: {self.shape[0]:,} samples x {self.shape[1]:,} markers)"


def open_plink(path: str | os.PathLike[str], *, ids: str = "name") -> PlinkFile:
    """Genotypes that every function takes in place of `X`, streamed from the file. Needs the extra `plink`.

    A fit keeps the markers' IDs and alleles, and its `transform` matches another file to them.

    Args:
        path: The `.bed` file, or its name without the ending. The `.bim` and `.fam` lie beside it.
        ids: What identifies a marker: its `"name"`, or its `"position"`, as `chromosome:position`.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> import bed_reader
        >>> bed_reader.to_bed("study.bed", np.random.default_rng(0).integers(3, size=(20, 300), dtype="i1"))
        >>> print(hdlss.pca(hdlss.open_plink("study.bed"), standardize="binomial").scores.shape)
        (20, 2)

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    return PlinkFile(path, ids)


def is_plink(X: Any) -> bool:
    return isinstance(X, PlinkFile)


class _Calls(Streamed):
    def __init__(self, source: PlinkFile, like: Array | None, transposed: bool = False) -> None:
        super().__init__(source, like, transposed)
        self.may_hold_codes = False
        if not transposed:
            self.samples, self.features = Names(source.sample_names), Names(source.feature_names)
            self.alleles = source.alleles


def open_genotypes(X: PlinkFile, request: Request) -> Storage:
    return Decoded(_Calls(X, request.like), _NOT_CALLED)

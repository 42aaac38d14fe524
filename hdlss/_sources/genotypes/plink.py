"""PLINK's binary genotype files."""

import os
import threading
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import DType
from hdlss_backends.tuned.packed import codes_of, codes_of_counts, pack

from ..._errors import guessed, import_extra, warn
from ..._options import read_assumptions
from ..._types import Assume, MarkerIds
from ...warnings import MarkerWarning
from .files import FAILED, MULTIALLELIC, File, has_failed, open_files
from .plink_text import Person, read_markers, read_people
from .source import Genotypes

_MAGIC = b"\x6c\x1b\x01"
_SKIPPED_BYTES = 2**14  # reading past fewer than this is faster than a seek
_CHECKED_MARKERS, _BLANK_MARKERS = 512, 32


class _Bed:
    has_dosages = False

    def __init__(self, path: Path, people: tuple[Person, ...], n_markers: int, has_true_zeros: bool) -> None:
        n_people = len(people)
        self._path = path
        self._width = -(-n_people // 4)
        with path.open("rb") as file:
            if file.read(3) != _MAGIC:
                raise ValueError(
                    f"{path} is not a PLINK 1 .bed file in marker-major order; write it with --make-bed."
                )
        found = path.stat().st_size
        expected = 3 + self._width * n_markers
        if found != expected or not n_people * n_markers:
            raise ValueError(
                f"{path} has {found:,} bytes, but the {n_people:,} samples and {n_markers:,} markers of its "
                f".fam and .bim need {expected:,}. One of the three is truncated, empty, or from another "
                "data set."
            )
        self._check_last_byte(people, n_markers)
        if not has_true_zeros:
            self._check_blanks(n_people, n_markers)

    def _check_last_byte(self, people: tuple[Person, ...], n_markers: int) -> None:
        """The size hides up to three lines too many or too few. Padding is constant, and a person is not."""
        n_people = len(people)
        if n_markers < _BLANK_MARKERS or n_people < 2:
            return
        some = self.packed(np.arange(0, n_markers, 1 + n_markers // _CHECKED_MARKERS))
        codes = codes_of(some, np.arange(max(0, 4 * self._width - 8), 4 * self._width))
        last = len(codes.T) - 1 - (4 * self._width - n_people)
        lost = np.ptp(codes[:, last + 1 :], axis=0).any()
        # A reference strain has two copies of its own alleles everywhere, which is also what padding reads
        # as.
        is_blank = not codes[:, last].any() and (codes[:, :last] != 0).mean(axis=0).max(initial=0) > 0.3
        # Nobody has that if the first allele is mostly the rare one.
        is_rare = np.mean(codes[:, :last] == 3) > 1.5 * np.mean(codes[:, :last] == 0)
        if lost or (is_blank and (is_rare or len(set(people)) < n_people)):
            raise ValueError(
                f"{self._path} holds {'more' if lost else 'fewer'} people than the {n_people:,} of its .fam, "
                f"which has {'lost' if lost else 'gained'} a line. The names would be out of step."
            )
        if is_blank:
            warn(
                MarkerWarning,
                f"The last sample of {self._path}, {people[-1][1]!r}, has two copies of every first allele. "
                "Unless it is the reference strain, the .fam has gained a line.",
            )

    def _check_blanks(self, n_people: int, n_markers: int) -> None:
        """A copy that stopped leaves zero bytes, which read as two copies of the allele in everybody."""
        if n_markers < 2 * _BLANK_MARKERS or n_people < 8:
            return
        for start in np.linspace(0, n_markers - _BLANK_MARKERS, 16).astype(int):
            if not self.packed(start + np.arange(_BLANK_MARKERS)).any():
                raise guessed(
                    f"{self._path} holds only zero bytes from marker {start:,}, for {_BLANK_MARKERS} "
                    "markers or more, as when a copy has stopped. They would read as two copies of the first "
                    "allele in everybody. Copy the file again.",
                    "true_zeros",
                )

    def packed(self, markers: np.ndarray) -> np.ndarray:
        steps = np.diff(markers)
        found = np.empty((len(markers), self._width), np.uint8)
        start = 0
        with self._path.open("rb") as file:
            for run in np.split(
                markers, np.flatnonzero((steps < 1) | ((steps - 1) * self._width > _SKIPPED_BYTES)) + 1
            ):
                target = found[start : start + len(run)]
                length = run[-1] - run[0] + 1
                buffer = target if length == len(run) else np.empty((length, self._width), np.uint8)
                file.seek(3 + int(run[0]) * self._width)
                if file.readinto(buffer.data) < buffer.size:
                    raise EOFError(f"{self._path} is shorter than when it was opened")
                if buffer is not target:
                    buffer.take(run - run[0], axis=0, out=target, mode="clip")
                start += len(run)
        return found

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        raise TypeError("A .bed file has no dosages.")


class _Forks:
    """Counts the times that this process, or one that it descends from, has forked."""

    count = 0

    @classmethod
    def note(cls) -> None:
        cls.count += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=_Forks.note, after_in_child=_Forks.note)


class _Opened(NamedTuple):
    reader: Any
    lock: threading.Lock
    n_forks: int  # As they were counted when it was opened.


class _Pgen:
    def __init__(self, path: Path, n_people: int, allele_counts: np.ndarray) -> None:
        self._arguments = (path, n_people, allele_counts)
        self._opened = self._open()
        with path.open("rb") as file:
            header = file.read(12)
        # By the format's specification: fixed-width dosages, or record types of eight bits.
        self.has_dosages = header[2] in (3, 4) or (header[2] >= 0x10 and 4 <= header[11] & 15 < 8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pgen, self._arguments

    def _open(self) -> _Opened:
        path, n_people, allele_counts = self._arguments
        offsets = np.r_[0, np.cumsum(allele_counts)].astype(np.uintp)
        try:
            reader = import_extra("pgenlib", "pgen").PgenReader(
                os.fsencode(path), n_people, len(allele_counts), allele_idx_offsets=offsets
            )
        except RuntimeError as error:
            raise ValueError(
                f"{path} does not fit the {n_people:,} samples and {len(allele_counts):,} markers of its "
                f".psam and .pvar, or is damaged: {error}"
            ) from None
        return _Opened(reader, threading.Lock(), _Forks.count)

    def _read(self, method: str, markers: np.ndarray, dtype: DType) -> np.ndarray:
        opened = self._opened
        # After a fork two processes share the open file's offset, so each takes a new one.
        if opened.n_forks != _Forks.count:
            opened = self._opened = self._open()
        found = np.empty((len(markers), self._arguments[1]), dtype)
        with opened.lock:
            getattr(opened.reader, method)(markers.astype(np.uint32), found)
        return found

    def packed(self, markers: np.ndarray) -> np.ndarray:
        return pack(codes_of_counts(self._read("read_list", markers, np.int8)))

    def dosages(self, markers: np.ndarray) -> np.ndarray:
        found = self._read("read_dosages_list", markers, np.float32)
        found[found < 0] = np.nan
        return found


def _open(path: Path, has_true_zeros: bool) -> File:
    stem = str(path.with_suffix("") if path.suffix in (".bed", ".pgen") else path)
    is_pgen = path.suffix == ".pgen" or (
        not Path(f"{stem}.bed").exists() and Path(f"{stem}.pgen").exists() and path.suffix != ".bed"
    )
    endings = ("pgen", "pvar", "psam") if is_pgen else ("bed", "bim", "fam")
    calls, variants, samples = (Path(f"{stem}.{ending}") for ending in endings)
    if is_pgen and not variants.exists() and Path(f"{stem}.bim").exists():  # as plink2 --make-bpgen writes it
        variants, samples = Path(f"{stem}.bim"), Path(f"{stem}.fam")
    for file in (calls, variants, samples):
        if not file.is_file():
            hint = " Decompress its .zst with plink2 --zst-decompress." * Path(f"{file}.zst").exists()
            raise FileNotFoundError(
                f"{file} does not exist; a PLINK data set is a .{endings[0]}, a .{endings[1]} and a "
                f".{endings[2]} file.{hint}"
            )
    people = read_people(samples)
    markers, filters, autosomes = read_markers(variants)
    for file, entries in ((variants, markers.names), (samples, people)):
        if not entries:
            raise ValueError(f"{file} is empty, or holds only a header. It may be truncated.")
    if not is_pgen:
        count = len(markers.names)
        return File(
            variants,
            people,
            markers,
            _Bed(calls, people, count, has_true_zeros),
            np.arange(count),
            Counter(),
        )
    allele_counts = np.array([2 + pair.count(",") for pair in markers.alleles])
    failed = np.array([has_failed(text) for text in filters or ["."] * len(markers.names)])
    irregular = Counter({FAILED: int(failed.sum()), MULTIALLELIC: int(np.sum((allele_counts > 2) & ~failed))})
    kept = np.flatnonzero((allele_counts == 2) & ~failed)
    return File(
        variants,
        people,
        markers.some(kept.tolist()),
        _Pgen(calls, len(people), allele_counts),
        kept,
        irregular,
        autosomes,
    )


def open_plink(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    ids: MarkerIds = "name",
    assume: Assume = None,
) -> Genotypes:
    """Genotypes that every function takes in place of `X`, streamed from the file.

    A fit keeps the markers' IDs and alleles, and its `transform` matches another file to them. A `.pgen`
    needs the extra `pgen`. Its dosages are used, and its multiallelic sites and failed filters left out.

    Args:
        path: The `.bed` or `.pgen` file, or its name without the ending, with its two text files beside it.
            Or a list of such files with the same people, as one for each chromosome.
        ids: What identifies a marker: its `"name"`, or its `"position"`, as `chromosome:position`.
        assume: `"true_zeros"`, for a sound `.bed` that has long runs of zero bytes, as a damaged one does.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> panel.select(["panel0", "panel5"], markers=range(100))
        Genotypes(2 samples x 100 markers)

    References:
        Chang et al. (2015), GigaScience 4, doi:10.1186/s13742-015-0047-8.
    """
    has_true_zeros = "true_zeros" in read_assumptions(assume)
    return open_files(path, ids, lambda file: _open(file, has_true_zeros))

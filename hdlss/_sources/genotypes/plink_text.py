"""The text files beside PLINK's genotypes. A field that is out of step is an error, and never a guess."""

import itertools
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..text import read_text, unquoted
from .places import Places

# The family's ID and the individual's; and the source's, if only that tells a file's samples apart.
Person = tuple[str, ...]
Row = tuple[int, list[str]]  # a line's number and its fields

# Split into fields, text takes several times the memory of what is kept.
_CHARACTERS_AT_ONCE = 2**18
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?|NA|\.")
# R writes 100000 as 1e+05. A spreadsheet's 1.23E+08 has lost digits, and its 20.000 may be 20,000.
_POSITION = re.compile(r"(?!\d{1,3}\.000$)-?\d+(\.0*)?|\d(\.\d+)?e\+\d+")
_SEX = re.compile(r"-?[0-29](\.0)?|[mfu.]|male|female|unknown|nan?", re.IGNORECASE)
_BASES = re.compile(r"[ACGTN]+", re.IGNORECASE)
_ALLELE = re.compile(r"[ACGTN]+|[0-4ABDIR.*+-]|<.+>|.*[\[\]].*", re.IGNORECASE)

_MISPLACED = re.compile(r"TRUE|FALSE|\d{2,}")  # in place of an allele
_AUTOSOMES = re.compile(r"^##chrSet=.*autosomePairCt=(\d+)", re.MULTILINE)


class Markers(NamedTuple):
    names: tuple[str, ...]
    places: Places
    alleles: tuple[str, ...]  # the counted one and the other, as "A/G"

    def some(self, columns: Sequence[int]) -> "Markers":
        names, alleles = (tuple(map(part.__getitem__, columns)) for part in (self.names, self.alleles))
        return Markers(names, self.places.some(columns), alleles)


def joined(parts: Sequence[Markers]) -> Markers:
    if len(parts) == 1:
        return parts[0]

    def whole(field: Callable[[Markers], Sequence[Any]]) -> tuple[Any, ...]:
        return tuple(itertools.chain.from_iterable(map(field, parts)))

    places = Places(whole(lambda m: m.places.chromosomes), whole(lambda m: m.places.positions))
    return Markers(whole(lambda m: m.names), places, whole(lambda m: m.alleles))


def _pairs(counted: Sequence[str], other: Sequence[str]) -> list[str]:
    """Return each marker's alleles, as "A/G". Markers with the same ones share one text."""
    letters = "".join([*counted, *other]).encode()
    if len(letters) != 2 * len(counted):
        return [sys.intern(f"{first}/{second}".upper()) for first, second in zip(counted, other, strict=True)]
    first, second = np.frombuffer(letters, np.uint8).reshape(2, -1).astype(np.intp)
    codes = 128 * first + second
    texts = np.empty(128 * 128, object)
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        texts[code] = sys.intern("{:c}/{:c}".format(*divmod(code, 128)).upper())
    return texts[codes].tolist()


def markers_of(
    names: Sequence[str],
    chromosomes: Sequence[str],
    positions: Iterable[int],
    counted: Sequence[str],
    other: Sequence[str],
) -> Markers:
    places = Places(tuple(map(sys.intern, chromosomes)), tuple(positions))
    return Markers(tuple(names), places, tuple(_pairs(counted, other)))


def _rows(text: str, first_number: int = 1) -> Iterator[Row]:
    is_quoted = '"' in text
    for number, line in enumerate(re.finditer(".*\n?", text), first_number):
        fields = [unquoted(field) for field in line[0].split()] if is_quoted else line[0].split()
        if fields and not fields[0].startswith("##"):
            yield number, fields


def _from_header(rows: Iterator[Row], first_fields: tuple[str, ...]) -> Iterator[Row]:
    """Skip the comments above the header, which is the last line of them to start with such a field."""
    header: list[Row] = []
    for row in rows:
        if not row[1][0].startswith("#"):
            return itertools.chain(header, [row], rows)
        if row[1][0].upper() in first_fields:
            header = [row]
    return iter(header)


def _refuse(path: Path, row: Row, cause: str) -> ValueError:
    return ValueError(f"Line {row[0]} of {path} {cause}: {' '.join(row[1])[:80]!r}.")


def _require(path: Path, rows: list[Row], place: int, holds: Callable[[str], object], cause: str) -> None:
    wrong = {field for field in {fields[place] for _, fields in rows} if not holds(field)}
    if wrong:
        raise _refuse(path, next(row for row in rows if row[1][place] in wrong), cause)


def _require_fields(path: Path, rows: list[Row], count: int) -> None:
    for row in rows:
        if len(row[1]) < count:
            joined = len(row[1]) <= 2 and max(map(row[1][0].count, ",;")) >= 3
            cause = (
                "use tabs or spaces, and not commas or semicolons"
                if joined
                else "it may be truncated, or a title"
            )
            raise _refuse(path, row, f"has {len(row[1])} fields, not {count}; {cause}")


def _is_numbered(fields: list[str]) -> bool:
    """The header that pandas writes for columns with no names."""
    return fields[:5] == ["0", "1", "2", "3", "4"]


def _people_by_header(path: Path, rows: list[Row]) -> tuple[Person, ...]:
    header = [name.upper().removeprefix("#") for name in rows[0][1]]
    longer = [row for row in rows if len(row[1]) > len(header) and path.suffix == ".psam"]
    if longer:
        raise _refuse(path, longer[0], "has more fields than the header, as when an ID holds a space")
    if "IID" not in header:
        raise _refuse(path, rows[0], "is a header with no column IID")
    people = []
    for _, fields in rows[1:]:
        named = dict(zip(header, fields, strict=False))
        people.append((named.get("FID", "0"), named["IID"], named.get("SID", "0")))
    needs_source = "SID" in header and len({person[:2] for person in people}) < len(people)
    return tuple(person if needs_source else person[:2] for person in people)


def read_people(path: Path) -> tuple[Person, ...]:
    """Read a .fam or a .psam file. Comments and a header are skipped."""
    rows = list(_from_header(_rows(read_text(path)), ("#FID", "#IID")))
    if rows and rows[0][1][0].startswith("#"):
        _require_fields(path, rows, len(rows[0][1]))
        if rows[0][1][0].upper() == "#IID" or path.suffix == ".psam":
            return _people_by_header(path, rows)
    rows = [row for row in rows if not row[1][0].startswith("#")]
    # The phenotype may be absent. If it is the family's ID that is, the father's 0 stands for the
    # individual's.
    lacks_phenotype = all(len(fields) == 5 and fields[1] != "0" for _, fields in rows)
    _require_fields(path, rows, 6 - lacks_phenotype)
    if rows and (_is_numbered(rows[0][1]) or not any(_SEX.fullmatch(field) for field in rows[0][1][2:6])):
        rows = rows[1:]
    known = {fields[1] for _, fields in rows} | {"0", "NA", "."}
    for row in rows:
        # Shifted by one, a founder's ID stands for the father, and the mother's 0 for the sex.
        fields = row[1]
        if len(fields) > 6 and fields[2] not in known and fields[4] == "0" and _SEX.fullmatch(fields[5]):
            raise _refuse(path, row, "has an extra field before the parents, as when an ID holds a space")
    _require(
        path,
        rows,
        1,
        lambda name: not re.fullmatch(r"\d[.,]\d+E\+\d+", name),
        "has an ID that a spreadsheet rounded",
    )
    return tuple((fields[0], fields[1]) for _, fields in rows)


class _Piece:
    """Some whole lines of a file, as columns. A line that is too short has empty fields."""

    def __init__(self, path: Path, text: str, first_number: int) -> None:
        self._path, self._text, self._first_number = path, text, first_number
        n_lines = text.count("\n")
        fields = text.replace("\n", " \0 ").split()
        step = fields.index("\0") + 1
        if (
            '"' in text
            or "#" in text
            or fields[step - 1 :: step].count("\0") != n_lines
            or len(fields) != step * n_lines
        ):
            self.columns = [
                *map(list, itertools.zip_longest(*(fields for _, fields in self.rows()), fillvalue=""))
            ]
        else:
            self.columns = [fields[place::step] for place in range(step - 1)]

    def rows(self) -> list[Row]:
        return [row for row in _rows(self._text, self._first_number) if not row[1][0].startswith("#")]

    def require_fields(self, count: int) -> None:
        if len(self.columns) < count or "" in self.columns[count - 1]:
            _require_fields(self._path, self.rows(), count)

    def require(self, place: int, holds: Callable[[str], object], cause: str) -> None:
        if not all(map(holds, set(self.columns[place]))):
            _require(self._path, self.rows(), place, holds, cause)

    def positions(self, place: int, cause: str) -> Iterable[int]:
        spaced = " ".join(self.columns[place])
        if not spaced.encode().translate(None, b"0123456789 ") and len(spaced) < 12 * len(
            self.columns[place]
        ):
            return np.fromstring(spaced, np.int64, sep=" ").tolist()
        self.require(place, _POSITION.fullmatch, cause)
        return (int(float(text)) for text in self.columns[place])


def _pieces(path: Path, text: str, n_skipped: int) -> Iterator[_Piece]:
    """Yield the text after so many lines, a piece at a time."""
    text = text if text.endswith("\n") else f"{text}\n"
    start = 0
    for _ in range(n_skipped):
        start = text.index("\n", start) + 1
    number = n_skipped + 1
    while start < len(text):
        stop = text.index("\n", min(start + _CHARACTERS_AT_ONCE, len(text) - 1)) + 1
        piece = _Piece(path, text[start:stop], number)
        if piece.columns:
            yield piece
        number += text.count("\n", start, stop)
        start = stop


def _bim_markers(path: Path, piece: _Piece, has_centimorgans: bool) -> Markers:
    shifted = "an extra field before the alleles, as when an ID holds a space"
    at = 2 + has_centimorgans  # The position's field, which the two alleles follow.
    if not has_centimorgans and len(piece.columns) > 5:
        row = next(row for row in piece.rows() if len(row[1]) > 5)
        raise _refuse(path, row, f"has {len(row[1])} fields, and the lines before it 5")
    piece.require_fields(at + 3)
    if has_centimorgans:
        piece.require(2, _NUMBER.fullmatch, f"has no centimorgans in its third field, and perhaps {shifted}")
    positions = piece.positions(
        at, "has no whole position in its fourth field; it may be rounded, or have a mark for thousands"
    )
    for place in (at + 1, at + 2):
        piece.require(
            place,
            lambda text: not _MISPLACED.fullmatch(text),
            "has a field out of place, where an allele should be",
        )
    for row in piece.rows() if len(piece.columns) > 6 else ():
        fields = row[1]
        if len(fields) > 6 and (
            not all(map(_ALLELE.fullmatch, fields[4:6]))
            or (_BASES.fullmatch(fields[6]) and fields[6] != "NA" and not _BASES.fullmatch(fields[4]))
        ):
            raise _refuse(path, row, f"has {shifted}")
    return markers_of(piece.columns[1], piece.columns[0], positions, *piece.columns[at + 1 : at + 3])


def _read_bim(path: Path, text: str) -> Markers:
    start = [*itertools.islice((row for row in _rows(text) if not row[1][0].startswith("#")), 512)]
    number, first = start[0] if start else (0, [])
    has_header = len(first) >= 5 and (_is_numbered(first) or not any(map(_POSITION.fullmatch, first[2:5])))
    has_centimorgans = any(len(fields) != 5 for _, fields in start[has_header:])
    return joined(
        [_bim_markers(path, piece, has_centimorgans) for piece in _pieces(path, text, number * has_header)]
    )


class Variants(NamedTuple):
    markers: Markers
    filters: list[str] | None = None  # each marker's FILTER, if the file has that column
    autosomes: int | None = None  # if the file states their number


def read_markers(path: Path) -> Variants:
    """From a .bim or a .pvar file. The counted allele of a .pvar is ALT."""
    text = read_text(path)
    number, header = next(_from_header(_rows(text), ("#CHROM",)), (0, [""]))
    if path.suffix != ".pvar" or header[0] != "#CHROM":
        return Variants(_read_bim(path, text))
    absent = [name for name in ("POS", "ID", "REF", "ALT") if name not in header]
    if absent:
        raise ValueError(f"The header of {path} lacks the columns {absent}.")
    parts = []
    filters: list[str] = []
    for piece in _pieces(path, text, number):
        piece.require_fields(len(header))
        named = dict(zip(header, piece.columns, strict=False))
        positions = piece.positions(header.index("POS"), "has no whole position")
        parts.append(markers_of(named["ID"], named["#CHROM"], positions, named["ALT"], named["REF"]))
        filters += map(sys.intern, named.get("FILTER", ()))
    stated = _AUTOSOMES.search(text, 0, text.index(header[0][1:]))
    return Variants(joined(parts), filters or None, int(stated[1]) if stated else None)

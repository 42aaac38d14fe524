"""The text files beside PLINK's genotypes. A field that is out of step is an error, and never a guess."""

import itertools
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..text import read_text, unquoted
from .places import Places

# The family's ID and the individual's; and the source's, if only that tells a file's samples apart.
Person = tuple[str, ...]
Row = tuple[int, list[str]]  # a line's number and its fields

# Split into fields, a line takes several times the memory of what is kept. Few also spare the collector.
_LINES_AT_ONCE = 2**9
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?|NA|\.")
# R writes 100000 as 1e+05. A spreadsheet's 1.23E+08 has lost digits, and its 20.000 may be 20,000.
_POSITION = re.compile(r"(?!\d{1,3}\.000$)-?\d+(\.0*)?|\d(\.\d+)?e\+\d+")
_SEX = re.compile(r"-?[0-29](\.0)?|[mfu.]|male|female|unknown|nan?", re.IGNORECASE)
_BASES = re.compile(r"[ACGTN]+", re.IGNORECASE)
_ALLELE = re.compile(r"[ACGTN]+|[0-4ABDIR.*+-]|<.+>|.*[\[\]].*", re.IGNORECASE)

# These are lines of a .bim as PLINK writes them, which pass every check and so need none one by one.
_PLAIN_LINE = (
    r"[\w.]++[ \t][\w.:;/<>-]++[ \t]-?\d++(?:\.\d++)?[ \t]\d++(?:[ \t](?:[ACGTN]++|[0-4BDI.*-])){2}\n"
)
_PLAIN_LINES = re.compile(f"(?:{_PLAIN_LINE}){{1,4096}}+", re.ASCII)


class Markers(NamedTuple):
    names: tuple[str, ...]
    places: Places
    alleles: tuple[str, ...]  # the counted one and the other, as "A/G"

    def some(self, columns: Sequence[int]) -> "Markers":
        names, alleles = (tuple(map(part.__getitem__, columns)) for part in (self.names, self.alleles))
        return Markers(names, self.places.some(columns), alleles)


def joined(parts: Sequence[Markers]) -> Markers:
    def whole(field: Callable[[Markers], Sequence[Any]]) -> tuple[Any, ...]:
        return tuple(itertools.chain.from_iterable(map(field, parts)))

    places = Places(whole(lambda m: m.places.chromosomes), whole(lambda m: m.places.positions))
    return Markers(whole(lambda m: m.names), places, whole(lambda m: m.alleles))


def markers_of(
    names: Sequence[str],
    chromosomes: Sequence[str],
    positions: Sequence[int],
    pairs: Sequence[tuple[str, str]],
) -> Markers:
    texts = {pair: "/".join(pair).upper() for pair in set(pairs)}
    places = Places(tuple(map(sys.intern, chromosomes)), tuple(positions))
    return Markers(tuple(names), places, tuple(map(texts.__getitem__, pairs)))


def _rows(path: Path) -> Iterator[Row]:
    text = read_text(path)
    is_quoted = '"' in text
    for number, line in enumerate(re.finditer(".*\n?", text), 1):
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


def _pieces(rows: Iterator[Row]) -> Iterator[list[Row]]:
    while piece := list(itertools.islice(rows, _LINES_AT_ONCE)):
        yield piece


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
    rows = list(_from_header(_rows(path), ("#FID", "#IID")))
    if rows and rows[0][1][0].startswith("#"):
        _require_fields(path, rows, len(rows[0][1]))
        if rows[0][1][0].upper() == "#IID" or path.suffix == ".psam":
            return _people_by_header(path, rows)
    rows = [row for row in rows if not row[1][0].startswith("#")]
    _require_fields(path, rows, 6)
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


def _read_bim(path: Path, rows: Iterator[Row]) -> Iterator[Markers]:
    rows = (row for row in rows if not row[1][0].startswith("#"))
    start = list(itertools.islice(rows, _LINES_AT_ONCE))
    first = start[0][1] if start else []
    if len(first) >= 5 and (_is_numbered(first) or not any(map(_POSITION.fullmatch, first[2:5]))):
        start = start[1:]
    has_centimorgans = any(len(fields) != 5 for _, fields in start)
    for piece in _pieces(itertools.chain(start, rows)):
        if not has_centimorgans:
            other = [row for row in piece if len(row[1]) != 5]
            if other:
                raise _refuse(path, other[0], f"has {len(other[0][1])} fields, and the lines before it 5")
            piece = [(number, [*fields[:2], "0", *fields[2:]]) for number, fields in piece]
        yield _bim_markers(path, piece)


def _bim_markers(path: Path, rows: list[Row]) -> Markers:
    _require_fields(path, rows, 6)
    shifted = "has an extra field before the alleles, as when an ID holds a space"
    _require(
        path, rows, 2, _NUMBER.fullmatch, f"has no centimorgans in its third field, and perhaps {shifted[4:]}"
    )
    _require(
        path,
        rows,
        3,
        _POSITION.fullmatch,
        "has no whole position in its fourth field; it may be rounded, or have a mark for thousands",
    )
    for place in (4, 5):
        _require(
            path,
            rows,
            place,
            lambda a: not re.fullmatch(r"TRUE|FALSE|\d{2,}", a),
            "has a field out of place, where an allele should be",
        )
    for row in rows:
        fields = row[1]
        if len(fields) > 6 and (
            not all(map(_ALLELE.fullmatch, fields[4:6]))
            or (_BASES.fullmatch(fields[6]) and fields[6] != "NA" and not _BASES.fullmatch(fields[4]))
        ):
            raise _refuse(path, row, shifted)
    columns = [[fields[place] for _, fields in rows] for place in (1, 0, 3)]
    pairs = [(fields[4], fields[5]) for _, fields in rows]
    return markers_of(columns[0], columns[1], [int(float(text)) for text in columns[2]], pairs)


def _read_plain_bim(path: Path) -> Markers | None:
    """Read a file of plain lines many at a time, or return None if it has any other."""
    text = read_text(path)
    parts = []
    position = 0
    while lines := _PLAIN_LINES.match(text, position):
        fields = lines[0].split()
        chromosomes, names, _, places, counted, other = (fields[column::6] for column in range(6))
        pairs = list(zip(counted, other, strict=True))
        parts.append(markers_of(names, chromosomes, list(map(int, places)), pairs))
        position = lines.end()
    return joined(parts) if position == len(text) else None


def _pvar_markers(path: Path, rows: list[Row], header: list[str]) -> tuple[Markers, list[str]]:
    _require_fields(path, rows, len(header))
    _require(path, rows, header.index("POS"), _POSITION.fullmatch, "has no whole position")
    names, chromosomes, positions, counted, other, filters = (
        [fields[header.index(name)] for _, fields in rows] if name in header else ["."] * len(rows)
        for name in ("ID", "#CHROM", "POS", "ALT", "REF", "FILTER")
    )
    pairs = list(zip(counted, other, strict=True))
    return markers_of(names, chromosomes, [int(float(text)) for text in positions], pairs), [
        *map(sys.intern, filters)
    ]


def read_markers(path: Path) -> tuple[Markers, list[str]]:
    """From a .bim or a .pvar file, with each marker's FILTER. The counted allele of a .pvar is ALT."""
    if path.suffix == ".bim" and (plain := _read_plain_bim(path)):
        return plain, ["."] * len(plain.names)
    rows = _from_header(_rows(path), ("#CHROM",))
    first = list(itertools.islice(rows, 1))
    if path.suffix != ".pvar" or not first or first[0][1][0] != "#CHROM":
        markers = joined(list(_read_bim(path, itertools.chain(first, rows))))
        return markers, ["."] * len(markers.names)
    header = first[0][1]
    absent = [name for name in ("POS", "ID", "REF", "ALT") if name not in header]
    if absent:
        raise ValueError(f"The header of {path} lacks the columns {absent}.")
    parts = [_pvar_markers(path, piece, header) for piece in _pieces(rows)]
    return joined([markers for markers, _ in parts]), [text for _, filters in parts for text in filters]

"""Lines of a text file, however an editor or a spreadsheet has saved it."""

import gzip
import os
import zlib
from pathlib import Path


def read_text(path: str | os.PathLike[str]) -> str:
    """With "\\n" for the end of every line. It is in UTF-8, and may be gzipped."""
    content = Path(path).read_bytes()
    if content[:2] == b"\x1f\x8b":
        try:
            content = gzip.decompress(content)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        number = 1 + error.object.count(b"\n", 0, error.start)
        raise ValueError(
            f"Line {number} of {path} is not in UTF-8. Save the file in that encoding; a spreadsheet's "
            "'Unicode text' is UTF-16, and its plain text is in a Windows code page."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not plain text. Save it as text in UTF-8, with tabs between the fields.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def unquoted(field: str) -> str:
    field = field.strip()
    return (
        field[1:-1].replace('""', '"').strip() if len(field) > 1 and field[0] == field[-1] == '"' else field
    )


def read_gmt(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Each line has a set's name, a description and its members, with tabs between them."""
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = [unquoted(field) for field in line.split("\t")]
        if not any(fields) or line.startswith("#"):
            continue
        if len(fields) < 2 or not fields[0]:
            raise ValueError(
                f"Line {number} of {path} is not a set's name, a description and members, with tabs between "
                f"them: {line[:60]!r}."
            )
        if fields[0] in sets:
            raise ValueError(f"Line {number} of {path} repeats the set {fields[0]!r}; rename or remove one.")
        sets[fields[0]] = [field for field in fields[2:] if field]
    return sets

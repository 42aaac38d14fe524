"""Put the tables that a benchmark prints into the manual.

    python -m bench.accuracy --only coverage | python -m bench.tables

A page asks for a table by a comment that holds its title, with the table below it.
"""

import re
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_PRINTED = re.compile(r"^### (.+)\n\n((?:\|.*\n)+)", re.MULTILINE)
_ASKED = re.compile(r"^<!-- (.+) -->\n(?:\n(?:\|.*\n)+)?", re.MULTILINE)


def with_tables(page: str, printed: str) -> str:
    tables = dict(_PRINTED.findall(printed))

    def fill(asked: re.Match[str]) -> str:
        title = asked[1]
        return f"<!-- {title} -->\n\n{tables[title]}" if title in tables else asked[0]

    return _ASKED.sub(fill, page)


if __name__ == "__main__":
    printed = sys.stdin.read()
    print(printed)
    for path in DOCS.rglob("*.md"):
        path.write_text(with_tables(path.read_text("utf-8"), printed), "utf-8")

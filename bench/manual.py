"""Run the pages that show their output, and rewrite that output and their figures."""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import hdlss

from .report import parser_with_parts

DOCS = Path(__file__).parents[1] / "docs"
PAGES = ("index", "ancestry", "networks", "plots", "new-samples", "read-counts")
_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def with_output(text: str) -> str:
    """Run a page's Python blocks in the current folder, and put what each prints or warns of below it."""
    names = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("always", hdlss.HdlssWarning)
            warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
            exec(block[1], names)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block[1]}```\n{output}"

    return _BLOCK.sub(run, text)


if __name__ == "__main__":
    for name in parser_with_parts(__doc__, PAGES).parse_args().only:
        page = DOCS / f"{name}.md"
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_output(page.read_text("utf-8")), "utf-8")
            for figure in Path().glob("*.png"):
                shutil.copyfile(figure, DOCS / "figures" / figure.name)

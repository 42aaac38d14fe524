"""Command lines and Markdown tables."""

import argparse
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import hdlss

from .plots import draw


def parser_with_parts(description: str | None, parts: Collection[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--only", nargs="+", choices=list(parts), default=list(parts), help="the parts to run"
    )
    parser.add_argument("--quick", action="store_true", help="smaller and rougher")
    return parser


def run_parts(description: str | None, *parts: Callable[[bool], None]) -> None:
    """The command line of a benchmark whose parts take only `quick`."""
    named = {part.__name__: part for part in parts}
    options = parser_with_parts(description, named).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    for name in options.only:
        named[name](options.quick)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row when it is known, and draw the table in the folder `HDLSS_FIGURES`, if that is set."""
    shown = []
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:,.0f}" if isinstance(cell, float) and cell >= 1000 else cell for cell in row)
        shown.append([f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells])
        print("|", " | ".join(shown[-1]), "|", flush=True)
    if folder := os.environ.get("HDLSS_FIGURES"):
        draw(title, list(header), shown, Path(folder))

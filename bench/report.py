"""Command lines and Markdown tables."""

import argparse
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence

import hdlss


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
    """Print each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:,.0f}" if isinstance(cell, float) and cell >= 1000 else cell for cell in row)
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)

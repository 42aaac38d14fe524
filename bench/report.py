"""Command lines and Markdown tables."""

import argparse
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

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


def _cell(value: object) -> str:
    if not isinstance(value, (float, np.floating)):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row when it is known. `bench.tables` puts such output into the manual."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print("|", " | ".join(map(_cell, row)), "|", flush=True)

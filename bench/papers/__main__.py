"""Rerun the five papers' experiments, and print our values beside the published ones."""

import warnings
from collections import Counter

import hdlss

from ..report import parser_with_parts, table
from . import ishii_yata_aoshima, lee_zou_wright, ma, wang_xu, yata_aoshima
from .cells import Cell

PAPERS = {
    paper.__name__.rpartition(".")[2]: paper
    for paper in (yata_aoshima, ma, wang_xu, lee_zou_wright, ishii_yata_aoshima)
}


def _text(cell: Cell) -> str:
    """Ours, with the published value in brackets. It is bold if they are over three standard errors apart."""
    if cell.errors_off is None:
        return f"{cell.ours:.3g}"
    text = f"{cell.ours:.4g} ({cell.published:g})"
    return f"**{text}**" if abs(cell.errors_off) > 3 else text


def _print(title: str, cells: list[Cell]) -> None:
    """One column for each series."""
    series = list(dict.fromkeys(cell.series for cell in cells))
    rows: dict[str, dict[float, dict[str, str]]] = {}
    for cell in cells:
        rows.setdefault(cell.panel, {}).setdefault(cell.x, {})[cell.series] = _text(cell)
    lines = (
        ["" if place else panel, f"{x:g}", *(texts.get(name, "") for name in series)]
        for panel, own in rows.items()
        for place, (x, texts) in enumerate(own.items())
    )
    table(title, ["", "at", *series], lines)


def _near_published(cells: list[Cell]) -> str:
    near = Counter(cell.series for cell in cells if abs(cell.ours / cell.published - 1) <= 0.15)
    totals = Counter(cell.series for cell in cells)
    return "Losses within 15 %: " + ", ".join(f"{name} {near[name]} of {n}" for name, n in totals.items())


if __name__ == "__main__":
    options = parser_with_parts(__doc__, PAPERS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    for name in options.only:
        for experiment in PAPERS[name].SIMULATIONS + PAPERS[name].ANALYSES:
            title, cells = f"{name}_{experiment.__name__}", list(experiment(options.quick))
            _print(title, cells)
            if offs := [abs(cell.errors_off) for cell in cells if cell.errors_off is not None]:
                print(
                    f"\n{sum(off > 3 for off in offs)} of {len(offs)} cells are over three standard "
                    "errors off."
                )
            if losses := [cell for cell in cells if cell.published and "loss" in cell.panel]:
                print(_near_published(losses))

"""Rerun the five papers' experiments, and print our values beside the published ones."""

import math
import warnings
from collections import Counter
from pathlib import Path

import hdlss

from ..report import parser_with_parts, table
from . import ishii_yata_aoshima, lee_zou_wright, ma, wang_xu, yata_aoshima
from .cells import Cell

PAPERS = {
    paper.__name__.rpartition(".")[2]: paper
    for paper in (yata_aoshima, ma, wang_xu, lee_zou_wright, ishii_yata_aoshima)
}


def _row(cell: Cell) -> list[str]:
    row = [cell.panel, f"{cell.x:g}", cell.series, f"{cell.ours:.4g}", f"{cell.error:.2g}"]
    if cell.errors_off is None:
        return [*row, "", ""]
    return [*row, f"{cell.published:g}", f"{cell.errors_off:+.1f}" + " !" * (abs(cell.errors_off) > 3)]


def _near_published(cells: list[Cell]) -> str:
    near = Counter(cell.series for cell in cells if abs(cell.ours / cell.published - 1) <= 0.15)
    totals = Counter(cell.series for cell in cells)
    return "Losses within 15 %: " + ", ".join(f"{name} {near[name]} of {n}" for name, n in totals.items())


def _plot(cells: list[Cell], path: Path) -> None:
    """Ours as lines with a band of two standard errors, and the published values as dots."""
    from matplotlib.figure import Figure

    panels = list(dict.fromkeys(cell.panel for cell in cells))
    panels = [panel for panel in panels if len({cell.ours for cell in cells if cell.panel == panel}) > 1]
    columns = len(panels) if len(panels) <= 3 else 3 if len(panels) % 3 == 0 or len(panels) == 5 else 2
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.9 * columns + 0.5, 2.8 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        ax, own = figure.add_subplot(rows, columns, number), [cell for cell in cells if cell.panel == panel]
        for index, series in enumerate(dict.fromkeys(cell.series for cell in own)):
            line = sorted((cell for cell in own if cell.series == series), key=lambda cell: cell.x)
            x, colour = [cell.x for cell in line], f"C{index}"
            ax.plot(x, [cell.ours for cell in line], color=colour, label=series)
            band = ([cell.ours + sign * 2 * cell.error for cell in line] for sign in (-1, 1))
            ax.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, [cell.published for cell in line], "o", color=colour, markersize=3.5)
        for scale, values in [(ax.set_xscale, [c.x for c in own]), (ax.set_yscale, [c.ours for c in own])]:
            scale("log" if 0 < 25 * min(values) < max(values) else "linear")
        title, _, axis = panel.rpartition(" by ")
        ax.set_title(title.rstrip(","), fontsize=10)
        ax.set_xlabel(axis)
        ax.legend(fontsize=7, framealpha=0.5)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = parser_with_parts(__doc__, PAPERS)
    parser.add_argument("--figures", type=Path, help="a folder to write a plot of each simulation to")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    for name in options.only:
        for experiment in PAPERS[name].SIMULATIONS + PAPERS[name].ANALYSES:
            title, cells = f"{name}_{experiment.__name__}", list(experiment(options.quick))
            table(title, ["", "at", "", "ours", "error", "published", "errors off"], map(_row, cells))
            if offs := [abs(cell.errors_off) for cell in cells if cell.errors_off is not None]:
                print(
                    f"\n{sum(off > 3 for off in offs)} of {len(offs)} cells are over three standard "
                    "errors off."
                )
            if losses := [cell for cell in cells if cell.published and "loss" in cell.panel]:
                print(_near_published(losses))
            if options.figures and experiment in PAPERS[name].SIMULATIONS:
                options.figures.mkdir(parents=True, exist_ok=True)
                _plot(cells, options.figures / f"{title}.png")

"""Judge as many random designs as asked: python -m bench.levels --designs 600 --first-seed 10000."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..report import table
from .judge import Verdict, draw_design, judge, needless_doubts, power
from .methods import METHODS


def _summary(name: str, verdicts: list[Verdict]) -> list[object]:
    """The mean rate is over the runs that gave numbers, and takes the first kind that a method gives."""
    judged = [verdict for verdict in verdicts if verdict.refused + verdict.nan < 0.5]
    rates = [
        next(v.rates[kind] for kind in ("p", "interval", "count", "q") if kind in v.rates)
        / (1 - v.refused - v.nan)
        for v in judged
    ]
    return [
        name,
        len(verdicts),
        sum(verdict.is_faulty for verdict in verdicts),
        100 * float(np.mean(rates)) if rates else "",
        100 * float(np.mean([verdict.refused for verdict in verdicts])),
        100 * float(np.mean([verdict.nan for verdict in verdicts])),
    ]


def _draw(by_method: dict[str, list[Verdict]], file: Path) -> None:
    """Draw a dot for each design, at its largest rate of errors."""
    from matplotlib.figure import Figure

    figure = Figure((8, 0.3 * len(by_method) + 1.2), layout="constrained")
    ax = figure.subplots()
    rng = np.random.default_rng(0)
    for row, verdicts in enumerate(by_method.values()):
        rates = [100 * verdict.worst for verdict in verdicts]
        colours = ["tab:red" if verdict.is_faulty else "tab:blue" for verdict in verdicts]
        ax.scatter(rates, row + rng.uniform(-0.3, 0.3, len(rates)), s=12, c=colours, alpha=0.6, linewidths=0)
    ax.axvline(5, color="black", linewidth=0.8)
    ax.set_yticks(range(len(by_method)), [f"{name} ({len(own)})" for name, own in by_method.items()])
    ax.invert_yaxis()
    ax.set_xlabel("True nulls rejected at 5 %, in per cent. Faulty designs are red.")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=600, help="how many seeds to draw")
    parser.add_argument("--first-seed", type=int, default=10_000, help="the tests use those from 0")
    parser.add_argument("--only", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--ordinary", type=int, default=200, help="runs of each method on ordinary designs")
    options = parser.parse_args()

    designs = map(draw_design, range(options.first_seed, options.first_seed + options.designs))
    chosen = [design for design in designs if design.method in options.only]
    with ProcessPoolExecutor(os.cpu_count(), initializer=threadpool_limits, initargs=(1,)) as pool:
        verdicts = list(tqdm(pool.map(judge, chosen), total=len(chosen), leave=False, disable=None))

    by_method = {name: [v for v in verdicts if v.design.method == name] for name in options.only}
    if folder := os.environ.get("HDLSS_FIGURES"):
        _draw({name: own for name, own in by_method.items() if own}, Path(folder, "sweep.png"))
    table(
        "The sweep of levels",
        ["method", "designs", "faulty", "% of errors", "% refused", "% NaN"],
        [_summary(name, own) for name, own in {**by_method, "all": verdicts}.items() if own],
    )
    table(
        "Faulty designs",
        ["seed", "%", "design"],
        [
            [v.design.seed, " ".join(f"{kind} {100 * rate:.0f}" for kind, rate in v.rates.items()), v.design]
            for v in sorted(verdicts, key=lambda verdict: -verdict.worst)
            if v.is_faulty
        ],
    )
    if options.ordinary:
        table(
            "Ordinary designs",
            ["method", "% with a warning", "% with NaN or a refusal", "% of large effects found"],
            (
                [
                    name,
                    *(100 * share for share in needless_doubts(name, options.ordinary)),
                    100 * power(name, options.ordinary // 4) if METHODS[name].has_power else "",
                ]
                for name in options.only
            ),
        )


if __name__ == "__main__":
    main()

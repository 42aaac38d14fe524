"""Judge as many random designs as asked: python -m bench.levels --designs 600 --first-seed 10000."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor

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
        100 * max(verdict.worst for verdict in verdicts),
        100 * float(np.mean([verdict.refused for verdict in verdicts])),
        100 * float(np.mean([verdict.nan for verdict in verdicts])),
    ]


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
    table(
        "The sweep of levels",
        ["method", "designs", "faulty", "% of errors", "% in the worst design", "% refused", "% NaN"],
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

"""Our results beside the published ones."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Cell(NamedTuple):
    """One number. Cells with the same `panel` stand together, with one column for each `series`."""

    panel: str
    series: str
    x: float
    ours: float
    error: float  # of our mean, or of its difference from a published one
    published: float | None = None

    @property
    def errors_off(self) -> float | None:
        return None if self.published is None else (self.ours - self.published) / self.error


def cell(
    panel: str,
    series: str,
    x: float,
    values: Any,
    published: str | None = None,
    published_runs: float = math.inf,
) -> Cell:
    """The mean of our runs. A published mean adds its own simulation error, and that of its rounding."""
    values = np.asarray(values, float).ravel()
    variance = values.var(ddof=1) if len(values) > 1 else 0.0
    squared_error = variance / len(values) + variance / published_runs
    if published is None:
        return Cell(panel, series, x, float(values.mean()), math.sqrt(squared_error))
    last_digit = 10.0 ** -len(published.partition(".")[2])
    error = math.sqrt(squared_error + last_digit**2 / 12)
    return Cell(panel, series, x, float(values.mean()), error, float(published))


def published(name: str) -> Iterator[dict[str, str]]:
    """The rows of one of the papers' tables."""
    with (Path(__file__).with_name("published") / f"{name}.csv").open() as file:
        yield from csv.DictReader(file)

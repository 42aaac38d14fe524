"""Decide whether a method keeps its promise on a design."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

import hdlss

from .designs import Design, any_design, ordinary_design
from .methods import METHODS
from .rates import LEVEL, NO_ERRORS, Rates
from .spikes import with_one_spike

FIRST_RUNS, SECOND_RUNS = 24, 200
TOLERATED = 0.10
CHANCE = 0.001  # that a method which keeps its level exactly fails the second stage


class Run(NamedTuple):
    rates: Rates  # empty after a refusal
    warnings: frozenset[str]


class Verdict(NamedTuple):
    design: Design
    rates: Rates  # the mean of each rate of errors, in which NaN and a refusal count as no error
    n_runs: int
    refused: float  # the share of the runs
    nan: float  # the mean share of the p-values
    is_faulty: bool

    @property
    def worst(self) -> float:
        return max(self.rates.values(), default=0.0)


def draw_design(seed: int) -> Design:
    """The method, its options and the study, all from one seed."""
    rng = np.random.default_rng(seed)
    frequencies = np.array([method.frequency for method in METHODS.values()])
    name = str(rng.choice(list(METHODS), p=frequencies / frequencies.sum()))
    return METHODS[name].vary(replace(any_design(rng, seed), method=name), rng)


def draw_ordinary_design(name: str, seed: int) -> Design:
    """One on which the method, with its defaults, should neither warn nor miss a large effect."""
    design = replace(ordinary_design(np.random.default_rng(seed), seed), method=name)
    if name.endswith("_test"):
        design = replace(design, sizes=design.sizes[:2])
    if name in ("loading_tests", "count_spikes") or name.endswith("interval"):
        design = with_one_spike(design)
    if name == "covariance":
        design = replace(design, sizes=(max(20, design.n_samples),))
    return replace(design, options={"n_resamples": 999}) if name == "set_tests" else design


def run_once(design: Design, index: int) -> Run:
    rng = np.random.default_rng([design.seed, index])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hdlss.HdlssWarning)
        try:
            rates = METHODS[design.method].trial(design, rng)
        except np.linalg.LinAlgError:  # a crash, although it is a ValueError too
            raise
        except ValueError:
            rates = {}
    said = [one.category for one in caught if issubclass(one.category, hdlss.HdlssWarning)]
    return Run(rates, frozenset(category.__name__ for category in said))


def measure(design: Design, indices: range) -> Verdict:
    runs = [run_once(design, index) for index in indices]
    kinds = sorted({kind for run in runs for kind in run.rates} - NO_ERRORS)
    rates = {kind: float(np.mean([run.rates.get(kind, 0.0) for run in runs])) for kind in kinds}
    worst = max(rates.values(), default=0.0)
    is_beyond_chance = binom.sf(round(worst * len(runs)) - 1, len(runs), LEVEL) < CHANCE
    refused = float(np.mean([not run.rates for run in runs]))
    nan = float(np.mean([run.rates.get("nan", 0.0) for run in runs]))
    return Verdict(design, rates, len(runs), refused, nan, bool(worst > TOLERATED and is_beyond_chance))


def judge(design: Design) -> Verdict:
    """A first look, and if that raises a doubt, a second on new data, which alone decides."""
    first = measure(design, range(FIRST_RUNS))
    if first.worst <= TOLERATED:
        return first
    return measure(design, range(FIRST_RUNS, FIRST_RUNS + SECOND_RUNS))


def needless_doubts(name: str, n_runs: int) -> tuple[float, float]:
    """The shares of ordinary null studies, each of its own design, with a warning, and with no number."""
    runs = [run_once(draw_ordinary_design(name, seed), 0) for seed in range(n_runs)]
    warned = np.mean([bool(run.warnings) for run in runs])
    return float(warned), float(np.mean([not run.rates or run.rates.get("nan", 0) > 0 for run in runs]))


def power(name: str, n_runs: int) -> float:
    """The share found, in ordinary studies, of shifts by five standard deviations in 15 % of the features."""
    designs = [
        replace(draw_ordinary_design(name, seed), responding=0.15, shift=5.0) for seed in range(n_runs)
    ]
    return float(np.mean([run_once(design, 0).rates.get("power", 0.0) for design in designs]))

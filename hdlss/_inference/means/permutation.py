"""The papers' tests of means: permutation or asymptotic p-values, and their result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, record

from ..._errors import check_choice, warn
from ..._labels.lookup import combined, encode
from ..._matrix import CentredMatrix
from ..._results import STATIC, Result
from ..._types import Seed, Sheet, TestMethod
from ...warnings import FewPermutationsWarning
from ..assignments import count_assignments
from ..assumptions import check_exchangeable
from ..resampling import (
    LEVEL,
    RNG,
    Resampling,
    entries_at_once,
    null_distribution,
    rank_among,
    read_resampling,
    relabellings,
    warn_of_floor,
)
from .groups import Groups

RESAMPLING = (
    RNG
    + """
    groups: One label for each sample, of any type and in any order. All problems of a stack share them.
    method: `"permutation"`, or `"asymptotic"` for the paper's limit law, where it has one. Permuting
        tests that all groups have one distribution. For equal means under unequal noise, use `manova`.
    n_resamples: The number of permutations. If no more assignments exist, all are enumerated.
    strata: One label for each sample, such as a batch or pair. Labels are exchanged only within one.
"""
)

Statistic = Callable[[Array], Array]  # from assignments (P, n) to values (..., P)

# The contrasts of the relabellings in hand stay in a CPU's cache, and under a trace make few steps.
_CACHED_ENTRIES, _TRACED_ENTRIES = 2**17, 2**22


@record
@dataclass(frozen=True, eq=False, repr=False)
class MeanTestResult(Result):
    """A test of equal group means, with one entry in each array for each problem of a stack.

    Attributes:
        statistic: Large values speak against equal means.
        pvalue: Never zero.
        null_distribution: The statistic for each relabelling, (..., count); None if asymptotic.
        method: `"permutation"`, `"exact"` when all assignments were enumerated, or `"asymptotic"`.
    """

    statistic: Array
    pvalue: Array
    null_distribution: Array | None
    method: str = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.statistic.shape)


class TestPlan(NamedTuple):
    """How to get the p-value."""

    asymptotic: bool
    resampling: Resampling
    strata: np.ndarray


def warn_if_powerless(codes: np.ndarray, strata: np.ndarray) -> None:
    table = np.zeros((codes.max() + 1, strata.max() + 1), int)
    np.add.at(table, (codes, strata), 1)
    # Groups that fill the strata alike can swap names, which leaves the statistic as it is.
    ties = math.prod(map(math.factorial, np.unique(table, axis=0, return_counts=True)[1]))
    # Both counts can pass the largest float, so they meet in a quotient of integers.
    least_pvalue = ties / count_assignments(codes, strata)
    idle = table[:, np.count_nonzero(table, axis=0) == 1].sum()
    if least_pvalue > LEVEL or 2 * idle > len(codes):
        cause = (
            f"{idle} of the {len(codes)} samples are in a stratum with no other group, and " if idle else ""
        )
        fix = "strata must be labels that samples share, not a quantity." if idle else "Add samples."
        warn(
            FewPermutationsWarning,
            f"The test has little or no power: {cause}the design has so few distinct relabellings that no "
            f"p-value can be below {least_pvalue:.2g}. {fix}",
        )


def read_strata(groups: Groups, strata: Sheet) -> np.ndarray:
    """Return each sample's stratum as a number."""
    roll = groups.data.cohort.roll
    blocks = np.zeros_like(groups.codes)
    if strata is not None:
        blocks = encode(combined(strata, roll, "strata"), roll, "strata")[0]
    if count_assignments(groups.codes, blocks) == 1:
        raise ValueError(
            "Every stratum holds a single group, so no labels can be exchanged. If the strata are subjects, "
            "do not leave them out: test the means of each subject's samples, or pass them to hdlss.manova "
            "as subjects=."
        )
    return blocks


def plan_test(
    groups: Groups, method: TestMethod, n_resamples: int, rng: Seed, strata: Sheet, has_limit: bool = True
) -> TestPlan:
    check_choice("method", method, TestMethod)
    if method == "asymptotic" and not has_limit:
        raise ValueError("This test has no asymptotic form for these groups; use method='permutation'.")
    if method == "asymptotic" and strata is not None:
        raise ValueError("strata restricts permutations, so it needs method='permutation'.")
    blocks = read_strata(groups, strata)
    if method == "permutation":
        warn_if_powerless(groups.codes, blocks)
    return TestPlan(method == "asymptotic", read_resampling(groups.data.cohort, n_resamples, rng), blocks)


def asymptotic_result(data: CentredMatrix, statistic: Array, pvalue: Array) -> MeanTestResult:
    smallest = float(data.xp.finfo(data.cohort.input_type).smallest_normal)
    pvalue = data.xp.clip(pvalue, smallest, 1.0)
    return MeanTestResult(data.cohort.output(statistic), data.cohort.output(pvalue), None, "asymptotic")


def permutation_result(
    data: CentredMatrix,
    groups: Groups,
    plan: TestPlan,
    statistic: Statistic,
    per_pass: int | None = None,
    spread: Callable[[Array], Array | float] = lambda observed: 0.0,
) -> MeanTestResult:
    """Rank the observed statistic among relabellings. One that reads the data takes `per_pass` at a time.

    The statistic rounds in proportion to itself, and to its `spread`.
    """
    entries = entries_at_once(_CACHED_ENTRIES if data.cohort.readable else _TRACED_ENTRIES, data.like)
    at_once = per_pass or max(16, entries // (math.prod(data.stack) * data.n_samples * groups.count))
    resamples = relabellings(groups.codes, plan.strata, plan.resampling)
    if not resamples.exact:  # a design with too few relabellings was told so when the test was planned
        warn_of_floor(resamples, "the p-value", "Add samples.")
    check_exchangeable(data, groups.codes, plan.strata)
    observed = statistic(groups.observed())
    null = null_distribution(observed, resamples, statistic, at_once, reads_data=per_pass is not None)
    pvalue = rank_among(observed, null, resamples, spread(observed))
    method = "exact" if resamples.exact else "permutation"
    return MeanTestResult(
        data.cohort.output(observed[..., 0]),
        data.cohort.output(pvalue[..., 0]),
        data.cohort.output(null),
        method,
    )

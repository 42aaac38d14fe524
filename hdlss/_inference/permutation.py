"""The one engine behind every test: permutation or asymptotic p-values, and their result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, namespace, record, threads

from .._errors import check_choice, check_integer, warn
from .._labels.columns import encode
from .._linalg.vectors import count_true, epsilon, median
from .._matrix import CentredMatrix
from .._passes.faults import check_memory
from .._results import STATIC, Result
from ..warnings import FewPermutationsWarning
from .assignments import all_assignments, count_assignments, random_assignments
from .assumptions import warn_unless_exchangeable
from .groups import Groups

RESAMPLING = """
    groups: One label for each sample, of any type and in any order. All problems of a stack share them.
    method: `"permutation"`, or `"asymptotic"` for the paper's limit law, where it has one.
    n_resamples: The number of permutations. If no more assignments exist, all are enumerated.
    rng: A seed or NumPy generator. It gives the same permutations on every backend.
    strata: One label for each sample, such as a batch or pair. Labels are exchanged only within one.
"""

Statistic = Callable[[Array], Array]  # from assignments (P, n) to values (..., P)

_CACHED_ENTRIES = 2**17
_DEVICE_ENTRIES = 2**22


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
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.statistic.shape)


class Plan(NamedTuple):
    """How to get the p-value."""

    asymptotic: bool
    n_resamples: int
    rng: np.random.Generator
    strata: np.ndarray


def _warn_if_powerless(codes: np.ndarray, strata: np.ndarray) -> None:
    table = np.zeros((codes.max() + 1, strata.max() + 1), int)
    np.add.at(table, (codes, strata), 1)
    # Groups that fill the strata alike can swap names, which leaves the statistic as it is.
    ties = math.prod(map(math.factorial, np.unique(table, axis=0, return_counts=True)[1]))
    distinct = count_assignments(codes, strata)
    idle = table[:, np.count_nonzero(table, axis=0) == 1].sum()
    if distinct < 20 * ties or 2 * idle > len(codes):
        cause = (
            f"{idle} of the {len(codes)} samples are in a stratum with no other group, and " if idle else ""
        )
        fix = "strata must be labels that samples share, not a quantity." if idle else "Add samples."
        warn(
            FewPermutationsWarning,
            f"The test has little or no power: {cause}the design has {distinct:,} distinct relabellings, "
            f"so no p-value can be below {ties / distinct:.2g}. {fix}",
        )


def make_plan(
    groups: Groups, method: str, n_resamples: int, rng: Any, strata: Any, has_limit: bool = True
) -> Plan:
    check_choice("method", method, ("permutation", "asymptotic"))
    if method == "asymptotic" and not has_limit:
        raise ValueError("This test has no asymptotic form for these groups; use method='permutation'.")
    if method == "asymptotic" and strata is not None:
        raise ValueError("strata restricts permutations, so it needs method='permutation'.")
    blocks = (
        np.zeros_like(groups.codes)
        if strata is None
        else encode(strata, groups.samples, len(groups.codes), "strata")[0]
    )
    if count_assignments(groups.codes, blocks) == 1:
        raise ValueError("Every stratum holds a single group, so no labels can be exchanged; check strata.")
    if method == "permutation":
        _warn_if_powerless(groups.codes, blocks)
    return Plan(
        method == "asymptotic",
        check_integer("n_resamples", n_resamples, 1),
        np.random.default_rng(rng),
        blocks,
    )


def asymptotic_result(data: CentredMatrix, statistic: Array, pvalue: Array) -> MeanTestResult:
    smallest = float(data.xp.finfo(data.storage.dtype).smallest_normal)
    pvalue = data.xp.clip(pvalue, smallest, 1.0)
    return MeanTestResult(data.output(statistic), data.output(pvalue), None, "asymptotic")


def rank_among(observed: Array, null: Array, exact: bool, spread: Array | float = 0.0) -> Array:
    """The p-value (..., 1). `spread` is the usual size of a centred statistic, which bounds its rounding."""
    xp, count = namespace(null), null.shape[-1]
    # Equivalent labellings give statistics that differ by rounding, and must count as ties.
    eps = epsilon(null)
    typical = median(xp.abs(null - median(null)))
    reached = count_true(
        null >= observed - (eps**0.75 * (xp.abs(observed) + spread) + math.sqrt(eps) * typical), null.dtype
    )
    return xp.clip(reached, 1.0, None) / count if exact else (reached + 1) / (count + 1)


def permutation_result(
    data: CentredMatrix,
    groups: Groups,
    plan: Plan,
    statistic: Statistic,
    batch: int | None = None,
    spread: float = 0.0,
) -> MeanTestResult:
    """Rank the observed statistic among relabellings, which are evaluated `batch` at a time."""
    xp = data.xp
    in_threads = batch is None and isinstance(data.storage.like, np.ndarray)
    if batch is None:
        entries = _CACHED_ENTRIES if data.backend.on_cpu(data.storage.like) else _DEVICE_ENTRIES
        batch = max(16, entries // (math.prod(data.batch) * data.n_samples * groups.count))
    distinct = count_assignments(groups.codes, plan.strata)
    exact = distinct <= plan.n_resamples
    count = min(distinct, plan.n_resamples)
    warn_unless_exchangeable(data, groups.codes, plan.strata)
    check_memory(data.storage, (*data.batch, count), 6, "Use fewer resamples.")
    observed = statistic(groups.observed())
    if exact:
        batches = all_assignments(groups.codes, plan.strata, batch)
    else:
        batches = random_assignments(groups.codes, plan.strata, count, batch, plan.rng)
    pieces = []
    with data.storage.progress.stage("Permuting") as report:
        # On a CPU, threads evaluate some assignments while this one draws the next.
        for piece in (threads.each if in_threads else map)(
            lambda some: statistic(groups.on_device(some)), batches
        ):
            pieces.append(piece)
            report(piece.shape[-1] / count)
    null = xp.concat(pieces, axis=-1)
    pvalue = rank_among(observed, null, exact, spread)
    method = "exact" if exact else "permutation"
    return MeanTestResult(
        data.output(observed[..., 0]), data.output(pvalue[..., 0]), data.output(null), method
    )

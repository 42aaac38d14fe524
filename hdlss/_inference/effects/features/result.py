"""What `feature_tests` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdlss_backends import Array, record, to_host

from ...._errors import check_integer
from ...._labels import tables
from ...._linalg.multiplicity import qvalues
from ...._linalg.tails import log_f_tail
from ...._names.names import Labels
from ...._results import STATIC, Result
from ...._types import Frame


@record
@dataclass(frozen=True, eq=False, repr=False)
class FeatureTestsResult(Result):
    """The result of `feature_tests`. A constant feature has p = 1, and one whose gaps hide the effect NaN.

    Attributes:
        effect: The estimates (..., h, d) in the data's units: each label less the first, each quantity's
            slope, or each contrast. They are NaN where the design or a feature's gaps hide them.
        statistic: F (..., d).
        pvalue: Not adjusted. It is the F law's, or larger if permutations show a heavier tail, and no
            smaller than the least number of its type.
        qvalue: Benjamini and Hochberg's, which bounds the expected share of false findings.
        adjusted_pvalue: Family-wise: from the largest F of each sign pattern, or Holm's with `subjects` or
            `hidden_factors`. None with `n_resamples=0`.
        null_distribution: That largest F, (..., count); None if no signs were flipped.
        weights: The samples' precisions (..., n).
        effect_names: What each row of `effect` estimates.
        feature_names: A tuple of d names, or None.
        columns: Each column of the effect and of the covariates, and how it was read.
        standard_error: Of each effect, from the variance that the test used.
        log10_pvalue: Which goes on where `pvalue` has left the range of float32.
        degrees_of_freedom: Of each feature's variance (..., d), with those of the prior if it was moderated.
        alleles: For genotypes, the allele that each effect counts and the other, as `"A/G"`.
        mean: Each feature's plain mean (..., d) over the samples that have it, or 0 if none has.
        n_observed: How many those are. Samples of weight 0 count in neither.
        log10_single_pvalue: Of each of several effects (..., h, d), where a small group has called for more
            than the t law. `feature_table` gives these p-values in every case.
    """

    effect: Array
    statistic: Array
    pvalue: Array
    qvalue: Array
    adjusted_pvalue: Array | None
    null_distribution: Array | None
    weights: Array
    effect_names: tuple[str, ...] = field(metadata=STATIC)
    feature_names: Labels | None = field(metadata=STATIC)
    columns: tuple[tuple[str, str], ...] = field(metadata=STATIC)
    standard_error: Array | None = None
    log10_pvalue: Array | None = field(default=None, repr=False)
    degrees_of_freedom: Array | None = None
    alleles: Labels | None = field(default=None, metadata=STATIC)
    mean: Array | None = None
    n_observed: Array | None = None
    log10_single_pvalue: Array | None = field(default=None, repr=False)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.statistic.shape[:-1])

    def _log10_pvalues(self) -> np.ndarray:
        logs = np.log10(to_host(self.pvalue)) if self.log10_pvalue is None else to_host(self.log10_pvalue)
        return logs.astype(float)

    def top_features(self, count: int = 10) -> list[Any]:
        """The most significant features, best first: names if there are any, and else column indices."""
        self._require_one("A list of features holds")
        order = np.lexsort((-to_host(self.statistic), self._log10_pvalues()))
        order = order[: check_integer("count", count, 1)]
        return [self.feature_names[index] if self.feature_names else index for index in order.tolist()]

    def _by_effect(self, name: str, rows: Array) -> dict[str, np.ndarray]:
        """Return a column for each row (h, d). Several effects are named in brackets."""
        marks = [""] if len(self.effect_names) == 1 else [f"[{effect}]" for effect in self.effect_names]
        return {name + mark: row for mark, row in zip(marks, to_host(rows), strict=True)}

    def _intervals(self) -> dict[str, np.ndarray]:
        """Return the ends of each effect's 95 % interval, from the t law that its test has."""
        from scipy.special import stdtrit

        effect = to_host(self.effect)
        margin = stdtrit(to_host(self.degrees_of_freedom), 0.975) * to_host(self.standard_error)
        return self._by_effect("low", effect - margin) | self._by_effect("high", effect + margin)

    def _t_values(self) -> np.ndarray:
        error = to_host(self.standard_error).astype(float)
        return to_host(self.effect) / np.where(error == 0, np.inf, error)

    def _log10_of_each_effect(self) -> np.ndarray:
        """Return the logarithm (h, d) of each effect's two-sided p-value."""
        if len(self.effect_names) == 1 or self.standard_error is None:
            return np.broadcast_to(self._log10_pvalues(), self.effect.shape)
        t = self._t_values()
        if self.log10_single_pvalue is not None:
            return to_host(self.log10_single_pvalue) + 0 * t
        degrees = np.broadcast_to(to_host(self.degrees_of_freedom), t.shape).astype(float)
        logs = log_f_tail(np.nan_to_num(t) ** 2, np.ones_like(t), np.where(degrees > 0, degrees, 1.0))
        return logs / np.log(10) + 0 * t

    def feature_table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame, indexed by the features' names. Several effects are named in brackets.

        `t` is each effect over its standard error, and `low` and `high` bound its 95 % interval. Of several
        effects, each has a p-value too. None of these is adjusted for the number of features.
        With `as_given`, names that were numbers or dates are so again, and not their text.
        """
        self._require_one("A table holds")
        columns = self._by_effect("effect", self.effect)
        for name in ("statistic", "pvalue", "qvalue", "adjusted_pvalue"):
            if getattr(self, name) is not None:
                columns[name] = to_host(getattr(self, name))

        # A table holds float64, so p-values that have left the range of float32 can be restored.
        is_floored = columns["pvalue"] <= np.finfo(columns["pvalue"].dtype).smallest_normal
        if is_floored.any():
            columns["pvalue"] = np.where(
                is_floored, 10 ** self._log10_pvalues(), columns["pvalue"].astype(float)
            )
            adjusted = qvalues(np.nan_to_num(columns["pvalue"], nan=1.0), columns["statistic"] > 0)
            columns["qvalue"] = np.where(np.isnan(columns["pvalue"]), np.nan, adjusted)

        # A result from an earlier release lacks some of these.
        if self.standard_error is not None:
            columns |= self._by_effect("standard_error", self.standard_error)
        if self.alleles:
            columns["counted_allele"] = np.array([pair.partition("/")[0] for pair in self.alleles], object)
        if self.mean is not None:
            n_observed = to_host(self.n_observed)
            columns["mean"] = np.where(n_observed > 0, to_host(self.mean), np.nan)
            columns |= {**self._intervals(), "n_observed": n_observed}
        if self.standard_error is not None:
            columns |= self._by_effect("t", self._t_values())
            if len(self.effect_names) > 1:
                columns |= self._by_effect("pvalue", 10 ** self._log10_of_each_effect())

        table = tables.table(columns, self.feature_names, "feature", None, as_given)
        if len(self.effect_names) > 1:
            return table
        return table.rename_axis(columns=f"effect: {self.effect_names[0]}")

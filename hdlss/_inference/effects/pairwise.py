"""`manova` for each pair of groups."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, namespace, record, to_host

from ..._docstrings import documented
from ..._errors import TooLargeError, check_choice, check_integer, warn
from ..._host import send
from ..._labels import tables
from ..._labels.designs import expand
from ..._labels.lookup import joined, plain_columns
from ..._linalg.multiplicity import holm
from ..._matrix import DataMatrix, Needs, analyse, read
from ..._matrix.reporting import for_test
from ..._matrix.spaces import sample_space
from ..._options import DataOptions
from ..._progress import stage
from ..._results import STATIC, Summarised
from ..._types import Data, Frame, ManovaKind, Seed, Sheet
from ...warnings import InestimableWarning
from ..resampling import read_resampling, warn_of_floor
from .layout import Layout, lay_out
from .manova import KIND, check_samples, flip_test, space_for
from .question import EFFECT, Question, describe_effect, read_effect
from .subjects import SUBJECTS, read_subjects

_FIELDS = ("statistic", "r_squared", "pvalue")


@record
@dataclass(frozen=True, eq=False, repr=False)
class PairwiseResult(Summarised):
    """The result of `pairwise_manova`, with one entry (..., pairs) in each array for each pair of groups.

    Attributes:
        statistic: As `manova` gives it for the two groups alone.
        r_squared: The share of their variance, after the covariates, that their difference explains.
        pvalue: Not adjusted. It is NaN for a pair that the design cannot compare.
        adjusted_pvalue: By Holm's method, which bounds the chance of any false finding.
        pairs: The labels of the two groups, in their declared order if they have one.
        label_kind: Their type, if they were not text.
    """

    statistic: Array
    r_squared: Array
    pvalue: Array
    adjusted_pvalue: Array
    pairs: tuple[tuple[Any, Any], ...] = field(metadata=STATIC)
    label_kind: str | None = field(default=None, repr=False, metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.pvalue.shape[:-1])

    def table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame with a row for each pair, indexed by its two labels."""
        self._require_one("A table holds")
        found = tables.table(
            {name: getattr(self, name) for name in (*_FIELDS, "adjusted_pvalue")}, self.pairs, None
        )
        if as_given and self.label_kind and isinstance(self.pairs[0][0], str):
            sides = [tables.as_index(side, self.label_kind) for side in zip(*self.pairs, strict=True)]
            found = found.set_index(sides)
        return found.rename_axis(["first", "second"])

    def _findings(self) -> list[tuple[str, str]]:
        columns = (to_host(values) for values in (self.r_squared, self.pvalue, self.adjusted_pvalue))
        return [
            (f"{first} against {second}", f"R^2 = {share:.4f}   p = {pvalue:.4f}   Holm's p = {adjusted:.4f}")
            for (first, second), share, pvalue, adjusted in zip(self.pairs, *columns, strict=True)
        ]


def _adjusted(pvalues: Array) -> Array:
    """Return Holm's p-values. NaN stays, and counts in no adjustment."""
    xp = namespace(pvalues)
    is_tested = ~xp.isnan(pvalues)
    return xp.where(is_tested, holm(xp.where(is_tested, pvalues, 1.0), is_tested), pvalues)


def _lay_out_pairs(
    rows_of_pairs: dict[tuple[Any, Any], list[int]], lay_out_rows: Callable[[list[int]], Layout]
) -> dict[tuple[Any, Any], Layout]:
    """Plan the test of each pair that can be tested, and say why the others cannot."""
    layouts = {}
    causes = []
    for (first, second), rows in rows_of_pairs.items():
        try:
            layouts[first, second] = lay_out_rows(rows)
        except TooLargeError:
            raise
        except ValueError as error:
            causes.append(f"For {first!r} against {second!r}: {error}")
    if not layouts:
        raise ValueError(causes[0])
    if causes:
        warn(InestimableWarning, f"{len(causes)} of the {len(rows_of_pairs)} pairs get NaN. {causes[0]}")
    return layouts


@documented(EFFECT, KIND, SUBJECTS, weights="auto")
def pairwise_manova(
    X: Data,
    groups: Sheet,
    *,
    kind: ManovaKind = "auto",
    subjects: Sheet = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    **options: Unpack[DataOptions],
) -> PairwiseResult:
    """Test each pair of groups on its own samples, from one read of the data, with Holm's adjustment.

    Args:
        groups: One label for each sample.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> result = hdlss.pairwise_manova(data.X, np.arange(20) % 3, rng=0)
        >>> print(result.adjusted_pvalue.shape)
        (3,)

    References:
        The manual, under "MANOVA".
    """
    check_choice("kind", kind, ManovaKind)

    def test(data: DataMatrix) -> PairwiseResult:
        given = plain_columns(read_effect(data.cohort, groups, "groups"), "groups")
        columns = [joined(given, data.cohort.samples, "groups").read_as(labels=True)]
        question = Question(columns)
        subject_labels = read_subjects(data.cohort, subjects)
        effect = describe_effect(data.cohort, question)
        labels = effect.design.terms[0].levels or ()
        codes = np.argmax(expand(effect.design.terms, columns, data.cohort.samples, "groups"), axis=1)
        rows_of_pairs = {
            (labels[first], labels[second]): np.flatnonzero(np.isin(codes, (first, second))).tolist()
            for first, second in itertools.combinations(range(len(labels)), 2)
        }
        cohort = data.cohort
        check_integer("n_resamples", n_resamples, 1)
        layouts = _lay_out_pairs(
            rows_of_pairs,
            lambda rows: lay_out(
                cohort, question, rows, subject_labels, read_resampling(cohort, n_resamples, rng)
            ),
        )
        # Holm's method finds nothing unless some pair passes Bonferroni's level.
        finest = min(layouts.values(), key=lambda layout: layout.signs.least_pvalue)
        way_out = f"Add {finest.units.noun}, or test only the comparisons that matter, by manova(contrast=)."
        warn_of_floor(finest.signs, "a pair's p-value", way_out, len(layouts))

        data = read(for_test(data, effect.null, effect.columns), gram=True)
        if subjects is None:  # Once for all, since among many pairs a false alarm would be likely.
            check_samples(data, sample_space(data), effect, list(range(data.n_samples)))
        tested = {}
        with stage("Pairs") as report:
            for pair, layout in layouts.items():
                space = space_for(data, layout.rows)
                found = flip_test(space, layout, kind)
                tested[pair] = space.xp.concat([getattr(found, name) for name in _FIELDS], axis=-1)
                report(1 / len(layouts))
        untested = space.xp.full_like(tested[pair], math.nan)
        table = space.output(space.xp.stack([tested.get(pair, untested) for pair in rows_of_pairs], axis=-1))
        statistic, r_squared, pvalue = (table[..., row, :] for row in range(len(_FIELDS)))
        result = PairwiseResult(
            statistic, r_squared, pvalue, _adjusted(pvalue), tuple(rows_of_pairs), columns[0].kind
        )
        return send(result, data.like)

    return analyse(X, options, Needs(purpose="effect"), test)

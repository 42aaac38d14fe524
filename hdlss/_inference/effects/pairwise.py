"""`manova` for each pair of groups."""

import itertools
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, namespace, record, to_host

from ..._docstrings import documented
from ..._errors import check_choice
from ..._host import send
from ..._labels import tables
from ..._labels.designs import expand
from ..._linalg.vectors import zero_unless
from ..._matrix import Needs, opened, read
from ..._matrix.reporting import warn_of_untestable_values
from ..._options import DataOptions
from ..._results import STATIC, Summarised
from ..._types import Data, Frame, ManovaKind, Seed, Sheet
from ..resampling import read_resampling, warn_of_floor
from .layout import lay_out
from .manova import KIND, flip_test, space_for
from .question import EFFECT, Question, describe_effect, read_effect
from .small_designs import warn_of_small_design
from .subjects import SUBJECTS, read_subjects

_FIELDS = ("statistic", "r_squared", "pvalue")


@record
@dataclass(frozen=True, eq=False, repr=False)
class PairwiseResult(Summarised):
    """The result of `pairwise_manova`, with one entry (..., pairs) in each array for each pair of groups.

    Attributes:
        statistic: As `manova` gives it for the two groups alone.
        r_squared: The share of their variance, after the covariates, that their difference explains.
        pvalue: Not adjusted.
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


def holm(pvalues: Array) -> Array:
    """On the device, since there are few pairs."""
    xp = namespace(pvalues)
    earlier = pvalues[..., None, :] <= pvalues[..., :, None]
    remaining = xp.sum(xp.astype(earlier, pvalues.dtype), axis=-2)
    return xp.clip(xp.max(zero_unless(earlier, (remaining * pvalues)[..., None, :]), axis=-1), None, 1.0)


@documented(EFFECT, KIND, SUBJECTS, weights="auto")
def pairwise_manova(
    X: Data,
    groups: Sheet,
    *,
    kind: ManovaKind = "lfd",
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
    with opened(X, options, Needs(purpose="effect")) as data:
        warn_of_untestable_values(data)
        columns = [column.read_as(labels=True) for column in read_effect(data.cohort, groups, "groups")]
        if len(columns) > 1:
            raise ValueError(f"groups must be one column of labels, not {len(columns)}.")
        question = Question(columns)
        subject_labels = read_subjects(data.cohort, subjects)
        design = describe_effect(data.cohort, question).design
        labels = design.terms[0].levels or ()
        codes = np.argmax(expand(design.terms, columns, data.cohort.samples, "groups"), axis=1)

        data = read(data, gram=True)
        pairs = []
        layouts = []
        results = []
        for first, second in itertools.combinations(range(len(labels)), 2):
            rows = np.flatnonzero((codes == first) | (codes == second)).tolist()
            try:
                layout = lay_out(
                    data.cohort,
                    question,
                    rows,
                    subject_labels,
                    read_resampling(data.cohort, n_resamples, rng),
                )
            except ValueError as error:
                error.args = (f"For {labels[first]!r} against {labels[second]!r}: {error}",)
                raise
            warn_of_small_design(layout, data.n_features)
            pairs.append((labels[first], labels[second]))
            layouts.append(layout)
            space = space_for(data, layout)
            results.append(flip_test(space, layout, kind))

        # Holm's method finds nothing unless some pair passes Bonferroni's level.
        finest = min(layouts, key=lambda layout: layout.signs.least_pvalue)
        way_out = f"Add {finest.units.noun}, or test only the comparisons that matter, by manova(contrast=)."
        warn_of_floor(finest.signs, "a pair's p-value", way_out, len(pairs))

        statistic, r_squared, pvalue = (
            space.output(space.xp.concat([getattr(result, name) for result in results], axis=-1))
            for name in _FIELDS
        )
        found = PairwiseResult(statistic, r_squared, pvalue, holm(pvalue), tuple(pairs), columns[0].kind)
        return send(found, data.like)

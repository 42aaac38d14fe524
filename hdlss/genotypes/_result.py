"""What `ancestry` returns."""

from dataclasses import dataclass, field

import numpy as np

from hdlss_backends import Array, record, to_host

from .._decomposition.results import BiasAdjustedResult
from .._labels.lookup import Samples
from .._matrix import Fitted
from .._results import STATIC, html_table, on_its_device
from .._types import Data, Frame, Sheet
from ._assignment import as_if_new, assignments, describe_populations, score_people


@record
@dataclass(frozen=True, eq=False, repr=False)
class AncestryResult(BiasAdjustedResult):
    """The result of `genotypes.ancestry`, with scores for everybody. It prints what each step removed.

    Attributes:
        unrelated: Who (n,) was fitted.
        regions: The chromosome, and the first and last position, of each region that was removed.
        steps: Each step, and what it removed.
        confirmation: The z (m,) with which each half of the genome confirms the other's components. Those
            that are above 3, up to the first that is not, are `detected`.
        own_noise: Each person's noise variance (n,), summed over the markers, which `assign` allows for.
    """

    unrelated: Array
    regions: tuple[tuple[str, int, int], ...] = field(metadata=STATIC)
    steps: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    confirmation: Array | None = field(default=None, kw_only=True)
    own_noise: Array | None = field(default=None, kw_only=True, repr=False)

    @on_its_device
    def assign(self, study: Data, populations: Sheet, *, sheet: Sheet = None, progress: bool = True) -> Frame:
        """A pandas frame of each new person's likeliest `population`, its `probability`, and a `pvalue`.

        The probability takes the panel's populations as the only ones, and as equally likely. A small p-value
        says that even the likeliest does not fit, as for a person of mixed or of other ancestry. Both allow
        for the markers that a person lacks. Only the components that stand out are used. A population
        of one person gives the p-value NaN.

        Args:
            study: Genotypes of the people to assign.
            populations: One label for each person of the panel, matched by name. None leaves a person out.
            sheet: A table of the panel's people, in which `populations` may name a column.
            progress: Whether long work shows a bar.
        """
        count = max(1, int(to_host(self.detected).sum()))
        scores = to_host(self.scores).astype(float)
        is_fitted = self._fitted_rows
        if self.own_noise is None:  # A fit in an earlier format has only everybody's mean.
            total = to_host(self.eigenvalues[0] / self.contribution_ratio[0]) * (is_fitted.sum() - 1)
            outside = total - np.sum(scores[is_fitted] ** 2)
            own_noise = np.full(len(scores), outside / (is_fitted.sum() - 1 - self.n_components))
        else:
            own_noise = to_host(self.own_noise).astype(float)
        scores = scores[:, :count]
        new_scores = as_if_new(scores, own_noise, is_fitted)
        described = describe_populations(
            new_scores, Samples(self._samples, len(new_scores), sheet), populations
        )
        fit = Fitted(self.components[:count, :], self.mean, self.scale, self._features, provenance=self)
        options = {
            "missing": "mean",
            "missing_value": self.missing_value,
            "like": self.mean,
            "progress": progress,
        }
        people = score_people(study, fit, options)
        # A person of the panel has pulled the components too. Their ID may be another's, so scores must
        # agree.
        places = self._places_among_fitted(study, is_fitted)
        pulls = np.where(places[:, None] >= 0, (scores - new_scores)[places], 0.0)
        is_same = np.sum((people.scores - scores[places]) ** 2, axis=1) < np.sum(pulls**2, axis=1) / 4
        people = people._replace(scores=people.scores - is_same[:, None] * pulls)
        return assignments(people, described)

    def __repr__(self) -> str:
        return "\n".join(f"{step + ':':<12}{removed}" for step, removed in self.steps)

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, list(self.steps))

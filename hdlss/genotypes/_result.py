"""What `ancestry` returns."""

from dataclasses import dataclass, field

from hdlss_backends import Array, record, to_host

from .._decomposition.results import BiasAdjustedResult
from .._matrix import Fitted
from .._results import STATIC, html_table, on_its_device
from .._types import Data, Frame, Sheet
from ._assignment import assignments, describe_populations, score_people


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
    """

    unrelated: Array
    regions: tuple[tuple[str, int, int], ...] = field(metadata=STATIC)
    steps: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    confirmation: Array | None = field(default=None, kw_only=True)

    @on_its_device
    def assign(self, study: Data, populations: Sheet, *, progress: bool = True) -> Frame:
        """A pandas frame of each new person's likeliest `population`, its `probability`, and a `pvalue`.

        The probability takes the panel's populations as the only ones, and as equally likely. A small p-value
        says that even the likeliest does not fit, as for a person of mixed or of other ancestry. Both allow
        for the markers that a person lacks. Only the components that stand out are used.

        Args:
            study: Genotypes of people who are not in the panel.
            populations: One label for each person of the panel, matched by name. None leaves a person out.
            progress: Whether long work shows a bar.
        """
        count = max(1, int(to_host(self.detected).sum()))
        panel_scores = to_host(self.scores)[:, :count].astype(float)
        described = describe_populations(panel_scores, self._samples, populations)

        fit = Fitted(self.components[:count, :], self.mean, self.scale, self._features, provenance=self)
        shrinkage = to_host(self.shrinkage)[:count].astype(float)
        options = {
            "missing": "mean",
            "missing_value": self.missing_value,
            "like": self.mean,
            "progress": progress,
        }
        people = score_people(study, fit, shrinkage, options)
        self._warn_if_seen(study, self._fitted_rows)
        return assignments(people, described)

    def __repr__(self) -> str:
        return "\n".join(f"{step + ':':<12}{removed}" for step, removed in self.steps)

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, list(self.steps))

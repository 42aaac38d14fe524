"""What `ancestry` returns."""

from dataclasses import dataclass, field

from hdlss_backends import Array, record

from .._decomposition.results import BiasAdjustedResult
from .._results import STATIC, html_table


@record
@dataclass(frozen=True, eq=False, repr=False)
class AncestryResult(BiasAdjustedResult):
    """The result of `genotypes.ancestry`, with scores for everybody. It prints what each step removed.

    Attributes:
        unrelated: Who (n,) was fitted.
        regions: The chromosome, and the first and last position, of each region that was removed.
        steps: Each step, and what it removed.
    """

    unrelated: Array
    regions: tuple[tuple[str, int, int], ...] = field(metadata=STATIC)
    steps: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    def __repr__(self) -> str:
        return "\n".join(f"{step + ':':<12}{removed}" for step, removed in self.steps)

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, list(self.steps))

"""The regression of each feature on a design, over the samples that have that feature."""

from typing import NamedTuple

from hdlss_backends import Array, Block, backend_of, marks
from hdlss_backends.operations import left, settled

from .._linalg.systems import DEPENDENT, outer_sums, solve_each


class Regression(NamedTuple):
    coefficients: Array  # b, (..., k, width)
    # With gaps each feature has normal equations N b = t of its own. They are in the widest type.
    normal: Array = None  # N, (..., k, k, width)
    sums: Array = None  # t, (..., k, width)


def regress(
    block: Block,
    design: Array,
    estimator: Array | None,
    root: Array | None = None,
    floor: Array | None = None,
    dependent: float = DEPENDENT,
) -> Regression:
    """Return b = (Z' O Z)^-1 Z' O w y for each column y, where O marks the samples that have it.

    `design` (..., k, n) is Z', which has been weighted by the `root` w. `estimator` is the whole map from y
    to b if there are no gaps. `floor` and `dependent` say what becomes of an unknown that the gaps hide, as
    in `solve_each`.
    """
    if not block.coding.has_gaps:
        return Regression(left(block, estimator))
    backend = backend_of(design)
    xp = backend.xp
    block = settled(block)

    # Normal equations square the design's condition, which float32 can afford only above a floor.
    widest = backend.widest_float(design) if floor is None else design.dtype
    observed = marks(block, "observed", widest)
    normal = outer_sums(xp.astype(design, widest), lambda pairs: left(observed, pairs))
    sums = xp.astype(left(block, design if root is None else design * root), widest)
    coefficients = solve_each(normal, sums, floor, dependent=dependent)
    return Regression(xp.astype(coefficients, block.coding.dtype), normal, sums)


def less_fitted(block: Block, design: Array, coefficients: Array) -> Block:
    """Return the block less what the rows of an unweighted `design` (..., k, n) explain of it."""
    return block._replace(basis=design.mT, coefficients=coefficients)

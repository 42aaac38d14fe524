"""The one loop behind every null distribution. The host draws the resamples, so all backends agree."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from hdlss_backends import Array, backend_of, namespace, spans, threads

from .._conditions import check_memory
from .._errors import check_integer, warn
from .._linalg.vectors import count_true, epsilon, median
from .._progress import stage
from .._random import generator
from .._samples.cohort import Cohort
from .._types import Seed
from ..warnings import FewPermutationsWarning
from .assignments import all_assignments, count_assignments, random_assignments

RNG = """
    rng: A seed, a NumPy or PyTorch generator, or a JAX key. It gives the same resamples on every backend.
"""
LEVEL = 0.05  # at which a test is expected to be read
_DEVICE_ENTRIES = 2**25
_NULL_COPIES = 6  # of the null distribution, that ranking a statistic in it holds at once
_UNUSED_GENERATOR = cast("np.random.Generator", None)


class Resampling(NamedTuple):
    """What the user asked for."""

    number: int
    rng: "np.random.Generator"  # It is None if no resample is asked for.


class Resamples(NamedTuple):
    number: int
    exact: bool  # whether they are all that exist
    draw: Callable[[int], Iterator[np.ndarray]]  # so many rows at a time, in the same sequence

    @property
    def least_pvalue(self) -> float:
        return 1 / (self.number if self.exact else self.number + 1)

    def remembered(self) -> "Resamples":
        """The same, drawn once, for several tests."""
        rows = next(self.draw(self.number))
        return self._replace(draw=lambda size: (rows[span] for span in spans(self.number, size)))


def read_resampling(cohort: Cohort, n_resamples: int, rng: Seed, optional: bool = False) -> Resampling:
    number = check_integer("n_resamples", n_resamples, 0 if optional else 1)
    if number == 0 and rng is None:  # Making a generator would break a compiled graph.
        return Resampling(0, _UNUSED_GENERATOR)
    return Resampling(number, generator(cohort.shared_rng(rng)))


def relabellings(
    codes: np.ndarray, strata: np.ndarray, asked: Resampling, may_enumerate: bool = True
) -> Resamples:
    """Rearrangements of the labels within strata."""
    if may_enumerate and (distinct := count_assignments(codes, strata)) <= asked.number:
        return Resamples(distinct, True, lambda size: all_assignments(codes, strata, size))
    return Resamples(
        asked.number, False, lambda size: random_assignments(codes, strata, asked.number, size, asked.rng)
    )


def warn_of_floor(resamples: Resamples, subject: str, way_out: str, n_tests: int = 1) -> None:
    """Warn if the least p-value that the resamples can give is not significant among `n_tests` tests.

    `subject` names what cannot be significant. `way_out` is the advice for when all the resamples that exist
    are in use; if more exist, the advice is to ask for them.
    """
    if resamples.least_pvalue * n_tests <= LEVEL:
        return
    if resamples.exact:
        cause = f"The design has only {resamples.number:,} distinct resamples"
    else:
        cause = f"With n_resamples={resamples.number:,}"
        way_out = f"Pass n_resamples={math.ceil(n_tests / LEVEL) - 1} or more. {way_out * (n_tests > 1)}"
    warn(
        FewPermutationsWarning,
        f"{cause}, {'so ' * resamples.exact}{subject} cannot be below {resamples.least_pvalue:.2g}"
        + (f", and one among {n_tests:,} tests needs {LEVEL / n_tests:.2g}" if n_tests > 1 else "")
        + f". {way_out}".rstrip(),
    )


def sign_patterns(length: int, asked: Resampling) -> Resamples:
    """Rows of ones and minus ones. A pattern and its negative give one statistic, and count once."""
    distinct = 2 ** (length - 1)
    count = min(distinct, asked.number)

    def draw(size: int) -> Iterator[np.ndarray]:
        for start in range(0, count, size):
            numbers = np.arange(start, min(start + size, count))
            if count == distinct:
                flipped = (numbers[:, None] >> np.arange(length)) & 1 == 1
            else:
                flipped = asked.rng.random((len(numbers), length)) < 0.5
            yield 1 - 2 * flipped.astype(np.int8)

    return Resamples(count, count == distinct, draw)


def entries_at_once(on_a_cpu: int, like: Array) -> int:
    """Return how large an array of resamples should be. On an accelerator, each costs launches."""
    backend = backend_of(like)
    return backend.affordable(_DEVICE_ENTRIES, like) if backend.on_accelerator(like) else on_a_cpu


def null_distribution(
    like: Array,
    resamples: Resamples,
    statistic: Callable[[Array], Array],
    at_once: int,
    reads_data: bool = False,
) -> Array:
    """Return the statistic (..., count), which takes `at_once` resamples as rows of narrow integers.

    `like` (..., 1) has the stack, the type and the device of the result.
    """
    backend = backend_of(like)
    check_memory(like, (*like.shape[:-1], resamples.number), _NULL_COPIES, "Use fewer resamples.")

    def evaluate(rows: np.ndarray) -> Array:
        return statistic(backend.asarray(rows, like))

    if reads_data and resamples.number <= at_once:  # the pass shows its own progress
        return evaluate(next(resamples.draw(at_once)))
    # On a CPU, threads evaluate some resamples while this one draws the next. A pass has its own threads.
    apply = threads.each if isinstance(like, np.ndarray) and not reads_data else map
    pieces = []
    with stage("Resampling") as report:
        for piece in apply(evaluate, resamples.draw(at_once)):
            pieces.append(piece)
            report(piece.shape[-1] / resamples.number)
    return backend.xp.concat(pieces, axis=-1)


def share_reaching(reached: Array, resamples: Resamples) -> Array:
    """The p-value, from the number of resamples that reach the observed statistic."""
    if resamples.exact:
        return namespace(reached).clip(reached, 1.0, None) / resamples.number
    return (reached + 1) / (resamples.number + 1)  # (B2)


def rank_among(observed: Array, null: Array, resamples: Resamples, spread: Array | float = 0.0) -> Array:
    """The p-value (..., 1). `spread` is the usual size of a centred statistic, which bounds its rounding."""
    xp = namespace(null)
    eps = epsilon(null)
    # Equivalent labellings give statistics that differ by rounding, and must count as ties.
    typical = median(xp.abs(null - median(null)))
    tolerance = eps**0.75 * (xp.abs(observed) + spread) + math.sqrt(eps) * typical
    return share_reaching(count_true(null >= observed - tolerance, null.dtype), resamples)

"""Linear maps of the samples, applied to every feature. The small mathematics is NumPy's, in float64."""

import itertools
from typing import NamedTuple

import numpy as np

from hdlss_backends import Array, Block, Partial, backend_of, to_host
from hdlss_backends.operations import left, means, moments

from ...._host import fetch
from ...._matrix import DataMatrix

ROUNDED_SPREADS = 12  # A map rounds in proportion to a feature's range, which is a few times its spread.


class Measured(NamedTuple):
    values: np.ndarray  # (r, d): the rows times each feature
    lengths: list[np.ndarray]  # for each of the other maps, the length (d,) of each feature's image
    levels: np.ndarray  # (d,): the plain means
    counts: np.ndarray  # (d,): of the samples that have each feature


class Tested(NamedTuple):
    """F tests of all the features. Those that do not vary have a spread of 0."""

    effect: np.ndarray  # (H, d)
    error: np.ndarray  # (H, d)
    statistic: np.ndarray
    between: np.ndarray
    within: np.ndarray
    mean: np.ndarray
    n_observed: np.ndarray | None = None  # These two are None if there are no gaps.
    is_hidden: np.ndarray | None = None


class WeightedDesign(NamedTuple):
    """The regression that every feature gets."""

    root: np.ndarray  # (n,): the roots of the samples' weights
    covariates: np.ndarray  # (n, q), with the intercept
    effect: np.ndarray  # (n, h)
    readout: np.ndarray  # (H, h): from the slopes of the effect's columns to the effects that are reported

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the maps (h, n) and (m, n) from a feature to the coordinates of its effect and residuals."""
        weights = self.root[:, None]
        tested, residual = split_space(weights * self.covariates, weights * self.effect)
        return tested * self.root, residual * self.root


def require_plain_problem(data: DataMatrix, option: str) -> None:
    if data.stack or not data.cohort.readable:
        raise ValueError(
            f"{option} takes one problem with known values, and no stack or trace; loop over them."
        )


def _measure(
    block: Block, *, center: bool, sizes: tuple[int, ...], resolution: float, rows: Array
) -> Partial:
    """Return A x, and |B x| for each later map B. `rows` holds the maps in turn, with these `sizes`."""
    backend = backend_of(rows)
    xp = backend.xp
    block = block._replace(stored=backend.stop_gradient(block.stored))
    counts, level, own_lengths, centred = moments(block)
    images = left(centred if center else block, rows)  # With an intercept, the mean would only cost digits.
    ends = list(itertools.accumulate(sizes))
    lengths = [backend.column_lengths(images[start:stop, :]) for start, stop in itertools.pairwise(ends)]

    # What is left of a constant feature, or of one that the covariates explain, is rounding.
    left_over = backend.column_lengths(images) / xp.sqrt(xp.sum(rows**2))
    varies = left_over > resolution * (xp.abs(level) + ROUNDED_SPREADS * own_lengths / rows.shape[-1] ** 0.5)
    found = backend.zero_unless(varies, xp.concat([images[: ends[0], :], *lengths], axis=0))
    return Partial({}, {"found": found, "level": level, "counts": counts * xp.ones_like(level)})


def measure(data: DataMatrix, rows: np.ndarray, *maps: np.ndarray, has_gaps: bool = False) -> Measured:
    """Apply maps (k, n) to every feature, in one pass. The rows must be orthogonal to the design."""
    sizes = tuple(len(part) for part in (rows, *maps))
    norms = [np.linalg.norm(part) or 1.0 for part in (rows, *maps)]
    stacked = np.concatenate([part / norm for part, norm in zip((rows, *maps), norms, strict=True)])
    shared = {"rows": data.backend.asarray(stacked, data.like, data.cohort.input_type)}
    result = data.for_each_feature(
        _measure,
        {"center": data.model.has_intercept, "sizes": sizes, "resolution": data.cohort.resolution},
        shared,
        has_gaps=has_gaps,
    )
    found, levels, counts = (
        part.astype(float) for part in fetch(*(result[name] for name in ("found", "level", "counts")))
    )
    lengths = [row * norm for row, norm in zip(found[len(rows) :], norms[1:], strict=True)]
    return Measured(found[: len(rows)] * norms[0], lengths, levels[0], counts[0])


def _scatter(block: Block, *, center: bool, rows: Array, scales: Array) -> Partial:
    backend = backend_of(rows)
    block = block._replace(stored=backend.stop_gradient(block.stored))
    block = means(block).centred if center else block
    images = left(block._replace(factors=scales), rows)
    return Partial({"scatter": backend.row_products(images, images)}, {})


def scatter(data: DataMatrix, rows: np.ndarray, factors: np.ndarray, has_gaps: bool = False) -> np.ndarray:
    """The sum over the features x of (f rows x)(f rows x)', for their `factors` f. One pass."""
    placed = [data.backend.asarray(part, data.like, data.cohort.input_type) for part in (rows, factors[None])]
    found = data.for_each_feature(
        _scatter,
        {"center": data.model.has_intercept},
        {"rows": placed[0]},
        {"scales": placed[1]},
        has_gaps=has_gaps,
        is_square=True,
    )
    return to_host(found["scatter"]).astype(float)


def split_space(null: np.ndarray, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows for the effect after the covariates, and for the residuals: Q1 and Q2."""
    basis = np.linalg.qr(np.c_[null, effect], mode="complete")[0].T
    used = null.shape[1] + effect.shape[1]
    return basis[null.shape[1] : used], basis[used:]


def over(values: np.ndarray | float, spreads: np.ndarray) -> np.ndarray:
    """The quotient, or 0 for a feature with no spread."""
    return np.divide(
        values, spreads, out=np.zeros(np.broadcast_shapes(np.shape(values), spreads.shape)), where=spreads > 0
    )

"""A MANOVA for wide data, with covariates and samples of unequal noise.

The Gram matrix's diagonal carries each sample's noise, so the statistic leaves the diagonal out, and its null
distribution comes from flipping signs and not from exchanging labels.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, record

from .._docstrings import documented
from .._errors import check_choice, is_quiet
from .._linalg.vectors import diagonal, median, orthonormal_rows, positions
from .._matrix import CentredMatrix, Needs, centred
from .._matrix.levels import gram_for_noise, precise_for_noise
from .._options import DataOptions
from .._results import STATIC
from .._samples.model import with_zeros
from .._samples.noise import LEAST_LEVEL, NoiseFit, NoiseGram, fit_noise
from .assumptions import can_check, warn_if_dependent
from .blocks import Blocks, Singles
from .contrasts import CONTRAST, with_contrast
from .diagnosis import first_copies
from .effects import EFFECT, Effect, Question, informative, read_effect
from .permutation import MeanTestResult
from .resampling import Resamples, Resampling, null_distribution, rank_among, read_resampling, sign_patterns
from .subjects import SUBJECTS, checked_blocks, read_subjects

KIND = """
    kind: `"lfd"` looks away from the large components of nuisance, as Wang and Xu's test does.
        `"sum_of_squares"` counts every direction alike, as PERMANOVA does.
    weights: With `"auto"`, the `"lfd"` test weighs the samples by their estimated noise. None gives equal
        weights, and an array gives each its precision, of which 0 drops it.
"""
# Up to this many products, float64 costs too little to notice, and makes the backends agree closely.
CHEAP_GRAM = 2e9
EFFECT_NEEDS = Needs(defaults=(("weights", "auto"),), float64_products=CHEAP_GRAM, weighs_itself=True)
_MOST_PAIRS = 6000  # within subjects: a matrix of this size is decomposed twice, in about a minute
_ENTRIES_AT_ONCE = 2**20  # of the sign patterns in hand: enough for BLAS to reach its speed


@record
@dataclass(frozen=True, eq=False, repr=False)
class ManovaResult(MeanTestResult):
    """The result of `manova`. Its `method` is `"sign_flip"`, or `"exact"` when every pattern was used.

    Attributes:
        r_squared: The effect's share of the variance that the covariates leave.
        noise_levels: Each sample's noise variance (..., n) over the median one's; 0 if it was left out.
        kind: As asked.
        columns: Each column of the effect and of the covariates, and how it was read; see `readings`.
        effect_names: The differences and slopes that were tested together.
    """

    r_squared: Array
    noise_levels: Array
    kind: str = field(metadata=STATIC)
    columns: tuple[tuple[str, str], ...] = field(metadata=STATIC)
    effect_names: tuple[str, ...] | None = field(default=None, metadata=STATIC)

    @property
    def readings(self) -> dict[str, str]:
        """Whether each column was read as `"labels"` or as a `"quantity"`."""
        return dict(self.columns)


def _effect_projector(columns: Array, noise: NoiseFit) -> Array:
    rows = orthonormal_rows(noise.remove(columns * noise.root[..., None, :]))
    return rows.mT @ rows


class Layout(NamedTuple):
    """All that a test needs beside the data."""

    effect: Effect
    rows: list[int]  # the samples that it uses
    blocks: Blocks | None
    signs: Resamples


def lay_out(
    data: CentredMatrix, question: Question, rows: list[int], subjects: list[Any] | None, asked: Resampling
) -> Layout:
    effect, rows = informative(data, question, rows)
    data.require_memory((len(rows), len(rows)), 32, "Use fewer samples.")
    if subjects is None:
        return Layout(effect, rows, None, sign_patterns(len(rows), asked))
    blocks = Blocks(checked_blocks([subjects[row] for row in rows], effect.null, effect.columns))
    if (pairs := len(blocks.pairs[0])) > _MOST_PAIRS:
        raise ValueError(
            f"The subjects have {pairs:,} pairs of samples, and subjects= can allow for {_MOST_PAIRS:,}. "
            "Test the means of each subject's samples in each condition."
        )
    return Layout(effect, rows, blocks, sign_patterns(blocks.count, asked, "subjects"))


def _weighted_by_blocks(
    data: CentredMatrix, layout: Layout, noise: NoiseGram, design: Array, estimates: bool
) -> tuple[NoiseFit, Array]:
    """The Gram matrix and the effect's columns, with each block rotated to its sum and its contrasts."""
    assert layout.blocks is not None
    xp, gram = data.xp, noise.matrix
    turn, null = (
        data.backend.asarray(part, gram, gram.dtype)
        for part in (layout.blocks.rotation(), layout.effect.null.T)
    )
    turn = turn if data.model.root is None else turn * xp.astype(data.model.root, gram.dtype)
    levels = None if estimates and data.model.root is None else xp.ones_like(gram[..., 0, :])
    turned = noise._replace(matrix=turn @ gram @ turn.mT)
    return fit_noise(turned, null @ turn.mT, LEAST_LEVEL, levels), design @ turn.mT


def manova_on(data: CentredMatrix, layout: Layout, kind: str) -> ManovaResult:
    check_choice("kind", kind, ("lfd", "sum_of_squares"))
    (effect, rows, blocks, signs), kept = layout, data.study.kept or range(data.n_samples)
    data = precise_for_noise(data if len(rows) == data.n_samples else data.subset(tuple(rows)))
    xp, plain, noise = data.xp, data.model.changed(weights=None), gram_for_noise(data)
    gram, estimates = noise.matrix, data.estimates_weights and kind == "lfd"
    if blocks is None and not is_quiet() and can_check(data) and data.backend.readable(gram):
        warn_if_dependent(data.under(plain), noise.values)
    equal = fit_noise(noise, plain, 0.0, levels=xp.ones_like(gram[..., 0, :]))
    estimated = fit_noise(noise, plain, level_floor(data, equal.levels))
    design = columns = data.backend.asarray(effect.columns.T, gram, gram.dtype)
    if blocks is not None:
        used, columns = _weighted_by_blocks(data, layout, noise, design, estimates)
    elif data.model.root is not None:
        given = 1 / data.model.root[..., 0, :] ** 2
        used = fit_noise(noise, plain, 0.0, levels=given / median(given))
    else:
        used = estimated if estimates else equal

    explained, remove, units = _effect_projector(columns, used), used.projector(), blocks or Singles()
    contrast = units.hollow(explained, remove - explained)
    products = -used.precision() if kind == "lfd" else used.gram()
    statistic = xp.sum(contrast * products, axis=(-2, -1))[..., None]
    null = _flipped(data, units.terms(contrast, products, remove), signs)
    pvalue = rank_among(statistic, null, signs, xp.max(xp.abs(products), axis=(-2, -1))[..., None])

    plain_gram, scale = equal.gram(), xp.astype(data.unit, null.dtype) ** (-2 if kind == "lfd" else 2)
    between = xp.sum(_effect_projector(design, equal) * plain_gram, axis=(-2, -1))
    arrays = {
        "statistic": (statistic * scale)[..., 0],
        "pvalue": pvalue[..., 0],
        "null_distribution": null * scale,
        "r_squared": between / xp.sum(diagonal(plain_gram), axis=-1),
        "noise_levels": with_zeros(estimated.levels, tuple(kept[row] for row in rows), data.n_all_samples),
    }
    return ManovaResult(
        **{name: data.output(array) for name, array in arrays.items()},
        method="exact" if signs.exact else "sign_flip",
        kind=kind,
        columns=effect.readings,
        effect_names=effect.names,
    )


def level_floor(data: CentredMatrix, ones: Array) -> Array:
    """A duplicate seems to have no noise, and must not gain weight by it."""
    xp, copies = data.xp, first_copies(data)
    copied = xp.any(copies[..., :, None] == positions(data.n_samples, copies, copies.dtype), axis=-2)
    return xp.where(copied | (copies >= 0), ones, LEAST_LEVEL)


def _flipped(data: CentredMatrix, terms: Array, signs: Resamples) -> Array:
    """s' W s for each pattern."""

    xp, take, size = data.xp, data.backend.take_columns, terms.shape[-1]
    if 2 * math.prod(data.stack) > size:
        # For a tall stack, one product with the pairs of signs takes half the operations.
        first, second = np.triu_indices(size, 1)
        pairs = take(xp.reshape(terms + terms.mT, (-1, size * size)), first * size + second)
        trace = xp.sum(diagonal(terms), axis=-1, keepdims=True)

        def by_pairs(patterns: Array) -> Array:
            flips = xp.astype(take(patterns, first) * take(patterns, second), terms.dtype)
            return trace + xp.reshape(pairs @ flips.mT, (*terms.shape[:-2], -1))

        return null_distribution(data, signs, by_pairs, max(16, _ENTRIES_AT_ONCE // len(first)))

    def statistic(patterns: Array) -> Array:
        flips = xp.astype(patterns, terms.dtype)
        return xp.vecdot(flips @ terms, flips)

    return null_distribution(data, signs, statistic, max(16, _ENTRIES_AT_ONCE // math.prod(terms.shape[:-1])))


@documented(EFFECT, KIND, SUBJECTS, CONTRAST, weights="auto")
def manova(
    X: Any,
    effect: Any,
    *,
    kind: str = "lfd",
    subjects: Any = None,
    contrast: Any = None,
    n_resamples: int = 9999,
    rng: Any = None,
    **options: Unpack[DataOptions],
) -> ManovaResult:
    """Test whether an effect moves the features' means, given the covariates.

    It holds its level when samples or groups differ in noise. Batches go in as covariates, and repeated
    samples as `subjects`.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> print(hdlss.manova(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        The manual, under "MANOVA". It adapts the tests of:

        Wang and Xu (2021), Statistica Sinica 31, 723-747.

        Chen and Qin (2010), Annals of Statistics 38, doi:10.1214/09-AOS716.
    """
    with centred(X, options, EFFECT_NEEDS) as data:
        data, question = with_contrast(data, read_effect(data, effect), contrast)
        rows, asked = list(range(data.n_samples)), read_resampling(data, n_resamples, rng)
        layout = lay_out(data, question, rows, read_subjects(data, subjects), asked)
        return data.returned(manova_on(data.nearby(), layout, kind))

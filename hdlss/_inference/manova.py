"""A MANOVA for wide data, with covariates and samples of unequal noise.

The Gram matrix's diagonal carries each sample's noise, so the statistic leaves the diagonal out, and its null
distribution comes from flipping signs and not from exchanging labels.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Unpack

from hdlss_backends import Array, record

from .._docstrings import documented
from .._errors import check_choice
from .._labels.sheets import Column
from .._linalg.spectrum import hollow
from .._linalg.vectors import diagonal, median, orthonormal_rows, positions
from .._matrix import CentredMatrix, Needs, centred
from .._matrix.levels import gram_for_noise, precise_for_noise
from .._options import DataOptions
from .._results import STATIC
from .._samples.model import with_zeros
from .._samples.noise import LEAST_LEVEL, NoiseFit, fit_noise
from .assumptions import can_check, warn_if_dependent
from .diagnosis import first_copies
from .effects import EFFECT, informative, read_effect
from .permutation import MeanTestResult
from .resampling import Resamples, null_distribution, rank_among, read_resampling, sign_patterns

KIND = """
    kind: `"lfd"` looks away from the large components of nuisance, as Wang and Xu's test does.
        `"sum_of_squares"` counts every direction alike, as PERMANOVA does.
    weights: With `"auto"`, the `"lfd"` test weighs the samples by their estimated noise. None gives equal
        weights, and an array gives each its precision, of which 0 drops it.
"""
# Up to this many products, float64 costs too little to notice, and makes the backends agree closely.
CHEAP_GRAM = 2e9
EFFECT_NEEDS = Needs(defaults=(("weights", "auto"),), float64_products=CHEAP_GRAM, weighs_itself=True)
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


def manova_on(
    data: CentredMatrix, columns: list[Column], rows: list[int], kind: str, n_resamples: int, rng: Any
) -> ManovaResult:
    """On some of the samples."""
    check_choice("kind", kind, ("lfd", "sum_of_squares"))
    effect, rows = informative(data, columns, rows)
    signs, kept = (
        sign_patterns(len(rows), read_resampling(n_resamples, rng)),
        data.study.kept or range(data.n_samples),
    )
    data.require_memory((len(rows), len(rows)), 32, "Use fewer samples.")
    data = precise_for_noise(data if len(rows) == data.n_samples else data.subset(tuple(rows)))
    xp, plain, noise = data.xp, data.model.changed(weights=None), gram_for_noise(data)
    gram = noise.matrix
    if can_check(data) and data.backend.readable(gram):
        warn_if_dependent(data.under(plain), noise.values)
    equal = fit_noise(noise, plain, 0.0, levels=xp.ones_like(gram[..., 0, :]))
    used = estimated = fit_noise(noise, plain, level_floor(data, equal.levels))
    if data.model.root is not None:
        given = 1 / data.model.root[..., 0, :] ** 2
        used = fit_noise(noise, plain, 0.0, levels=given / median(given))
    elif not data.estimates_weights or kind == "sum_of_squares":
        used = equal
    design = data.backend.asarray(
        (effect.columns - effect.columns.mean(axis=0)).T / effect.columns.std(axis=0)[:, None],
        gram,
        gram.dtype,
    )

    explained, remove, plain_gram = _effect_projector(design, used), used.projector(), equal.gram()
    contrast = hollow(explained, remove - explained)
    products = -used.precision() if kind == "lfd" else used.gram()
    statistic = xp.sum(contrast * products, axis=(-2, -1))[..., None]
    spread = xp.sqrt(used.freedom)
    terms = contrast * hollow(products, remove) / (spread[..., :, None] * spread[..., None, :])
    null = _flipped(data, terms, signs)

    size = xp.max(xp.abs(products), axis=(-2, -1))[..., None]
    pvalue = rank_among(statistic, null, signs, size)
    r_squared = xp.sum(_effect_projector(design, equal) * plain_gram, axis=(-2, -1)) / xp.sum(
        diagonal(plain_gram), axis=-1
    )
    units = xp.astype(data.unit, null.dtype) ** (-2 if kind == "lfd" else 2)
    levels = with_zeros(estimated.levels, tuple(kept[row] for row in rows), data.n_all_samples)
    arrays = {
        "statistic": (statistic * units)[..., 0],
        "pvalue": pvalue[..., 0],
        "null_distribution": null * units,
        "r_squared": r_squared,
        "noise_levels": levels,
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

    def statistic(patterns: Array) -> Array:
        flips = data.xp.astype(patterns, terms.dtype)
        return data.xp.vecdot(flips @ terms, flips)

    return null_distribution(data, signs, statistic, max(16, _ENTRIES_AT_ONCE // math.prod(terms.shape[:-1])))


@documented(EFFECT, KIND, weights="auto")
def manova(
    X: Any,
    effect: Any,
    *,
    kind: str = "lfd",
    n_resamples: int = 9999,
    rng: Any = None,
    **options: Unpack[DataOptions],
) -> ManovaResult:
    """Test whether an effect moves the features' means, given the covariates.

    It holds its level when samples or groups differ in noise. Pairs and blocks go in as covariates.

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
        return manova_on(data, read_effect(data, effect), list(range(data.n_samples)), kind, n_resamples, rng)

"""A MANOVA for wide data, with covariates and samples of unequal noise.

The Gram matrix's diagonal carries each sample's noise, so the statistic leaves the diagonal out, and its null
distribution comes from flipping signs and not from exchanging labels.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Unpack

from hdlss_backends import Array, backend_of, record

from .._docstrings import documented
from .._errors import check_choice
from .._labels.sheets import Column
from .._linalg.spectrum import hollow
from .._linalg.vectors import diagonal, median, orthonormal_rows, positions
from .._matrix import CentredMatrix, centred
from .._options import DataOptions
from .._passes.faults import check_memory
from .._results import STATIC
from .._samples.model import with_zeros
from .._samples.noise import LEAST_LEVEL, NoiseFit, fit_noise
from .assumptions import can_check, warn_if_dependent
from .diagnosis import first_copies
from .effects import EFFECT, informative, read_effect
from .permutation import MeanTestResult, rank_among
from .signs import Signs

KIND = """
    kind: `"lfd"` looks away from the large components of nuisance, as Wang and Xu's test does.
        `"sum_of_squares"` counts every direction alike, as PERMANOVA does.
    weights: With `"auto"`, the `"lfd"` test weighs the samples by their estimated noise. None gives equal
        weights, and an array gives each its precision, of which 0 drops it.
"""
# Up to this many products, float64 costs too little to notice, and makes the backends agree closely.
CHEAP_GRAM = 2e9
_ENTRIES_AT_ONCE = 2**20


@record
@dataclass(frozen=True, eq=False, repr=False)
class ManovaResult(MeanTestResult):
    """The result of `manova`. Its `method` is `"sign_flip"`, or `"exact"` when every pattern was used.

    Attributes:
        r_squared: The effect's share of the variance that the covariates leave.
        noise_levels: Each sample's noise variance (..., n) over the median one's; 0 if it was left out.
        kind: As asked.
        columns: Each column of the effect and of the covariates, and how it was read; see `readings`.
    """

    r_squared: Array
    noise_levels: Array
    kind: str = field(metadata=STATIC)
    columns: tuple[tuple[str, str], ...] = field(metadata=STATIC)

    @property
    def readings(self) -> dict[str, str]:
        """Whether each column was read as `"labels"` or as a `"quantity"`."""
        return dict(self.columns)


def _effect_projector(columns: Array, noise: NoiseFit) -> Array:
    rows = orthonormal_rows(columns * noise.root[..., None, :] @ noise.projector)
    return rows.mT @ rows


def manova_on(
    data: CentredMatrix, columns: list[Column], rows: list[int], kind: str, n_resamples: int, rng: Any
) -> ManovaResult:
    """On some of the samples."""
    check_choice("kind", kind, ("lfd", "sum_of_squares"))
    effect, rows = informative(data, columns, rows)
    signs, everyone = Signs(len(rows), n_resamples, rng), data
    check_memory(data.storage, (*data.batch, signs.count), 6, "Use fewer resamples.")
    check_memory(data.storage, (*data.batch, len(rows), len(rows)), 32, "Use fewer samples.")
    data = data if len(rows) == data.n_samples else data.subset(tuple(rows))
    xp, plain, definite = data.xp, data.model.changed(weights=None), not data.base.is_pairwise
    gram = plain.sandwich(data.base.gram())
    if can_check(data) and data.backend.readable(gram):
        warn_if_dependent(data.under(plain))
    equal = fit_noise(gram, plain, 0.0, definite, levels=xp.ones_like(gram[..., 0, :]))
    used = estimated = fit_noise(gram, plain, level_floor(data, equal.levels), definite)
    if data.model.root is not None:
        given = 1 / data.model.root[..., 0, :] ** 2
        used = fit_noise(gram, plain, 0.0, definite, levels=given / median(given))
    elif data.options["weights"] is None or kind == "sum_of_squares":
        used = equal
    design = data.backend.asarray(
        (effect.columns - effect.columns.mean(axis=0)).T / effect.columns.std(axis=0)[:, None],
        gram,
        equal.gram.dtype,
    )

    explained = _effect_projector(design, used)
    contrast = hollow(explained, used.projector - explained)
    products = -used.precision if kind == "lfd" else used.gram
    statistic = xp.sum(contrast * products, axis=(-2, -1))[..., None]
    spread = xp.sqrt(diagonal(used.projector))
    terms = contrast * hollow(products, used.projector) / (spread[..., :, None] * spread[..., None, :])
    null = _flipped(data, terms, signs)

    size = xp.max(xp.abs(products), axis=(-2, -1))[..., None]
    pvalue = rank_among(statistic, null, signs.exact, size)
    r_squared = xp.sum(_effect_projector(design, equal) * equal.gram, axis=(-2, -1)) / xp.sum(
        diagonal(equal.gram), axis=-1
    )
    units = xp.astype(data.unit, null.dtype) ** (-2 if kind == "lfd" else 2)
    kept = everyone.plan.kept or range(everyone.n_samples)
    levels = with_zeros(estimated.levels, tuple(kept[row] for row in rows), data.storage.whole.shape[-2])
    arrays = {
        "statistic": (statistic * units)[..., 0],
        "pvalue": pvalue[..., 0],
        "null_distribution": null * units,
        "r_squared": r_squared,
        "noise_levels": levels,
    }
    return ManovaResult(
        **{name: data.output(array) for name, array in arrays.items()},
        method=signs.method,
        kind=kind,
        columns=effect.readings,
    )


def level_floor(data: CentredMatrix, ones: Array) -> Array:
    """A duplicate seems to have no noise, and must not gain weight by it."""
    xp, copies = data.xp, first_copies(data)
    copied = xp.any(copies[..., :, None] == positions(data.n_samples, copies, copies.dtype), axis=-2)
    return xp.where(copied | (copies >= 0), ones, LEAST_LEVEL)


def _flipped(data: CentredMatrix, terms: Array, signs: Signs) -> Array:
    """s' W s for each pattern."""
    backend, pieces = backend_of(terms), []
    with data.storage.progress.stage("Resampling") as report:
        for patterns in signs.batches(max(16, _ENTRIES_AT_ONCE // math.prod(terms.shape[:-1]))):
            flips = backend.xp.astype(backend.asarray(patterns, terms), terms.dtype)
            pieces.append(backend.xp.vecdot(flips @ terms, flips))
            report(len(patterns) / signs.count)
    return backend.xp.concat(pieces, axis=-1)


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
    with centred(X, options, widest=CHEAP_GRAM, own_weights=True, defaults={"weights": "auto"}) as data:
        return manova_on(data, read_effect(data, effect), list(range(data.n_samples)), kind, n_resamples, rng)

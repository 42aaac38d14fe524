"""A MANOVA for wide data, with covariates and samples of unequal noise.

The Gram matrix's diagonal carries each sample's noise, so the statistic leaves the diagonal out, and its null
distribution comes from flipping signs and not from exchanging labels.
"""

from dataclasses import dataclass, field
from typing import Any, Unpack

from hdlss_backends import Array, record

from ..._docstrings import documented
from ..._errors import check_choice
from ..._linalg.vectors import epsilon, positions
from ..._matrix import CentredMatrix, Needs, centred
from ..._matrix.levels import gram_for_noise, precise_for_noise
from ..._options import DataOptions
from ..._results import STATIC
from ..._samples.model import with_zeros
from ..._samples.noise import LEAST_LEVEL, fit_noise
from ..assumptions import can_check, warn_if_dependent
from ..diagnosis import first_copies
from ..means.permutation import MeanTestResult
from ..resampling import read_resampling, warn_of_floor
from .contrasts import CONTRAST, with_contrast
from .layout import Layout, lay_out
from .question import EFFECT, read_effect
from .sign_flips import Flipped, flip_signs
from .small_designs import warn_of_small_design
from .subjects import SUBJECTS, read_subjects
from .units import Subjects

KIND = """
    kind: `"lfd"` looks away from the large components of nuisance, as Wang and Xu's test does.
        `"sum_of_squares"` counts every direction alike, as PERMANOVA does.
    weights: One precision for each sample, of which 0 drops it. Both kinds allow for unequal noise by
        themselves, so `"auto"` and None give the same test.
"""
KINDS = ("lfd", "sum_of_squares")

# Up to this many products, float64 costs too little to notice, and makes the backends agree closely.
CHEAP_GRAM = 2e9
EFFECT_NEEDS = Needs(defaults=(("weights", "auto"),), float64_products=CHEAP_GRAM, weighs_itself=True)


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


def samples_of(data: CentredMatrix, layout: Layout) -> CentredMatrix:
    """Return the samples that a test uses, with the digits that it needs."""
    rows = tuple(layout.rows)
    return precise_for_noise(data if len(rows) == data.n_samples else data.subset(rows))


def flip_test(data: CentredMatrix, layout: Layout, kind: str) -> Flipped:
    """Test the effect on the result of `samples_of`, and give the statistics in the data's units."""
    noise = gram_for_noise(data)
    if not isinstance(layout.units, Subjects) and can_check(data) and data.backend.readable(noise.matrix):
        warn_if_dependent(data.under(data.model.changed(weights=None)), noise.values)
    found = flip_signs(noise.matrix, data.model.root, layout, kind, epsilon(data.unit))
    variance = data.xp.astype(data.unit, found.statistic.dtype) ** 2
    return found._replace(
        statistic=found.statistic * variance, null_distribution=found.null_distribution * variance
    )


def _manova(data: CentredMatrix, layout: Layout, kind: str) -> ManovaResult:
    places = tuple(layout.rows if data.study.kept is None else (data.study.kept[row] for row in layout.rows))
    data = samples_of(data, layout)
    found = flip_test(data, layout, kind)
    noise = gram_for_noise(data)
    levels = fit_noise(
        noise, data.model, level_floor(data, data.xp.ones_like(noise.matrix[..., 0, :]))
    ).levels
    return ManovaResult(
        statistic=data.output(found.statistic[..., 0]),
        pvalue=data.output(found.pvalue[..., 0]),
        null_distribution=data.output(found.null_distribution),
        method="exact" if layout.signs.exact else "sign_flip",
        r_squared=data.output(found.r_squared[..., 0]),
        noise_levels=data.output(with_zeros(levels, places, data.n_all_samples)),
        kind=kind,
        columns=layout.effect.readings,
        effect_names=layout.effect.names,
    )


def level_floor(data: CentredMatrix, ones: Array) -> Array:
    """A duplicate seems to have no noise, and must not gain weight by it."""
    xp, copies = data.xp, first_copies(data)
    copied = xp.any(copies[..., :, None] == positions(data.n_samples, copies, copies.dtype), axis=-2)
    return xp.where(copied | (copies >= 0), ones, LEAST_LEVEL)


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
    check_choice("kind", kind, KINDS)
    with centred(X, options, EFFECT_NEEDS) as data:
        data, question = with_contrast(data, read_effect(data, effect), contrast)
        rows, asked = list(range(data.n_samples)), read_resampling(data, n_resamples, rng)
        layout = lay_out(data, question, rows, read_subjects(data, subjects), asked)
        warn_of_small_design(layout, data.n_features)
        warn_of_floor(layout.signs, "the p-value", f"Add {layout.units.noun}.")
        return data.returned(_manova(data.nearby(), layout, kind))

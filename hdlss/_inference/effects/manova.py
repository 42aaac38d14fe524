"""A MANOVA for wide data, with covariates and samples of unequal noise.

The Gram matrix's diagonal carries each sample's noise, so the statistic leaves the diagonal out, and its null
distribution comes from flipping signs and not from exchanging labels.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Unpack

from hdlss_backends import Array, record, to_host

from ..._docstrings import documented
from ..._errors import check_choice
from ..._linalg.vectors import epsilon
from ..._matrix import CentredMatrix, DataMatrix, analyse, read, sample_space
from ..._matrix.levels import precise_for_noise
from ..._matrix.reporting import for_test
from ..._options import DataOptions
from ..._results import STATIC
from ..._samples.levels import gram_for_noise, uncapped_noise
from ..._samples.model import with_zeros
from ..._samples.space import SampleSpace
from ..._types import Data, ManovaKind, Seed, Sheet
from ..independence import require_independent, should_check
from ..means.permutation import MeanTestResult
from ..resampling import read_resampling, warn_of_floor
from .contrasts import CONTRAST, ask
from .layout import Layout, lay_out
from .question import EFFECT, Effect, needs_for
from .sign_flips import Flipped, flip_signs
from .small_designs import can_flip
from .subjects import SUBJECTS, read_subjects

KIND = """
    kind: `"auto"` looks both along the large components and away from them, and its statistic is a normal
        score. `"lfd"` only looks away, as Wang and Xu's test does, and needs groups that share their
        clusters. `"sum_of_squares"` counts every direction alike, as PERMANOVA does.
    weights: One precision for each sample, of which 0 drops it. All kinds allow for unequal noise by
        themselves, so `"auto"` and None give the same test.
"""


@record
@dataclass(frozen=True, eq=False, repr=False)
class ManovaResult(MeanTestResult):
    """The result of `manova`. Its `method` is `"sign_flip"`, or `"exact"` when every pattern was used.

    Attributes:
        r_squared: The effect's share of the weighted variance that the covariates leave.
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


def space_for(data: CentredMatrix, rows: list[int]) -> SampleSpace:
    """Return the space of the samples that a test uses, with the digits that it needs."""
    return sample_space(precise_for_noise(data if len(rows) == data.n_samples else data.subset(tuple(rows))))


def check_samples(data: CentredMatrix, space: SampleSpace, effect: Effect, rows: list[int]) -> None:
    """Refuse samples that are not independent."""
    if should_check(data) and space.backend.readable(space.products):
        gram = to_host(space.unweighted_gram())
        require_independent(data, gram, effect.null, effect.columns, rows=rows, is_whole=not data.has_gaps)


def flip_test(space: SampleSpace, layout: Layout, kind: ManovaKind) -> Flipped:
    """Test the effect, and give the statistics in the data's units."""
    found = flip_signs(gram_for_noise(space).matrix, space.model.root, layout, kind, epsilon(space.unit))
    if not can_flip(layout, space.n_features):
        found = found._replace(pvalue=space.xp.full_like(found.pvalue, math.nan))
    if kind == "auto":
        return found
    variance = space.xp.astype(space.unit, found.statistic.dtype) ** 2
    return found._replace(
        statistic=found.statistic * variance, null_distribution=found.null_distribution * variance
    )


def _manova(space: SampleSpace, layout: Layout, kind: ManovaKind) -> ManovaResult:
    found = flip_test(space, layout, kind)
    kept = space.study.kept
    rows_among_all = tuple(layout.rows if kept is None else (kept[row] for row in layout.rows))
    levels = with_zeros(uncapped_noise(space).levels, rows_among_all, space.n_all_samples)
    return ManovaResult(
        statistic=space.output(found.statistic[..., 0]),
        pvalue=space.output(found.pvalue[..., 0]),
        null_distribution=space.output(found.null_distribution),
        method="exact" if layout.signs.exact else "sign_flip",
        r_squared=space.output(found.r_squared[..., 0]),
        noise_levels=space.output(levels),
        kind=kind,
        columns=layout.effect.readings,
        effect_names=layout.effect.names,
    )


@documented(EFFECT, KIND, SUBJECTS, CONTRAST, weights="auto")
def manova(
    X: Data,
    effect: Sheet,
    *,
    kind: ManovaKind = "auto",
    subjects: Sheet = None,
    contrast: Any = None,
    n_resamples: int = 9999,
    rng: Seed = None,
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
    check_choice("kind", kind, ManovaKind)

    def test(data: DataMatrix) -> ManovaResult:
        data, question = ask(data, effect, contrast)
        cohort = data.cohort
        resampling = read_resampling(cohort, n_resamples, rng)
        all_rows = list(range(cohort.n_samples))
        layout = lay_out(cohort, question, all_rows, read_subjects(cohort, subjects), resampling)
        data = for_test(data, layout.effect.null, layout.effect.columns, layout.rows)
        warn_of_floor(layout.signs, "the p-value", f"Add {layout.units.noun}.")
        centred = read(data, gram=True)
        space = space_for(centred, layout.rows)
        if subjects is None:
            check_samples(centred, space, layout.effect, layout.rows)
        return space.apply(_manova, layout, kind)

    return analyse(X, options, needs_for(effect), test)

"""All the steps from a raw panel to the axes of ancestry."""

import dataclasses

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._decomposition.bias_adjusted import fit_bias_adjusted
from .._decomposition.counts import COMPONENTS, Count, choose_count
from .._decomposition.results import BiasAdjustedResult
from .._decomposition.steps import ordinary_axes
from .._docstrings import documented
from .._errors import check_integer, holding_warnings, quietly, warn
from .._matrix import Needs, centred
from .._matrix.reporting import remembered
from .._options import FIT
from .._progress import progress_bar
from .._sources.genotypes.axes import Region, high_regions
from .._sources.genotypes.places import HUMAN_AUTOSOMES
from .._sources.genotypes.relatedness import RELATED
from .._sources.genotypes.source import Genotypes
from ..warnings import NoSignalWarning, RegionWarning, RelativesWarning
from ._clumping import LINKAGE, clump
from ._filters import FILTERS, filter_markers
from ._kinship import CUTOFF, Kinship, kinship
from ._opening import PANEL
from ._result import AncestryResult

_MOST_REFITS = 5
_FEWEST_PEOPLE = 4


def _fit_without_regions(
    panel: Genotypes, n_components: Count, like: Array | None, progress: bool
) -> tuple[BiasAdjustedResult, list[Region]]:
    options = {"standardize": "binomial", "missing": "mean", "like": like, "progress": progress}
    regions: list[Region] = []
    with centred(panel, options, Needs(FIT, variances=True, spectrum=True)) as data:
        count = choose_count(data, n_components, data.degrees - 1)
        for _ in range(_MOST_REFITS):
            with quietly():
                directions = to_host(ordinary_axes(data, count).directions).astype(float)
            marked, found, _ = high_regions(directions, remembered(data)["places"])
            if not found or marked.all():
                break
            data = data.on_features(~marked)
            regions = regions + found
        with holding_warnings() as said:
            fit = fit_bias_adjusted(data, n_components, "jackknife", None)
    for category, message in said:
        # A study of association asks for more components than there are populations.
        if category in (RegionWarning, RelativesWarning):
            warn(
                category,
                message.rpartition(". hdlss.")[0] + ", even after all the steps. Use fewer components.",
            )
        elif category is not NoSignalWarning or not to_host(fit.detected).any():
            warn(category, message)
    return fit, regions


def _scores_of_everybody(
    fit: BiasAdjustedResult, panel: Genotypes, family: Kinship, like: Array | None
) -> Array:
    """A relative of fitted people has shrunken less than a stranger, in proportion to the kinship."""
    unrelated = to_host(family.unrelated)
    scores = np.zeros((len(unrelated), fit.n_components))
    shrinkage = to_host(fit.shrinkage)
    scores[unrelated] = to_host(fit.scores)
    if not unrelated.all():
        kin = to_host(family.matrix)[np.ix_(~unrelated, unrelated)]
        closeness = np.minimum(1, 2 * np.sum(kin * (kin > family.cutoff), axis=1, keepdims=True))
        plain = to_host(fit.transform(panel.select(~unrelated), adjust=False, like=like))
        scores[~unrelated] = plain / (shrinkage + (1 - shrinkage) * closeness)
    return backend_of(fit.scores).asarray(scores, fit.scores, fit.scores.dtype)


@documented(PANEL, COMPONENTS, FILTERS, CUTOFF, LINKAGE)
def ancestry(
    panel: Genotypes,
    n_components: Count = 10,
    *,
    min_frequency: float = 0.01,
    min_call_rate: float = 0.95,
    autosomes: int = HUMAN_AUTOSOMES,
    cutoff: float = RELATED,
    window: float = 500_000,
    max_r2: float = 0.2,
    like: Array | None = None,
    progress: bool = True,
) -> AncestryResult:
    """Filter, set relatives aside, clump, fit, remove linked regions, refit, and score everybody.

    The fit is `bias_adjusted_pca`, so its `transform` puts a new study on the panel's scale.

    Examples:
        >>> import hdlss
        >>> panel = hdlss.open_plink(hdlss.datasets.write_genotypes("panel", 120, 3000, rng=0).path)
        >>> fit = hdlss.genotypes.ancestry(panel, 2)
        >>> print(fit.scores.shape, fit.unrelated.sum())
        (120, 2) 114

    References:
        Prive et al. (2020), Bioinformatics 36, doi:10.1093/bioinformatics/btaa520.
    """
    if n_components != "auto":
        check_integer("n_components", n_components, 1)
    with progress_bar(progress):
        filtered = filter_markers(panel, min_frequency, min_call_rate, autosomes=autosomes, like=like)
        family = kinship(filtered, cutoff, like=like)
        unrelated = to_host(family.unrelated)
        if unrelated.sum() < _FEWEST_PEOPLE:
            raise ValueError(
                f"Only {unrelated.sum()} of {len(unrelated)} people are unrelated at cutoff={cutoff:.3g}; "
                "raise it."
            )
        clumped = clump(filtered.select(unrelated), window, max_r2, like=like)
        fit, regions = _fit_without_regions(clumped, n_components, like, progress)
        scores = _scores_of_everybody(fit, panel, family, like)
    counts = [source.shape[1] for source in (panel, filtered, clumped, fit.components)]
    places = "".join(f", {name}:{first}-{last}" for name, first, last in regions[:3]) + ", ..." * (
        len(regions) > 3
    )
    steps = {
        "Panel": f"{len(unrelated):,} people, {counts[0]:,} markers",
        "Filters": f"{counts[0] - counts[1]:,} markers removed: rare, poorly called or not on an autosome",
        "Relatives": f"{np.sum(~unrelated):,} people set aside, and scored afterwards",
        "Clumping": f"{counts[1] - counts[2]:,} linked markers removed",
        "Regions": f"{counts[2] - counts[3]:,} markers removed{places.replace(',', ', at', 1)}",
        "Fit": f"{unrelated.sum():,} people, {counts[3]:,} markers; {to_host(fit.detected).sum()} of "
        f"{fit.n_components} components stand out of the noise",
    }
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    fields |= {
        "method": "ancestry",
        "scores": scores,
        "sample_names": panel.sample_names,
        "people": panel.people,
    }
    fields["weights"] = backend_of(scores).asarray(unrelated.astype(float), scores, scores.dtype)
    return AncestryResult(
        **fields, unrelated=family.unrelated, regions=tuple(regions), steps=tuple(steps.items())
    )

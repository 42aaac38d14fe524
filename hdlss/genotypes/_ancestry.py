"""All the steps from a raw panel to the axes of ancestry."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, backend_of, to_host

from .._decomposition.bias_adjusted import fit_bias_adjusted
from .._decomposition.counts import COMPONENTS, Count, by_tracy_widom, choose_count
from .._decomposition.results import BiasAdjustedResult
from .._docstrings import documented
from .._errors import Said, check_choice, check_integer, holding_warnings, warn
from .._linalg.vectors import diagonal
from .._matrix import CentredMatrix, Needs, opened, read
from .._matrix.reporting import remembered
from .._names.matching import ABSENT
from .._names.names import Names, listed
from .._options import FIT
from .._progress import progress_bar
from .._sources.genotypes.alleles import find_markers, overlap_of
from .._sources.genotypes.axes import Region, high_regions
from .._sources.genotypes.relatedness import RELATED, count_alleles
from .._sources.genotypes.resident import kept_on_device
from .._sources.genotypes.source import Genotypes
from .._types import Gaps
from ..warnings import (
    DominantSampleWarning,
    FailedSampleWarning,
    MarkerWarning,
    NoSignalWarning,
    RegionWarning,
    RelativesWarning,
)
from ._assignment import noise_energies
from ._clumping import LINKAGE, clump
from ._filters import FILTERS, Screened, autosomes_of, passing, screen_markers
from ._halves import Halves, confirmation, halves_of, leading_count, leading_vectors
from ._kinship import CUTOFF, Kinship, screened_kinship
from ._opening import PANEL, checked, opened_panel
from ._result import AncestryResult

_MOST_REFITS = 5
_FEWEST_PEOPLE = 4
_NEEDS = Needs(FIT, variances=True, spectrum=True)


class _Steps:
    """What each step has removed, for the result's summary and for any error."""

    def __init__(self, panel: Genotypes, n_components: Count) -> None:
        self.words = {"Panel": f"{panel.shape[0]:,} people, {panel.shape[1]:,} markers"}
        self._n_markers = panel.shape[1]
        # Each half of the markers must be able to show the components.
        self._fewest = 2 * (n_components if isinstance(n_components, int) else 1)

    def note(self, step: str, left: Genotypes, cause: str, advice: str) -> None:
        """Record a step that has removed markers, and refuse if it has left too few."""
        n_left = left.shape[1]
        self.words[step] = f"{self._n_markers - n_left:,} markers removed" + (
            f": {cause}" if n_left < self._n_markers else ""
        )
        self._n_markers = n_left
        if n_left < self._fewest:
            raise ValueError(
                f"The step {step!r} leaves {n_left:,} markers, and the components need {self._fewest} "
                f"({self.words[step]}). {advice}, or ask for fewer components."
            )


def _warn_of_losses(panel: Genotypes, screened: Screened) -> None:
    failed = np.flatnonzero(screened.gaps == panel.shape[1]).tolist()
    if failed:
        warn(
            FailedSampleWarning,
            f"There are no calls for {Names(panel.sample_names).describe(failed)}, whose scores are NaN. "
            "hdlss.genotypes.filter_people removes such people.",
        )
    usable = screened.placed & screened.common
    if np.sum(usable & ~screened.called) > usable.sum() / 2:
        warn(
            MarkerWarning,
            f"min_call_rate removes {np.sum(usable & ~screened.called):,} of {usable.sum():,} markers. With "
            "RAD-seq or low coverage, pass min_call_rate=0.5 and missing='pairwise'.",
        )


def _shared_with(panel: Genotypes, study: Genotypes, like: Array | None) -> Genotypes:
    """Return the panel's markers that a study has called, with alleles that can be matched."""
    columns = find_markers(panel.feature_names, panel.alleles, study.feature_names, study.alleles)
    with opened_panel(study, like, progress=True) as storage:
        columns = np.where(count_alleles(storage).calls[columns] > 0, columns, ABSENT)
    return panel._at(columns=np.flatnonzero(overlap_of(panel.alleles, study.alleles, columns).usable))


class _Fit(NamedTuple):
    result: BiasAdjustedResult
    regions: list[Region]
    confirmation: np.ndarray
    own_noise: np.ndarray


def _without_regions(halves: Halves, count: int) -> tuple[Halves, list[Region]]:
    """Remove the regions on which a leading component sits, until none does."""
    regions: list[Region] = []
    for _ in range(_MOST_REFITS):
        data = halves.data
        directions = data.combine_samples(leading_vectors(data.gram(), count))
        marked, found, _ = high_regions(directions, remembered(data)["places"])
        if not found or np.sum(~marked) < 2 * count:
            break
        halves = halves.without(marked)
        regions += found
    return halves, regions


def _finished(data: CentredMatrix, count: int, regions: list[Region], confirmations: np.ndarray) -> _Fit:
    result = fit_bias_adjusted(data, count, "jackknife", None)
    lengths = to_host(diagonal(data.gram()) * data.unit**2).astype(float)
    own_noise = noise_energies(lengths, to_host(result.scores).astype(float))
    return _Fit(result, regions, confirmations[:count], own_noise)


def _fit(panel: Genotypes, n_components: Count, missing: Gaps, like: Array | None) -> _Fit:
    """Search with the gaps filled in, which lets the Gram matrix be updated, and then fit as asked."""
    options: dict[str, Any] = {
        "standardize": "binomial",
        "missing": "mean",
        "like": like,
        "assume": "harmless_gaps",
    }
    with opened(panel, options, _NEEDS) as matrix:
        data = read(matrix, gram=False)
        halves = halves_of(data, panel.places)
        count = choose_count(data, n_components, data.degrees - 1, lambda: by_tracy_widom(data).counts)
        halves, regions = _without_regions(halves, count)
        data = halves.data
        confirmations = confirmation(halves, count)
        if n_components == "auto":
            count = max(1, leading_count(confirmations))
        if not data.has_gaps or (missing == "mean" and not data.is_biased_by_filling):
            return _finished(data, count, regions, confirmations)
    with opened(
        panel.select(markers=data.features.shown), {**options, "missing": "pairwise"}, _NEEDS
    ) as matrix:
        return _finished(read(matrix, gram=True), count, regions, confirmations)


def _pass_on(said: Said) -> None:
    """Give the fit's warnings, without advice to call the function that is running."""
    for category, message in said:
        if category in (RegionWarning, RelativesWarning):
            cause = message.rpartition(". hdlss.")[0]
            warn(category, f"{cause}, even after all the steps. Use fewer components.")
        elif category is DominantSampleWarning:
            cause = message.rpartition(" See hdlss.")[0]
            warn(category, f"{cause} Use fewer components, or leave those people out with panel.select.")
        # A study of association asks for more components than there are populations.
        elif category is not NoSignalWarning:
            warn(category, message)


def _scores_of_everybody(
    fit: BiasAdjustedResult, panel: Genotypes, family: Kinship, is_fitted: np.ndarray, like: Array | None
) -> Array:
    """A relative of fitted people has shrunken less than a stranger, in proportion to the kinship."""
    scores = np.full((len(is_fitted), fit.n_components), np.nan)
    scores[is_fitted] = to_host(fit.scores)
    is_relative = ~to_host(family.unrelated)
    if is_relative.any():
        shrinkage = to_host(fit.shrinkage)
        backend = backend_of(family.matrix)
        with backend.on_device(family.matrix):
            of_relatives = backend.take_columns(family.matrix, np.flatnonzero(is_relative))
        kin = to_host(of_relatives).T[:, is_fitted]
        closeness = np.minimum(1, 2 * np.sum(kin, axis=1, keepdims=True, where=kin > family.cutoff))
        plain = to_host(fit.transform(panel.select(is_relative), adjust=False, like=like))
        scores[is_relative] = plain / (shrinkage + (1 - shrinkage) * closeness)
    return backend_of(fit.scores).asarray(scores, fit.scores, fit.scores.dtype)


def _result(
    panel: Genotypes, fit: _Fit, scores: Array, is_fitted: np.ndarray, steps: _Steps
) -> AncestryResult:
    n_markers = fit.result.components.shape[1]
    count = fit.result.n_components
    n_detected = min(leading_count(fit.confirmation), int(to_host(fit.result.detected).sum()))
    if n_detected == 0:
        warn(
            NoSignalWarning,
            f"No component stands out of the noise on these {n_markers:,} markers, so the scores may show "
            "nothing but that noise. The people may be one population, or the markers too few.",
        )
    steps.words["Fit"] = (
        f"{is_fitted.sum():,} people, {n_markers:,} markers; {n_detected} of {count} components stand out of "
        "the noise"
    )

    backend = backend_of(scores)
    fields = {field.name: getattr(fit.result, field.name) for field in dataclasses.fields(fit.result)}
    own_noise = np.full(len(is_fitted), fit.own_noise.mean())
    own_noise[is_fitted] = fit.own_noise
    fields |= {
        "own_noise": backend.asarray(own_noise, scores, scores.dtype),
        "method": "ancestry",
        "scores": scores,
        "sample_names": panel.sample_names,
        "people": panel.people,
        "weights": backend.asarray(is_fitted.astype(float), scores, scores.dtype),
        "detected": backend.asarray(np.arange(count) < n_detected, scores),
        "confirmation": backend.asarray(fit.confirmation, scores, scores.dtype),
        "unrelated": backend.asarray(is_fitted, scores),
    }
    return AncestryResult(**fields, regions=tuple(fit.regions), steps=tuple(steps.words.items()))


@documented(PANEL, COMPONENTS, FILTERS, CUTOFF, LINKAGE)
def ancestry(
    panel: Genotypes,
    n_components: Count = 10,
    *,
    study: Genotypes | None = None,
    missing: Gaps = "mean",
    min_frequency: float = 0.01,
    min_call_rate: float = 0.95,
    autosomes: int | None = None,
    cutoff: float = RELATED,
    window: float = 500_000,
    max_r2: float = 0.2,
    like: Array | None = None,
    progress: bool = True,
) -> AncestryResult:
    """Filter, set relatives aside, clump, fit, remove linked regions, refit, and score everybody.

    The fit is `bias_adjusted_pca`, so its `transform` puts a new study on the panel's scale. A component
    stands out if each half of the genome confirms what the other finds.

    Args:
        n_components: How many to fit, or `"auto"` for those that stand out.
        study: Genotypes that will be scored later. The fit then uses only markers that they have too.
        missing: `"mean"` fills gaps in if they are few and even, and else turns to `"pairwise"`. That suits
            any share, and a marker then counts in proportion to its calls.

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
        n_components = check_integer("n_components", n_components, 1)
    check_choice("missing", missing, Gaps)
    steps = _Steps(checked(panel), n_components)
    autosomes = autosomes_of(panel, autosomes)
    with progress_bar(progress):
        panel = kept_on_device(panel, like)  # All the steps then read one copy.
        screened = screen_markers(panel, min_frequency, min_call_rate, autosomes, like, progress)
        markers = passing(panel, screened, autosomes)
        steps.note(
            "Filters", markers, screened.describe(), "Lower min_call_rate or min_frequency, check autosomes"
        )
        _warn_of_losses(panel, screened)

        heterozygotes = screened.expected_heterozygotes[screened.kept].sum()
        family = screened_kinship(markers, cutoff, heterozygotes, like, progress)
        is_fitted = to_host(family.unrelated) & (screened.gaps < panel.shape[1])
        if is_fitted.sum() < _FEWEST_PEOPLE:
            raise ValueError(
                f"Only {is_fitted.sum()} of {len(is_fitted)} people are unrelated at cutoff={cutoff:.3g}; "
                "raise it."
            )
        steps.words["Relatives"] = (
            f"{np.sum(~to_host(family.unrelated)):,} people set aside, and scored afterwards"
        )

        markers = markers.select(is_fitted)
        if study is not None:
            markers = _shared_with(markers, checked(study), like)
            steps.note("Study", markers, "it lacks them", "Check that both name their markers alike")
        if any(markers.places.positions):
            markers = clump(markers, window, max_r2, like=like)
            steps.note("Clumping", markers, "linked or constant", "Raise max_r2")
        else:
            steps.words["Clumping"] = "left out, since the markers have no positions"

        with holding_warnings() as said:
            fit = _fit(markers, n_components, missing, like)
        _pass_on(said)
        places = listed([f"{name}:{first}-{last}" for name, first, last in fit.regions], 3).replace("'", "")
        n_removed = markers.shape[1] - fit.result.components.shape[1]
        steps.words["Regions"] = f"{n_removed:,} markers removed" + (f", at {places}" if places else "")
        scores = _scores_of_everybody(fit.result, panel, family, is_fitted, like)
    return _result(panel, fit, scores, is_fitted, steps)

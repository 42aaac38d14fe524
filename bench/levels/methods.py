"""For each function that gives a p-value, a q-value or an interval: its options, and one trial of it."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hdlss

from . import spikes
from .designs import Design, group_sizes, log_uniform, one_of, with_gaps
from .rates import LEVEL, Rates, rates_of
from .studies import Study, as_panel, as_stored, noise_rows, simulate, spreads_of

N_RESAMPLES = 199
N_NEW_SAMPLES = 30
N_SETS = 6
_UNDRIFTED = 19  # Populations have drifted by F = 1 / (1 + this).

Rng = np.random.Generator


class Method(NamedTuple):
    vary: Callable[[Design, Rng], Design]  # draws the options, and all else that this method can meet
    trial: Callable[[Design, Rng], Rates]
    results: tuple[str, ...]  # the public classes whose numbers it checks
    frequency: float = 1.0  # how often it is drawn, beside the others
    has_power: bool = True  # whether `Design.responding` plants something for it to find


def _with_subjects(design: Design, rng: Rng) -> Design:
    """The samples fall into at least six subjects, of equal or of unequal size."""
    sizes = group_sizes(rng, max(6, round(design.n_samples / 2.5)))
    repeats = one_of(rng, np.full(sum(sizes), rng.integers(2, 4)), rng.integers(1, 5, sum(sizes)))
    return replace(design, sizes=sizes, repeats=tuple(repeats.tolist()))


# Tests of an effect


def _vary_effect(design: Design, rng: Rng, subjects: bool, **options: Any) -> Design:
    design = _with_subjects(design, rng) if subjects else design
    covariates = one_of(rng, None, None, None, "quantity", "batches", "several", "blocks")
    if covariates == "blocks" and (subjects or len(set(design.sizes)) > 1):
        covariates = "batches"
    counts = design.n_features >= 100 and not design.gaps and rng.random() < 0.2
    design = replace(
        design,
        covariates=covariates,
        weights=one_of(rng, "auto", "auto", "auto", None, "given"),
        contrast=len(design.sizes) > 2 and rng.random() < 0.3,
        counts=counts,
        depth=one_of(rng, 1.0, 0.3, 0.1) if counts else 1.0,
        own_clusters=design.noise == "clusters" and rng.random() < 0.7,
    )
    return with_gaps(design, rng, **options)


def _as_published(design: Design) -> Design:
    """Return the design with noise that meets what a classical test assumes: it is normal, and alike."""
    is_normal = design.noise in ("white", "uneven features", "shared factors")
    return replace(design, noise=design.noise if is_normal else "white", own_clusters=False, counts=False)


def _call(design: Design, study: Study, rng: Rng, *arguments: Any) -> Any:
    options = {"n_resamples": N_RESAMPLES, **design.options}
    options["weights"] = study.precisions if design.weights == "given" else design.weights
    if design.contrast:
        options["contrast"] = {1: 1, 0: -1}
    return getattr(hdlss, design.method)(
        as_stored(design, study.values, rng),
        study.groups,
        *arguments,
        covariates=study.covariates,
        subjects=study.subjects,
        rng=rng,
        **options,
    )


def _vary_flips(design: Design, rng: Rng, subjects: bool) -> Design:
    """`"lfd"` assumes that the groups share their large components, as Wang and Xu do."""
    kind = one_of(rng, "auto", "auto", "auto", "lfd", "sum_of_squares")
    design = _vary_effect(design, rng, subjects, kind=kind)
    return replace(design, own_clusters=design.own_clusters and kind != "lfd")


def _vary_manova(design: Design, rng: Rng) -> Design:
    return _vary_flips(design, rng, subjects=rng.random() < 0.25)


def _manova(design: Design, rng: Rng) -> Rates:
    study = simulate(design, rng)
    return rates_of(study.responds.any(), _call(design, study, rng).pvalue)


def _vary_pairs(design: Design, rng: Rng) -> Design:
    return replace(_vary_manova(design, rng), contrast=False)


def _pairs(design: Design, rng: Rng) -> Rates:
    study = simulate(design, rng)
    result = _call(design, study, rng)
    responds = np.array([1 in pair for pair in result.pairs]) & study.responds.any()
    return rates_of(responds, result.pvalue, family_wise=result.adjusted_pvalue)


def _vary_features(design: Design, rng: Rng) -> Design:
    variant = one_of(rng, "plain", "plain", "moderated", "moderated", "subjects", "hidden factors")
    options: dict[str, Any] = {"moderate": one_of(rng, True, True, "flat")} if variant == "moderated" else {}
    if variant == "hidden factors":  # It refuses gaps, and few features.
        design = replace(design, gaps=0.0, n_features=log_uniform(rng, design.n_samples + 20, 2000))
        options["hidden_factors"] = True
    design = replace(design, responding=one_of(rng, 0.0, 0.0, 0.05, 0.15))
    design = _vary_effect(design, rng, variant == "subjects", **options)
    # With equal or given weights, the plain test is the F test and the moderated one is limma's.
    is_classical = design.weights != "auto" and variant in ("plain", "moderated")
    return _as_published(design) if is_classical else design


def _features(design: Design, rng: Rng) -> Rates:
    study = simulate(design, rng)
    result = _call(design, study, rng)
    columns = np.arange(design.n_features)
    if design.counts:  # features with few reads have been dropped, and the others are named by their columns
        columns = np.array(result.feature_names or columns, int)
    responds = study.responds[columns]
    rates = rates_of(responds, result.pvalue, result.qvalue, result.adjusted_pvalue)
    if len(result.effect_names) > 1 and not responds.all():
        of_each = result.feature_table().filter(like="pvalue[").to_numpy()
        rates["each effect"] = float(np.mean(of_each[~responds] <= LEVEL))
    return rates


def _vary_sets(design: Design, rng: Rng) -> Design:
    design = replace(design, responding=one_of(rng, 0.0, 0.0, 0.05, 0.15))
    if rng.random() < 0.35:
        return _as_published(_vary_effect(design, rng, False, kind="rotation"))
    return _vary_flips(design, rng, subjects=rng.random() < 0.2)


def _sets(design: Design, rng: Rng) -> Rates:
    """Sets of 1 to 100 features, of which one holds responding features if there are any."""
    study = simulate(design, rng)
    moved, others = np.flatnonzero(study.responds), np.flatnonzero(~study.responds)
    sizes = [log_uniform(rng, 1, min(100, len(others))) for _ in range(N_SETS)]
    sets = [rng.choice(others, size, replace=False) for size in sizes] + [moved[:30]] * (len(moved) > 0)
    result = _call(design, study, rng, {index: members.tolist() for index, members in enumerate(sets)})
    return rates_of(np.arange(len(sets)) == N_SETS, result.pvalue, result.qvalue)


# The papers' tests of means

_HAVE_A_LIMIT = (
    "lfd_test",
    "schott_test",
    "bai_saranadasa_test",
    "chen_qin_test",
    "cai_xia_test",
    "cai_liu_xia_test",
)
_TAKE_MANY_GROUPS = ("lfd_test", "schott_test", "cai_xia_test")


def _vary_mean_test(design: Design, rng: Rng) -> Design:
    """Their null hypothesis is one distribution for all the groups. Their limits need large studies."""
    design = replace(design, noise="unequal samples" if design.noise == "unequal groups" else design.noise)
    if design.method not in _TAKE_MANY_GROUPS:
        design = replace(design, sizes=group_sizes(rng, design.n_samples, most_groups=2))
    if design.method == "lfd_test":  # it refuses fewer features than samples
        design = replace(design, n_features=log_uniform(rng, design.n_samples, 2000))
    if design.method in _HAVE_A_LIMIT and rng.random() < 0.3:
        sizes = (log_uniform(rng, 100, 150),) * min(3, len(design.sizes))
        n_features = log_uniform(rng, 1000, 2000)
        return Design(design.seed, sizes, n_features, method=design.method, options={"method": "asymptotic"})
    return with_gaps(replace(design, covariates=one_of(rng, None, None, "batches")), rng)


def _mean_test(design: Design, rng: Rng) -> Rates:
    study = simulate(design, rng)
    strata = study.covariates and study.covariates["batch"]
    X = as_stored(design, study.values, rng)
    options = {"n_resamples": N_RESAMPLES, **design.options}
    result = getattr(hdlss, design.method)(X, study.groups, strata=strata, rng=rng, **options)
    return rates_of(study.responds.any(), result.pvalue)


# New samples, and two sets of features


def _vary_covariance(design: Design, rng: Rng) -> Design:
    """With fewer than 19 training samples no p-value can reach 5 %."""
    design = replace(design, sizes=group_sizes(rng, log_uniform(rng, 20, 60)))
    if rng.random() < 0.2:
        design = replace(design, sizes=(log_uniform(rng, 10, 30),))
        design = replace(design, repeats=(one_of(rng, 2, 3),) * design.sizes[0])
    return with_gaps(design, rng, standardize=rng.random() < 0.4, missing="mean")


def _covariance(design: Design, rng: Rng) -> Rates:
    """The new samples are drawn as the training ones are. Each is of a subject of its own."""
    n_units = sum(design.sizes) + N_NEW_SAMPLES
    rows = noise_rows(design, rng, n_units)
    groups = rng.integers(len(design.sizes), size=n_units)
    rows = rows * spreads_of(design, rng, groups)[:, None]
    new, training = rows[:N_NEW_SAMPLES], rows[N_NEW_SAMPLES:]
    if design.repeats:
        training = np.repeat(training, design.repeats, axis=0)
        new, training = (part + rng.normal(0, 0.7, part.shape) for part in (new, training))
    new[:, : round(design.responding * design.n_features)] += design.shift
    subjects = None
    if design.repeats and design.seed % 2:  # The others leave their replicates undeclared.
        subjects = np.repeat(np.arange(len(design.repeats)), design.repeats)
    model = hdlss.covariance(as_stored(design, training, rng), subjects=subjects, **design.options)
    return rates_of(np.full(N_NEW_SAMPLES, design.responding > 0), model.pvalue(as_stored(design, new, rng)))


def _similarity(design: Design, rng: Rng) -> Rates:
    """A sample that is noisy in one set of features is noisy in the other too."""
    groups = np.repeat(np.arange(len(design.sizes)), design.sizes)
    spreads = spreads_of(design, rng, groups)[:, None]
    X, Y = (noise_rows(design, rng, len(groups)) * spreads for _ in range(2))
    shared = design.shift * rng.standard_normal((len(groups), 1))
    for values in (X, Y):
        values[:, : round(design.responding * design.n_features)] += shared
    X, Y = (as_stored(design, values, rng) for values in (X, Y))
    result = hdlss.similarity(X, Y, n_resamples=N_RESAMPLES, rng=rng, **design.options)
    return rates_of(np.array(design.responding > 0), result.pvalue)


# Distributions and populations


def _vary_distributions(design: Design, rng: Rng) -> Design:
    """Groups of unequal noise do differ, so that is no null hypothesis here."""
    noise = "unequal samples" if design.noise == "unequal groups" else design.noise
    design = replace(design, noise=noise, covariates=one_of(rng, None, None, "batches"))
    return with_gaps(design, rng, missing="mean")


def _assignment(design: Design, rng: Rng) -> Rates:
    """The groups are populations of twice their size, and the new people are of those too."""
    sizes = 2 * np.array(design.sizes)
    n_markers = 500 + 2 * design.n_features
    common = rng.uniform(0.1, 0.9, n_markers)
    frequencies = rng.beta(common * _UNDRIFTED, (1 - common) * _UNDRIFTED, (len(sizes), n_markers))
    populations = np.repeat(np.arange(len(sizes)), sizes)
    origins = rng.integers(len(sizes), size=N_NEW_SAMPLES)
    new = rng.binomial(2, frequencies[origins])
    new[rng.random(new.shape) < 5 * design.gaps] = -1
    with tempfile.TemporaryDirectory() as folder:
        panel = as_panel(Path(folder, "panel"), rng.binomial(2, frequencies[populations]))
        fit = hdlss.genotypes.ancestry(panel, len(sizes) - 1, cutoff=0.25)
        table = fit.assign(as_panel(Path(folder, "study"), new), populations)
    return rates_of(np.zeros(N_NEW_SAMPLES, bool), table["pvalue"].to_numpy())


_MEAN_TEST = Method(_vary_mean_test, _mean_test, ("MeanTestResult",), frequency=0.25)
_INTERVAL = Method(spikes.vary_interval, spikes.interval, ("IntervalResult",), has_power=False)
METHODS = {
    "feature_tests": Method(_vary_features, _features, ("FeatureTestsResult",), frequency=6),
    "manova": Method(_vary_manova, _manova, ("ManovaResult",), frequency=3),
    "pairwise_manova": Method(_vary_pairs, _pairs, ("PairwiseResult",)),
    "set_tests": Method(_vary_sets, _sets, ("SetTestsResult",), frequency=2),
    "covariance": Method(_vary_covariance, _covariance, ("CovarianceModel",)),
    "similarity": Method(with_gaps, _similarity, ("SimilarityResult",)),
    "distribution_test": Method(_vary_distributions, _mean_test, ("DistributionTestResult",), frequency=0.5),
    "assign": Method(lambda design, _: design, _assignment, ("AncestryResult",), 0.25, has_power=False),
    "loading_tests": Method(spikes.vary_loadings, spikes.loadings, ("LoadingTestsResult",)),
    "count_spikes": Method(spikes.vary_count, spikes.count, (), has_power=False),
    "eigenvalue_interval": _INTERVAL,
    "contribution_ratio_interval": _INTERVAL,
    "lfd_test": _MEAN_TEST._replace(results=("LFDResult",)),
    "schott_test": _MEAN_TEST,
    "bai_saranadasa_test": _MEAN_TEST,
    "chen_qin_test": _MEAN_TEST,
    "srivastava_test": _MEAN_TEST,
    "cai_xia_test": _MEAN_TEST,
    "cai_liu_xia_test": _MEAN_TEST,
    "feng_test": _MEAN_TEST,
}

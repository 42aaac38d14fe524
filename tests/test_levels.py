"""A seeded part of the sweep of levels in `bench/levels`, and the warnings that keep its promise."""

import dataclasses
import inspect
import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import hdlss
from bench.levels import judge
from bench.levels.designs import Design
from bench.levels.methods import METHODS
from hdlss import warnings as said
from hdlss.estimators import DiscriminantClassifier
from support import assert_close

SEEDS = range(400)
# These are among the designs that the manual's limits name.
KNOWN_FAULTS = {144, 156, 187}


def test_every_result_with_a_pvalue_or_an_interval_is_in_the_sweep():
    def promises(kind):
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        return any(re.search("[pq]value|^low$|^assign$", name) for name in [*fields, *dir(kind)])

    public = {name: getattr(module, name) for module in (hdlss, hdlss.genotypes) for name in module.__all__}
    results = {name for name, value in public.items() if inspect.isclass(value) and promises(value)}
    assert "ManovaResult" in results
    assert results <= {name for method in METHODS.values() for name in method.results}
    for name, function in public.items():
        returned = inspect.isfunction(function) and inspect.signature(function).return_annotation
        is_swept = name in METHODS or name == "ancestry"  # Its p-values are those of `assign`.
        assert is_swept or not (inspect.isclass(returned) and promises(returned)), name


def test_the_seeds_draw_every_method():
    assert {judge.draw_design(seed).method for seed in SEEDS} == set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_design_keeps_its_level(seed):
    verdict = judge.judge(judge.draw_design(seed))
    assert verdict.worst <= 0.25 if seed in KNOWN_FAULTS else not verdict.is_faulty, verdict


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_ordinary_designs_seldom_warn_and_large_effects_are_found(method):
    assert max(judge.needless_doubts(method, 100)) <= 0.02
    assert not METHODS[method].has_power or judge.power(method, 20) >= 0.7


def test_the_sweep_can_fail(monkeypatch):
    honest = hdlss.manova

    def too_bold(*arguments, **options):
        result = honest(*arguments, **options)
        return replace(result, pvalue=result.pvalue / 4)

    design = Design(0, (6, 6), 20, method="manova")
    assert not judge.judge(design).is_faulty
    monkeypatch.setattr(hdlss, "manova", too_bold)
    assert judge.judge(design).is_faulty


FEATURES = {"method": "feature_tests", "options": {"n_resamples": 0}}
HIDDEN = {"method": "feature_tests", "options": {"hidden_factors": True}}
SQUARES = {"method": "manova", "options": {"kind": "sum_of_squares"}}
GAPS = {"method": "feature_tests", "options": {"missing": "mean", "moderate": True}}
ONCE_FAULTY = {
    "hidden factors, heavy tails": Design(0, (39, 5), 825, "heavy tails", weights="given", **HIDDEN),
    "one feature": Design(0, (6, 6, 6), 1, **FEATURES),
    "five features": Design(0, (6, 6, 6), 5, **FEATURES),
    "three groups of subjects": Design(0, (3, 3, 3), 1000, "uneven features", repeats=(2,) * 9, **FEATURES),
    "hidden factors": Design(0, (20, 20), 300, responding=0.15, **HIDDEN),
    "gaps beside batches": Design(0, (3, 3), 400, covariates="batches", gaps=0.05, **GAPS),
    "two subjects": Design(0, (2,) * 5, 500, repeats=(1, 4, 2, 3, 1, 3, 4, 2, 1, 4), **SQUARES),
    "two against ten": Design(0, (2, 10), 2000, "unequal samples", "manova"),
    "equal weights": Design(3, (4, 4, 4), 600, "unequal groups", "manova", repeats=(2,) * 12, weights=None),
    "standardised": Design(0, (24,), 1500, "uneven features", "covariance", {"standardize": True}),
    "noisy in both": Design(0, (30,), 400, "unequal samples", "similarity"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ONCE_FAULTY)
def test_a_design_that_was_faulty_holds(name):
    verdict = judge.measure(ONCE_FAULTY[name], range(300))
    assert verdict.worst <= 0.1, verdict
    assert verdict.refused + verdict.nan <= 0.05, verdict


def test_manova_sees_a_shift_in_its_only_feature():
    groups = np.arange(20) % 2
    assert (
        hdlss.manova((np.random.default_rng(0).normal(size=20) + 5 * groups)[:, None], groups).pvalue < 0.001
    )


def noise(n_samples, n_features, seed=0):
    return np.random.default_rng(seed).normal(size=(n_samples, n_features))


def groups_of(*sizes):
    return np.repeat(list("abcdefghijklmnopq"[: len(sizes)]), sizes)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return f"Refused: {error}"
    return "\n".join(f"{one.category.__name__}: {one.message}" for one in caught)


SETS = {index: range(10 * index, 10 * index + 10) for index in range(30)}
NOISY_FIVE = noise(25, 300) * np.where(np.arange(25) < 5, 1.5, 1)[:, None]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: hdlss.manova(noise(12, 99), groups_of(2, 10)), "LowPower.*'a' has only 2 samples"),
        (
            lambda: hdlss.manova(noise(24, 99), groups_of(12, 8, 4), subjects=np.arange(24) // 2),
            "LowPower.*'c' has only 2 subjects",
        ),
        (lambda: hdlss.manova(noise(13, 1), groups_of(3, 10)), "Inestimable.*NaN.*3 samples"),
        (
            lambda: hdlss.manova(noise(8, 99), groups_of(4, 4), covariates=noise(8, 3, 1)),
            "Inestimable.*NaN.*only 4 degrees",
        ),
        (
            lambda: hdlss.feature_tests(NOISY_FIVE, groups_of(5, 20), weights=None),
            "UnequalNoise.*weights='auto'",
        ),
        (
            lambda: hdlss.set_tests(NOISY_FIVE, groups_of(5, 20), SETS, kind="rotation"),
            "UnequalNoise.*'auto'",
        ),
        (lambda: hdlss.set_tests(noise(6, 300), groups_of(3, 3), SETS), "FewPerm.*30 tests.*kind='rotation'"),
        (
            lambda: hdlss.set_tests(noise(20, 300), groups_of(10, 10), SETS, n_resamples=99, rng=0),
            "n_resamples=599",
        ),
        (lambda: hdlss.pairwise_manova(noise(9, 99), groups_of(3, 3, 3)), r"FewPerm.*3 tests.*contrast="),
        (lambda: hdlss.manova(noise(12, 99), groups_of(6, 6), n_resamples=18), "FewPerm.*n_resamples=19"),
        (lambda: hdlss.similarity(noise(12, 9), noise(12, 9, 1), n_resamples=9), "FewPerm.*n_resamples=19"),
        (lambda: hdlss.lfd_test(noise(12, 99), groups_of(6, 6), n_resamples=9), "FewPerm.*n_resamples=19"),
        (
            lambda: hdlss.feature_tests(noise(8, 999), list("ab") * 4, covariates=groups_of(2, 2, 2, 2)),
            "FewPerm.*adjusted_pvalue cannot.*not limit pvalue",
        ),
    ],
)
def test_a_doubtful_design_is_told_so(call, expected):
    assert re.search(expected, messages(call))


def test_following_the_advice_ends_the_warning():
    hdlss.feature_tests(NOISY_FIVE, groups_of(5, 20))
    hdlss.set_tests(NOISY_FIVE, groups_of(5, 20), SETS, n_resamples=599)
    moved = noise(6, 300) + 4 * np.outer(np.arange(6) < 3, np.arange(300) < 10)
    assert hdlss.set_tests(moved, groups_of(3, 3), SETS, kind="rotation").qvalue[0] < 0.01
    with pytest.raises(ValueError, match="means of each subject"):
        hdlss.set_tests(moved, groups_of(3, 3), SETS, kind="rotation", subjects=np.arange(6))


@pytest.mark.parametrize("sizes", [(3, 3), (3, 3, 3, 3), (3, 10), (4, 20)])
def test_groups_of_three_with_many_features_draw_no_warning(sizes):
    data = noise(sum(sizes), 500)
    assert not messages(lambda: hdlss.manova(data, groups_of(*sizes)))
    assert not messages(lambda: hdlss.feature_tests(data, groups_of(*sizes), moderate=True))


def test_a_small_group_outside_the_contrast_draws_no_warning():
    assert not messages(lambda: hdlss.manova(noise(14, 99), groups_of(6, 6, 2), contrast={"a": 1, "b": -1}))


@pytest.mark.parametrize(
    "options", [{"moderate": True, "weights": None}, {"missing": "mean", "weights": None}]
)
def test_a_finding_that_rests_on_one_value_is_named(options):
    data, groups = noise(50, 300), groups_of(3, 47)
    if "missing" in options:
        data[10, 7] = np.nan
    moved = data + 6 * np.outer(groups == "a", np.arange(300) == 7)
    assert hdlss.feature_tests(moved, groups, n_resamples=0, **options).qvalue[7] < 0.05
    data[0, 7] = 30
    with pytest.warns(said.HeavyTailsWarning, match="column 7"):
        hdlss.feature_tests(data, groups, n_resamples=0, **options)


@pytest.mark.parametrize("copies", [2, 3, 5])
def test_replicates_among_training_samples_are_refused(library, copies):
    data = np.repeat(noise(12, 400), copies, axis=0) + noise(12 * copies, 400, 1)
    with pytest.raises(ValueError, match="subjects="):
        hdlss.covariance(library(data))
    with pytest.raises(ValueError, match="left-out errors"):
        DiscriminantClassifier(screen=False).fit(library(data), np.arange(12 * copies) // copies % 2)
    with pytest.warns(said.ReplicatesWarning, match="spikes"):
        hdlss.count_spikes(library(data))
    hdlss.covariance(library(data.reshape(12, copies, -1).mean(axis=1)))


@pytest.mark.parametrize("name", ["all_leukemia", "srbct", "lung", "bank_minilm"])
def test_real_samples_with_close_neighbours_are_not_taken_for_replicates(real_data, name):
    values = real_data(name)[0]
    assert not messages(lambda: hdlss.covariance(values[:: 1 + len(values) // 100, :2000]))


def test_a_standardised_covariance_ignores_every_feature_s_unit(library, tmp_path):
    data = noise(60, 300)
    data[:40, 0], data[40:, 0] = 0, 0.5
    units = np.exp(3 * noise(1, 300, 1))
    expected = hdlss.covariance(data[:40, 1:], standardize=True)
    hdlss.covariance(library(data[:40] * units), standardize=True).save(tmp_path / "model")
    model = hdlss.load(tmp_path / "model", like=library(data))
    assert_close(
        model.mahalanobis(library(data[40:] * units)), expected.mahalanobis(data[40:, 1:]), library.tolerance
    )
    assert_close(model.pvalue(library(data[40:] * units)), expected.pvalue(data[40:, 1:]), 0.03)
    density = expected.log_density(data[40:, 1:]) - np.log(units[0, 1:]).sum()
    assert_close(model.log_density(library(data[40:] * units)), density, library.tolerance)


def test_consecutive_replicates_are_noticed_among_few_features_and_sorted_classes_are_not():
    def share_warned(size, spread):
        studies = (
            spread * np.repeat(noise(30 // size, 10, seed), size, 0) + noise(30, 10, 99 + seed)
            for seed in range(40)
        )
        return np.mean(["sibling" in messages(partial(hdlss.covariance, study)) for study in studies])

    assert share_warned(3, 1.5) > 0.8
    assert max(share_warned(3, 0), share_warned(15, 1)) <= 0.05

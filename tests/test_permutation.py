"""The permutation engine, and the labels that it takes."""

import inspect
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hdlss
import literal_statistics
from hdlss._inference.assignments import random_assignments
from support import MEAN_TESTS, assert_close, assert_same, jnp, needs, spiked, torch

X = spiked(12, 40)
GROUPS = np.array([1, 0, 0, 1, 0, 1, 1, 1, 0, 0, 1, 0])
every_test = pytest.mark.parametrize("name", MEAN_TESTS)


@every_test
def test_enumeration_equals_scipys(name):
    def statistic(first, second):
        return getattr(literal_statistics, name)(X[np.r_[first, second]], np.arange(8) >= 4)

    expected = stats.permutation_test((np.arange(4), np.arange(4, 8)), statistic, alternative="greater")
    result = MEAN_TESTS[name](X[:8], np.arange(8) >= 4, n_resamples=70)
    assert result.method == "exact"
    assert_close(np.sort(result.null_distribution), np.sort(expected.null_distribution))
    assert result.pvalue == np.mean(expected.null_distribution >= expected.statistic - 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["lfd_test", "schott_test", "cai_xia_test"])
def test_renamed_groups_count_as_ties(name, dtype):
    groups = np.arange(9) // 3
    result = MEAN_TESTS[name](
        (X[:9] + 50 * np.eye(3, 40)[groups] ** 2 + 20 * groups[:, None]).astype(dtype), groups
    )
    assert result.pvalue == pytest.approx(6 / 1680)


def test_pairs_are_exchanged_within_themselves():
    pairs, groups = np.tile(np.arange(6), 2), np.arange(12) // 6
    expected = [
        literal_statistics.lfd_test(X, np.r_[flips, 1 - np.array(flips)])
        for flips in itertools.product((0, 1), repeat=6)
    ]
    assert_close(np.sort(hdlss.lfd_test(X, groups, strata=pairs).null_distribution), np.sort(expected))
    sampled = hdlss.lfd_test(X, groups, strata=[f"p{pair}" for pair in pairs], n_resamples=63, rng=0)
    assert np.isclose(sampled.null_distribution[:, None], expected).any(axis=1).all()


@pytest.mark.parametrize("strata", [np.zeros(6, int), np.array([1, 0, 1, 0, 0, 1])])
def test_random_assignments_are_uniform_and_ignore_the_batch_size(strata):
    codes = np.array([0, 0, 1, 1, 1, 2])
    small, large = (
        np.vstack(list(random_assignments(codes, strata, 6000, batch, np.random.default_rng(0))))
        for batch in (7, 9999)
    )
    np.testing.assert_array_equal(small, large)
    counts = np.unique(large, axis=0, return_counts=True)[1]
    assert len(counts) == (18 if strata.any() else 60)
    assert stats.chisquare(counts).pvalue > 0.001


def test_strata_keep_a_batch_effect_from_passing_as_a_difference():
    batches = np.arange(40) // 20
    groups = (np.arange(40) % 20 < 3) ^ (batches == 1)
    data = np.random.default_rng(0).standard_normal((40, 300)) + batches[:, None]
    assert (
        hdlss.schott_test(data, groups, rng=0).pvalue
        < 0.001
        < 0.05
        < hdlss.schott_test(data, groups, rng=0, strata=batches).pvalue
    )


def test_memory_grows_only_by_the_null_distribution():
    data, peaks = spiked(60, 100), []
    for count in (20_000, 120_000):
        tracemalloc.start()
        hdlss.lfd_test(data, np.arange(60) % 3, n_resamples=count, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 6 * 8 * 100_000


NAMES = np.array(["case", "control"])[GROUPS]


@pytest.mark.parametrize(
    "groups",
    [
        NAMES,
        NAMES.tolist(),
        GROUPS == 1,
        tuple(7.5 * GROUPS - 3),
        pd.Series(NAMES, index=np.arange(12)[::-1]),
        pd.Categorical(NAMES, categories=["unused", "control", "case"]),
        pd.array(GROUPS, dtype="Int64"),
        pl.Series(NAMES),
        pl.Series(NAMES, dtype=pl.Categorical),
        lambda: torch.tensor(GROUPS),
        lambda: list(torch.tensor(GROUPS)),
        lambda: jnp.asarray(GROUPS),
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_labels_of_any_type(groups):
    groups = groups() if callable(groups) else groups
    assert_same(
        hdlss.feng_test(X, groups, n_resamples=99, rng=1), hdlss.feng_test(X, GROUPS, n_resamples=99, rng=1)
    )


@every_test
def test_bad_labels(name):
    for groups, message in [
        (GROUPS[1:], "11 labels, but X has 12"),
        (GROUPS[:, None], "one-dimensional"),
        ([*NAMES[:11], None], "missing label at row 11"),
        (np.r_[np.nan, GROUPS[1:]], "missing label at row 0"),
        (pd.array([*GROUPS[:11], None], dtype="Int64"), "missing label"),
        (pl.Series([*NAMES[:11].tolist(), None]), "missing label"),
        (np.ma.masked_equal(GROUPS, 0), "missing label at row 1"),
        (["a"] * 12, "only one group"),
        (["a"] * 11 + ["b"], "'b' is too small"),
    ]:
        with pytest.raises(ValueError, match=message):
            MEAN_TESTS[name](X, groups)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        *(
            (name, {"groups": np.arange(12) % 3}, "two groups")
            for name in MEAN_TESTS
            if name not in ("lfd_test", "schott_test", "cai_xia_test")
        ),
        ("chen_qin_test", {"groups": np.arange(12) < 3}, "needs 4 samples"),
        ("feng_test", {"method": "asymptotic"}, "no asymptotic form"),
        ("lfd_test", {"strata": GROUPS}, "no labels can be exchanged"),
        ("lfd_test", {"strata": [0, 1]}, "strata has 2 rows"),
        ("lfd_test", {"n_resamples": 0}, "at least 1"),
        ("lfd_test", {"n_spikes": 1}, "asymptotic"),
        ("cai_xia_test", {"precision": np.eye(3)}, "40 x 40"),
    ],
)
def test_bad_requests(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        MEAN_TESTS[name](X, **{"groups": GROUPS} | arguments)


@pytest.mark.parametrize("name", ["manova", "feature_tests", "schott_test"])
@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_a_framework_s_generator_seeds_the_resamples(name, framework):
    module = needs(framework)

    def null(seed):
        rng = module.Generator().manual_seed(seed) if framework == "torch" else module.random.key(seed)
        return getattr(hdlss, name)(spiked(), np.arange(30) % 2, n_resamples=19, rng=rng).null_distribution

    assert np.array_equal(null(1), null(1))
    assert not np.array_equal(null(1), null(2))
    with pytest.raises(TypeError, match="rng must be"):
        getattr(hdlss, name)(spiked(), np.arange(30) % 2, rng="seed")


RESAMPLING = {
    **MEAN_TESTS,
    **{name: getattr(hdlss, name) for name in ("distribution_test", "manova", "pairwise_manova")},
    "feature_tests": hdlss.feature_tests,
    "set_tests": lambda X, groups, **options: hdlss.set_tests(X, groups, {"some": range(30)}, **options),
    "similarity": lambda X, groups, **options: hdlss.similarity(X, groups[:, None] + X[:, :2], **options),
}


def test_every_function_that_resamples_has_a_large_design():
    functions = {name: getattr(hdlss, name) for name in hdlss.__all__}
    taking = {name for name, value in functions.items() if inspect.isfunction(value)}
    assert {name for name in taking if "n_resamples" in inspect.signature(functions[name]).parameters} == set(
        RESAMPLING
    )


@pytest.mark.parametrize("name", RESAMPLING)
def test_more_relabellings_than_a_float_can_count(name):
    groups = np.arange(1030) % 2
    data = np.random.default_rng(0).standard_normal((1030, 1100)) + groups[:, None]
    result = RESAMPLING[name](data, groups, n_resamples=19, rng=0)
    assert_close(np.min(getattr(result, "adjusted_pvalue", result.pvalue)), 0.05)


def test_ten_groups_have_that_many_with_320_samples():
    groups = np.arange(320) % 10
    data = np.random.default_rng(0).standard_normal((320, 30)) + groups[:, None]
    assert hdlss.schott_test(data, groups, n_resamples=19, rng=0).pvalue == pytest.approx(0.05)

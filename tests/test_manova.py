"""`manova`, `pairwise_manova` and `feature_tests`, and the warnings of the tests that permute labels."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdlss
import literal_effects as literal
from hdlss.warnings import FewSamplesWarning, UnequalNoiseWarning
from literal_effects import projection
from support import MEAN_TESTS, assert_close, assert_same, spiked

RNG = np.random.default_rng(0)
GROUPS, AGE = np.arange(30) % 3, RNG.uniform(20, 70, 30)
X = spiked() * np.where(GROUPS == 0, 1.2, 1)[:, None]
Z, D = np.c_[np.ones(30), AGE], np.eye(3)[GROUPS][:, 1:]


def test_several_columns_together_and_what_the_result_says():
    dose = np.sin(np.arange(30))
    found = hdlss.manova(
        X, {"group": GROUPS, "dose": dose}, kind="lfd", covariates={"age": AGE}, n_resamples=19
    )
    assert_close(found.statistic, literal.manova(X, np.c_[D, dose], Z, "lfd")[0], 1e-6)
    assert_close(found.noise_levels, literal.noise_levels(X @ X.T, Z), 1e-6)
    before, after = (np.sum((X - projection(design) @ X) ** 2) for design in (Z, np.c_[Z, D, dose]))
    assert_close(found.r_squared, 1 - after / before)
    assert found.readings == {"group": "labels", "dose": "quantity", "age": "quantity"}


@pytest.mark.parametrize(
    ("effect", "lfd", "squares", "share"),
    [("subtype", 0, 0.007, 0.02847), ("sex", 0, 0.19, 0.01670), ("age", 0.20, 0.42, 0.01429)],
)
def test_the_leukaemia_table(effect, lfd, squares, share):
    data = hdlss.datasets.load_leukemia()
    sheet = pd.DataFrame(data.samples, data.sample_names).query(
        "lineage == 'B' and subtype in ['NEG', 'BCR/ABL']"
    )
    sheet = sheet[["subtype", "sex", "age"]].dropna()
    table = pd.DataFrame(data.X, data.sample_names).loc[sheet.index[::-1]]
    for kind, expected in [("lfd", lfd), ("sum_of_squares", squares)]:
        found = hdlss.manova(table, sheet[effect], covariates=sheet.drop(columns=effect), kind=kind, rng=0)
        assert found.pvalue == pytest.approx(expected, abs=5e-4 + 0.04 * expected**0.5)
        assert found.r_squared == pytest.approx(share, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*moderate=True")
@pytest.mark.parametrize(
    ("sizes", "spread", "paired"), [((5, 5), 3, False), ((8, 24), 1.3, False), ((8, 8), 1.3, True)]
)
def test_the_level_holds_with_unequal_noise(sizes, spread, paired):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], sizes)
    data = rng.standard_normal((400, len(groups), 300)) * np.where(groups, 1, spread)[:, None]
    options = {"covariates": np.tile(np.arange(8), 2) if paired else None, "n_resamples": 99, "rng": 0}
    assert 0.02 <= np.mean(hdlss.manova(data, groups, **options).pvalue <= 0.05) <= 0.08
    assert (
        np.mean(hdlss.feature_tests(data[:200], groups, **options).adjusted_pvalue.min(axis=-1) <= 0.05)
        <= 0.09
    )


def test_the_power_is_near_that_of_lfd_test_under_strong_nuisance():
    rng, groups = np.random.default_rng(0), np.arange(30) % 2
    data = rng.standard_normal((200, 30, 500)) + rng.standard_normal((200, 30, 2)) @ rng.standard_normal(
        (2, 500)
    )
    data += 0.22 * groups[:, None]
    ours, theirs, squares = (
        np.mean(test(data, groups, n_resamples=99, rng=0, **options).pvalue <= 0.05)
        for test, options in [
            (hdlss.manova, {}),
            (hdlss.lfd_test, {}),
            (hdlss.manova, {"kind": "sum_of_squares"}),
        ]
    )
    assert ours > 0.8 * theirs > 0.5 > 3 * squares


@pytest.mark.parametrize("test", [hdlss.manova, hdlss.feature_tests])
def test_neither_units_nor_the_covariates_effects_nor_dropped_samples_matter(test):
    options, ignore = (
        {"n_resamples": 99, "rng": 0},
        ("statistic", "null_distribution", "effect", "standard_error", "mean"),
    )
    expected = test(X, GROUPS, covariates=AGE, **options)
    assert_same(
        test(7 * X + 1000 * AGE[:, None] * X[0], GROUPS, covariates=AGE, **options), expected, 1e-6, ignore
    )
    dropped = test(
        np.vstack([X, np.nan * X[:1]]),
        [*GROUPS, None],
        covariates=np.r_[AGE, np.nan],
        weights=np.arange(31) < 30,
        **options,
    )
    assert_close(dropped.pvalue, test(X, GROUPS, covariates=AGE, weights=None, **options).pvalue)


def test_samples_of_leverage_one_are_left_out():
    batch, options = np.r_[np.arange(29) % 2, 2], {"n_resamples": 99, "rng": 0}
    expected = hdlss.manova(X[:29], GROUPS[:29], covariates=batch[:29], **options)
    found = hdlss.manova(X, GROUPS, covariates=batch, **options)
    assert_same(found, expected, ignore=["noise_levels"])
    assert found.noise_levels[29] == 0
    with pytest.warns(FewSamplesWarning, match="row 29"):
        found = hdlss.manova(X, np.r_[GROUPS[:29], 3], covariates=batch % 2, **options)
    assert_same(found, expected, ignore=["noise_levels"])


@pytest.mark.parametrize("test", [hdlss.manova, hdlss.feature_tests, hdlss.pairwise_manova])
@pytest.mark.parametrize(
    ("effect", "covariates", "message"),
    [
        (GROUPS, {"age": AGE, "site": np.arange(30) % 6}, "already contained in the covariates 'site',"),
        (np.zeros(30, int), None, "only one group"),
        (np.arange(30).astype(str), None, "0 residual degrees of freedom"),
        ([*GROUPS[:29], None], None, "missing value at row 29"),
        (GROUPS, np.r_[np.nan, AGE[1:]], "missing value at row 0"),
        (GROUPS[1:], None, "29 rows"),
    ],
)
def test_bad_designs(test, effect, covariates, message):
    with pytest.raises(ValueError, match=message):
        test(X, effect, covariates=covariates)


def test_pairs_of_groups_are_tested_alone_and_adjusted_by_holm():
    data, labels = X + 0.25 * (GROUPS == 2)[:, None], np.array(list("abc"))[GROUPS]
    found = hdlss.pairwise_manova(data, labels, covariates=AGE, n_resamples=999, rng=0)
    table = found.table()
    for pair in itertools.combinations("abc", 2):
        rows = np.isin(labels, pair)
        alone = hdlss.manova(data[rows], labels[rows], covariates=AGE[rows], n_resamples=999, rng=0)
        assert_close(
            table.loc[pair, ["statistic", "pvalue", "r_squared"]].to_numpy(),
            [alone.statistic, alone.pvalue, alone.r_squared],
        )
    assert_close(
        np.sort(found.adjusted_pvalue),
        np.minimum(np.maximum.accumulate(np.sort(found.pvalue) * [3, 2, 1]), 1),
    )
    assert "a against c" in str(found)


def test_with_equal_weights_f_is_that_of_scipy():
    found = hdlss.feature_tests(
        X, GROUPS, weights=None, n_resamples=19, feature_names=[f"g{i}" for i in range(200)]
    )
    expected, table = stats.f_oneway(*(X[group == GROUPS] for group in range(3))), found.feature_table()
    assert_close(found.statistic, expected.statistic)
    assert_close(found.pvalue, expected.pvalue)
    assert_close(found.qvalue, stats.false_discovery_control(expected.pvalue))
    assert_close(table.loc["g7", "effect[2 - 0]"], X[GROUPS == 2, 7].mean() - X[GROUPS == 0, 7].mean())


def weighted_f(values, root, null, full):
    fits = [np.linalg.lstsq(root[:, None] * design, root * values) for design in (null, full)]
    between, within = full.shape[1] - null.shape[1], len(values) - full.shape[1]
    return (fits[0][1][0] / fits[1][1][0] - 1) * within / between, fits[1][0][null.shape[1] :], within


@pytest.mark.parametrize("share", [0, 0.15])
def test_each_feature_gets_weighted_least_squares_on_the_samples_that_have_it(share):
    data = np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)
    found = hdlss.feature_tests(data, GROUPS, covariates=AGE, missing="mean", n_resamples=19)
    allowance = 1 / found.degrees_of_freedom[1] - 1 / (np.sum(~np.isnan(data[:, 1])) - 4)
    assert 0 < allowance < 0.01
    for column in range(0, 200, 13):
        seen = ~np.isnan(data[:, column])
        statistic, effect, within = weighted_f(
            data[seen, column], found.weights[seen] ** 0.5, Z[seen], np.c_[Z, D][seen]
        )
        degrees = 1 / (1 / within + allowance)
        assert_close(
            [found.statistic[column], found.pvalue[column]], [statistic, stats.f.sf(statistic, 2, degrees)]
        )
        assert_close(found.effect[:, column], effect)


@pytest.mark.filterwarnings("ignore:.*moderate=True")
def test_the_family_wise_p_is_that_of_literal_sign_flips():
    data, null, full = X[:8, 10:40], Z[:8, :1], np.c_[Z[:8, :1], np.arange(8) % 2]
    found, remove = (
        hdlss.feature_tests(data, np.arange(8) % 2, weights=None),
        np.eye(8) - projection(null),
    )
    restored = remove @ data / np.sqrt(np.diag(remove))[:, None]
    largest = np.array(
        [
            max(weighted_f(signs * values, np.ones(8), null, full)[0] for values in restored.T)
            for signs in itertools.product([1, -1], repeat=8)
        ]
    )
    assert_close(np.sort(found.null_distribution), np.sort(largest)[::2], 1e-7)
    assert_close(
        found.adjusted_pvalue, np.maximum(np.mean(largest[:, None] >= found.statistic, axis=0), 1 / 128)
    )


@pytest.mark.filterwarnings("ignore:.*moderate=True")
def test_pairs_are_flipped_as_wholes():
    differences = X[0:14:2, 20:50] - X[1:14:2, 20:50]
    found = hdlss.feature_tests(X[:14, 20:50], np.arange(14) % 2, covariates=np.arange(14) // 2, weights=None)
    flips = np.array(list(itertools.product([1, -1], repeat=7)))[:, :, None]
    largest = np.max(stats.ttest_1samp(flips * differences, 0, axis=1).statistic ** 2, axis=1)
    assert_close(np.sort(found.null_distribution), np.sort(largest)[::2], 1e-7)


def test_feature_tests_streams_in_bounded_memory():
    data = spiked(30, 6000).astype(np.float32)
    hdlss.feature_tests(data[:, :99], GROUPS, n_resamples=19)
    tracemalloc.start()
    try:
        hdlss.feature_tests(data, GROUPS, n_resamples=4999, rng=0)
        assert tracemalloc.get_traced_memory()[1] < 0.3 * 4 * 6000 * 4999
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", MEAN_TESTS)
def test_a_permutation_test_warns_of_unequal_noise_and_refuses_adjusted_data(name):
    data, groups = spiked(24, 3000), np.arange(24) % 2
    with pytest.warns(UnequalNoiseWarning, match=r"factor of 1\.1.*manova"):
        MEAN_TESTS[name](data * np.where(groups, 1.15, 1)[:, None], groups, n_resamples=19)
    batches = np.eye(3)[np.arange(24) // 8]
    with pytest.raises(ValueError, match=r"2 eigenvalues far below.*before that step"):
        MEAN_TESTS[name](np.round(data - projection(batches) @ data, 1), groups, n_resamples=19)


@pytest.mark.parametrize("sizes", [(4, 4), (5, 20), (10, 10, 10)])
def test_those_warnings_are_rare_on_sound_data(sizes):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(200):
            hdlss.schott_test(
                rng.standard_normal((len(groups), 400)) + groups[:, None], groups, n_resamples=19
            )
    assert len(caught) <= 4


def test_duplicates_are_refused_where_they_would_push_the_test():
    data, rows = np.random.default_rng(0).normal(size=(12, 2000)), [*range(12), 4]
    with pytest.raises(ValueError, match="rows 4, 12"):
        hdlss.manova(data[rows], np.array(rows) % 2)
    for groups, options in ((np.array(rows) % 2, {"assume": "independent"}), (np.arange(13) // 7, {})):
        assert np.isfinite(hdlss.manova(data[rows], groups, **options).null_distribution).all()

"""The mean tests: their statistics, limit laws, level and power."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import hdlss
import literal
import literal_statistics
from hdlss._linalg.limit_laws import largest_eigenvalue_tail
from support import MEAN_TESTS, assert_close, spiked

X = spiked(20, 70)
every_test = pytest.mark.parametrize("name", MEAN_TESTS)
MANY_GROUPS = ("lfd_test", "schott_test", "cai_xia_test")


def labels(*sizes):
    return np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        *((name, (7, 13)) for name in MEAN_TESTS),
        *((n, s) for n in MANY_GROUPS for s in [(4, 9, 7), (2, 5, 6, 7)]),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "prepare",
    [np.asarray, literal.centre, lambda X: literal.centre(X, True), lambda X: 1e-9 * X, lambda X: 1e9 * X],
    ids=["raw", "centred", "standardised", "small", "large"],
)
def test_statistic_is_the_literal_one(name, sizes, prepare):
    data, groups = prepare(X), labels(*sizes)
    found = MEAN_TESTS[name](data, groups, n_resamples=19).statistic
    assert_close(found, getattr(literal_statistics, name)(data, groups))


@pytest.mark.parametrize("name", [name for name in MEAN_TESTS if name != "lfd_test"])
@pytest.mark.parametrize(
    "data", [X[:, :6], X[:, :18], X[[*range(18), 0, 1]]], ids=["tall", "n-2", "duplicates"]
)
def test_statistic_is_the_literal_one_below_full_rank(name, data):
    groups = labels(9, 11)
    assert_close(
        MEAN_TESTS[name](data, groups, n_resamples=19, assume="independent").statistic,
        getattr(literal_statistics, name)(data, groups),
        1e-6,
    )


@pytest.mark.filterwarnings("ignore::hdlss.warnings.UnequalNoiseWarning")
def test_the_direction_is_the_least_favorable_one(real_data):
    data, groups = real_data("srbct")
    statistic, direction = literal_statistics.lfd_with_direction(data, groups)
    result = hdlss.lfd_test(data, groups, rng=0)
    assert_close(result.statistic, statistic)
    assert_close(result.direction, literal.signed([direction])[0])
    assert result.pvalue == 1 / 10_000


@pytest.mark.parametrize("n_spikes", [0, 2, None])
def test_the_asymptotic_lfd_statistic_is_the_literal_one(n_spikes):
    groups = labels(5, 8, 7)
    result = hdlss.lfd_test(X, groups, method="asymptotic", n_spikes=n_spikes)
    assert result.n_spikes == (2 if n_spikes is None else n_spikes)
    assert_close(
        result.standardized_statistic, literal_statistics.lfd_standardized(X, groups, result.n_spikes)
    )
    assert_close(result.pvalue, largest_eigenvalue_tail(result.standardized_statistic, 2))


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_the_limit_law_matches_simulation(size):
    noise = np.random.default_rng(0).standard_normal((40_000, size, size))
    largest = np.linalg.eigvalsh((noise + noise.mT) / np.sqrt(2))[:, -1]
    levels = np.array([0.9, 0.5, 0.05])
    np.testing.assert_allclose(
        largest_eigenvalue_tail(np.quantile(largest, 1 - levels), size), levels, atol=0.006
    )


def test_the_limit_law_has_its_closed_form_for_three_groups():
    x = np.array([-2, 0, 3.25, 8])
    tail = stats.norm.sf(x) + np.exp(-(x**2) / 4) * stats.norm.cdf(x / np.sqrt(2)) / np.sqrt(2)
    np.testing.assert_allclose(largest_eigenvalue_tail(x, 2), tail, rtol=1e-8)
    assert tail[2] == pytest.approx(0.05, abs=1e-3)


def test_the_other_asymptotic_pvalues():
    groups = labels(9, 11)
    for test in (hdlss.schott_test, hdlss.bai_saranadasa_test, hdlss.chen_qin_test):
        result = test(X, groups, method="asymptotic")
        assert result.null_distribution is None
        assert_close(result.pvalue, stats.norm.sf(result.statistic))
    with pytest.warns(hdlss.warnings.ApproximationWarning, match="rejects 18% of true"):
        result = hdlss.cai_liu_xia_test(X, groups, method="asymptotic")
    shifted = result.statistic - 2 * np.log(70) + np.log(np.log(70))
    assert_close(result.pvalue, 1 - np.exp(-np.exp(-shifted / 2) / np.sqrt(np.pi)))
    assert hdlss.schott_test(X + 1e4 * groups[:, None], groups, method="asymptotic").pvalue > 0


def test_a_precision_matrix_transforms_the_samples():
    groups, precision = labels(6, 7, 7), np.linalg.inv(0.5 ** np.abs(np.subtract.outer(*[np.arange(70)] * 2)))
    found = hdlss.cai_xia_test(X, groups, precision=precision, n_resamples=19).statistic
    assert_close(found, literal_statistics.cai_xia_test(X @ precision, groups))


@every_test
def test_ignores_shift_order_and_constant_features(name):
    groups, order = labels(9, 11), np.random.default_rng(1).permutation(20)
    changed = np.hstack([X[order, ::-1] + 1e3, np.full((20, 30), 0.1)])
    results = [MEAN_TESTS[name](*given, n_resamples=19) for given in [(X, groups), (changed, groups[order])]]
    assert_close(results[1].statistic, results[0].statistic)


@pytest.mark.parametrize("name", [name for name in MEAN_TESTS if name != "srivastava_test"])
def test_a_feature_that_equals_the_labels_gives_the_smallest_pvalue(name):
    groups = labels(9, 11)
    result = MEAN_TESTS[name](np.column_stack([X, 1e3 * groups]), groups, n_resamples=99, rng=0)
    assert np.isfinite(result.null_distribution).all()
    assert result.pvalue == 0.01


def test_the_pseudo_inverse_is_blind_to_a_feature_that_equals_the_labels():
    groups = labels(9, 11)
    found = hdlss.srivastava_test(np.column_stack([X, 10 * groups]), groups, n_resamples=19).statistic
    assert_close(found, literal_statistics.srivastava_test(X, groups), 1e-6)


@every_test
@pytest.mark.filterwarnings("ignore::hdlss.warnings.UnequalNoiseWarning")
def test_the_pvalue_is_the_literal_statistic_s_rank_among_all_assignments(name):
    data = hdlss.datasets.load_leukemia().X[:9, :30]
    assignments = [np.isin(np.arange(9), chosen) for chosen in itertools.combinations(range(9), 4)]
    expected = np.array([getattr(literal_statistics, name)(data, 1 * groups) for groups in assignments])
    for index in np.argsort(expected)[[-1, -6, -7, 60]]:  # on both sides of 5 %
        result = MEAN_TESTS[name](data, assignments[index])
        assert_close(np.sort(result.null_distribution), np.sort(expected), 1e-6)
        assert result.pvalue == pytest.approx(np.mean(expected >= expected[index]))


@every_test
@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
def test_level_and_power_with_random_labels_on_real_data(name):
    """A batch shares its permutations, so the runs are made in independent batches."""
    values, rng = hdlss.datasets.load_leukemia().X[:, :100], np.random.default_rng(0)
    groups, rejected = np.arange(16) < 7, []
    for _ in range(20):
        batch = np.stack([values[rng.choice(len(values), 16, replace=False)] for _ in range(25)])
        shifted = batch + np.outer(groups, rng.choice([-1, 1], 100) * values.std(axis=0))
        rejected.append(
            MEAN_TESTS[name](np.stack([batch, shifted]), groups, n_resamples=39, rng=rng).pvalue <= 0.05
        )
    level, power = np.mean(rejected, axis=(0, 2))
    assert level == pytest.approx(0.05, abs=3.3 * np.sqrt(0.05 * 0.95 / 500))
    assert power > 0.5


def spiked_alternative(size, d, snr, sparse):
    """The group means and variances of Wang and Xu's Tables 1 to 4."""
    means = np.zeros((3, d))
    if sparse:
        means[0, : d // 5] = means[1, d // 5 : 2 * d // 5] = 1
    else:
        means[0], means[1] = 1, -1
    means *= np.sqrt(snr * np.sqrt(d - 2) / (size * np.sum(literal.centre(means) ** 2)))
    return means, np.r_[1.5 * d, d, np.ones(d - 2)]


def power(test, means, variances, size, runs=600):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(means)), size)
    batches = (rng.standard_normal((runs // 6, len(groups), len(variances))) for _ in range(6))
    return np.mean(
        [
            test(b * np.sqrt(variances) + means[groups], groups, n_resamples=199, rng=rng).pvalue <= 0.05
            for b in batches
        ]
    )


@pytest.mark.parametrize(
    ("size", "d", "snr", "sparse", "published"),
    [
        (10, 100, 5, False, (0.484, 0.067, 0.146)),
        (25, 200, 7, False, (0.847, 0.061, 0.165)),
        (10, 75, 10, True, (0.784, 0.086, 0.467)),
        (25, 100, 10, True, (0.587, 0.067, 0.455)),
    ],
)
@pytest.mark.slow
def test_published_powers(size, d, snr, sparse, published):
    means, variances = spiked_alternative(size, d, snr, sparse)
    for name, expected in zip(MANY_GROUPS, published, strict=True):
        # With groups of ten the paper seems to have given Cai and Xia's test the true variances.
        if name != "cai_xia_test" or size > 10:
            error = np.sqrt(expected * (1 - expected) * (1 / 600 + 1 / 1000))
            assert power(MEAN_TESTS[name], means, variances, size) == pytest.approx(expected, abs=2.5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("n_groups", [2, 3])
@pytest.mark.parametrize(("size", "d", "n_spikes"), [(15, 600, 0), (40, 400, 2)])
def test_the_asymptotic_power_is_the_test_s_where_it_does_not_warn(n_groups, size, d, n_spikes):
    means, variances = spiked_alternative(size, d, 4, sparse=False)
    variances[n_spikes:] = 1
    predicted = hdlss.lfd_power(means[:n_groups], [size] * n_groups, variances, n_spikes=n_spikes)
    assert predicted == pytest.approx(power(hdlss.lfd_test, means[:n_groups], variances, size), rel=0.15)
    assert 0.2 < predicted < 0.9


@pytest.mark.filterwarnings("ignore::hdlss.warnings.ApproximationWarning")
def test_the_asymptotic_power_of_two_groups_is_the_literal_one():
    (means, variances), sizes = spiked_alternative(10, 50, 5, sparse=True), [8, 14]
    signal = 8 * 14 / 22 * np.sum((means[0] - means[1])[2:] ** 2) * (50 - 20) / (50 - 2)
    expected = stats.norm.sf(stats.norm.isf(0.05) - signal / np.sqrt(2 * 48))
    assert_close(hdlss.lfd_power(means[:2], sizes, variances, n_spikes=2, method="asymptotic"), expected)


def test_the_simulated_power_is_the_published_one_where_the_limit_fails():
    means, variances = spiked_alternative(10, 100, 5, sparse=False)
    found = hdlss.lfd_power(means, [10] * 3, variances, n_simulations=600)
    assert found == pytest.approx(0.484, abs=2.5 * np.sqrt(0.25 / 600 + 0.25 / 1000))
    assert hdlss.lfd_power(means, [10] * 3, variances, n_spikes=2, method="asymptotic") > found + 0.1


@pytest.mark.filterwarnings("ignore::hdlss.warnings.ApproximationWarning")
def test_lfd_power_is_the_level_with_no_difference_and_follows_a_rotation():
    limit = functools.partial(hdlss.lfd_power, method="asymptotic")
    assert limit(np.ones((4, 99)), [5, 6, 7, 8], alpha=0.1) == pytest.approx(0.1, abs=1e-3)
    (means, variances), turn = (
        spiked_alternative(10, 50, 5, sparse=True),
        stats.ortho_group.rvs(50, random_state=0),
    )
    turned = limit(means @ turn, [10] * 3, turn.T * variances @ turn, n_spikes=2)
    assert turned == pytest.approx(limit(means, [10] * 3, variances, n_spikes=2))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[[*range(19), 4]], "duplicate samples: rows 4 and 19"),
        (X[:, :10], "classical MANOVA"),
        (np.hstack([X[:, :10], np.ones((20, 50))]), "X has 10.*classical MANOVA"),
        (np.vstack([literal.centre(X[:10]), literal.centre(X[10:])]), "linearly dependent"),
    ],
)
def test_lfd_explains_a_singular_gram_matrix(data, message):
    with pytest.raises(ValueError, match=message):
        hdlss.lfd_test(data, labels(9, 11))

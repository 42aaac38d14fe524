"""Defaults give the right number, NaN or a refusal, on data that misleads the classical methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hdlss
import literal_defaults as literal
from bench import defaults
from hdlss._inference.effects.features import guards
from hdlss._linalg import multiplicity, pivots, tails
from hdlss._prediction import covariance, distance_rule, left_out
from hdlss._sources.counts.depth import AtOneDepth
from hdlss_backends import to_host
from support import ANALYSES, MEAN_TESTS, assert_close, assert_same, spiked

quiet = pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
labels = defaults.labels


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


# Intervals


@pytest.mark.parametrize("probability", [0.005, 0.025, 0.9])
@pytest.mark.parametrize("degrees", [3, 30, 10**5])
def test_the_series_gives_the_quantiles_of_f(degrees, probability):
    first = np.geomspace(1 / degrees, 3, 9)[:, None]
    second = np.geomspace(1e-9, 1, 9)[::-1, None]
    assert_allclose(
        pivots.f_quantile(probability, degrees, first, second),
        stats.f.ppf(probability, 1 / first, 1 / second),
        1e-4,
    )
    assert_allclose(
        pivots.f_quantile(probability, degrees, first), stats.chi2.ppf(probability, 1 / first) * first, 1e-4
    )


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize("component", [0, 1, 2])
@pytest.mark.parametrize("design", ["plain", "covariates", "weights"])
def test_the_robust_interval_is_the_literal_one(design, component, level):
    X = spiked() * np.exp(0.2 * normal(30, 1))
    X[3] *= 1.5
    age = normal(30, 2, seed=1) if design == "covariates" else None
    weights = np.exp(normal(30, seed=2)) if design == "weights" else None
    Z = np.ones((30, 1)) if age is None else np.c_[np.ones(30), age]
    ends, shares = literal.robust_interval(X, Z, component, level, weights)
    options = {"covariates": age, "weights": weights, "confidence_level": level}
    found = hdlss.eigenvalue_interval(X, component=component, **options)
    assert_allclose([found.low, found.high], ends, 2e-3)
    if not component:
        found = hdlss.contribution_ratio_interval(X, **options)
        assert_allclose([found.low, found.high], shares, 2e-3)


def test_tall_data_gets_nearly_the_interval_of_its_gram_matrix():
    X = spiked(400, 20)
    ends, shares = literal.robust_interval(X, np.ones((400, 1)), 0, 0.95)
    for interval, expected in (
        (hdlss.eigenvalue_interval, ends),
        (hdlss.contribution_ratio_interval, shares),
    ):
        assert_allclose([interval(X).low, interval(X).high], expected, 0.01)


@pytest.mark.parametrize(
    ("n", "spikes", "kind"),
    [
        (10, [63], "noisy"),
        (20, [200], "t"),
        (30, [200] * 5, "normal"),
        (10, [4], "normal"),
        (30, [200], "gaps"),
    ],
)
def test_the_default_interval_covers(n, spikes, kind):
    rng, runs = np.random.default_rng(0), 200
    X = rng.standard_normal((runs, n, 500))
    if kind == "noisy":
        X *= np.sqrt(3 / rng.chisquare(5, (runs, n, 1)))
    scores = (
        rng.standard_t(5, (runs, n, 1)) * 0.6**0.5 if kind == "t" else rng.normal(size=(runs, n, len(spikes)))
    )
    X += scores * np.sqrt(spikes) @ np.linalg.qr(rng.normal(size=(500, len(spikes))))[0].T
    X[rng.random(X.shape) < 0.2 * (kind == "gaps")] = np.nan
    found = hdlss.eigenvalue_interval(X, missing="mean")
    assert np.mean((found.low <= spikes[0] + 1) & (spikes[0] + 1 <= found.high)) >= 0.89


# Whole effects


def test_the_default_manova_is_the_literal_one(library):
    X, age = spiked(10, 120), normal(10)
    statistic, null = literal.either_way(X, np.arange(10)[:, None] % 2, np.c_[np.ones(10), age])
    found = hdlss.manova(library(X), np.arange(10) % 2, covariates=age)
    tolerance = max(1e-5, 10 * library.tolerance)
    assert_close(found.statistic, statistic, tolerance)
    assert_close(np.sort(to_host(found.null_distribution))[50:], np.sort(null)[::2][50:], tolerance)


@pytest.mark.slow
def test_the_default_manova_holds_with_own_clusters_and_finds_both_kinds_of_effect():
    def rate(draw, sizes, kind="auto"):
        X = np.array([draw(np.random.default_rng(seed)) for seed in range(100)])
        found = hdlss.manova(X, labels(sizes), kind=kind, n_resamples=199, rng=0, assume="independent")
        return np.mean(found.pvalue <= 0.05)

    def clusters(rng):
        return defaults.own_clusters(rng, (10, 30), 5)

    assert rate(clusters, (10, 30)) <= 0.1 < 0.15 < rate(clusters, (10, 30), "lfd")
    assert rate(defaults.along, (40, 40, 40)) > 0.7
    assert rate(defaults.off_spikes, (12, 12)) > 0.5


@pytest.mark.parametrize("kind", ["auto", "rotation"])
def test_r_squared_follows_the_weights(kind):
    groups = np.arange(20) % 2
    X = normal(20, 200) + 0.8 * groups[:, None]
    X[0] *= 50
    light, dropped = (
        hdlss.set_tests(
            X, groups, {"all": range(200)}, kind=kind, weights=np.r_[weight, np.ones(19)]
        ).r_squared
        for weight in (1e-6, 0)
    )
    assert light == pytest.approx(dropped, rel=0.01)


def test_a_design_that_flips_cannot_judge_gets_nan_for_that_part():
    sets = {"few": range(5), "many": range(5, 100)}
    with pytest.warns(hdlss.warnings.InestimableWarning, match="only 3 samples"):
        found = hdlss.set_tests(normal(13, 100), labels((3, 10)), sets)
    assert np.isnan([found.pvalue[0], found.qvalue[0]]).all()
    assert found.qvalue[1] == found.pvalue[1] > 0

    person, visit = [*np.repeat(list("abcdefgh"), 2), "a"], ["T2", "T3"] * 8 + ["T1"]
    X = normal(17, 200) + (np.array(visit) == "T3")[:, None]
    with pytest.warns(hdlss.warnings.InestimableWarning, match="2 of the 3 pairs"):
        table = hdlss.pairwise_manova(X, visit, covariates=person, rng=0).table()
    assert table.dropna().index.tolist() == [("T2", "T3")]
    assert table.loc[("T2", "T3"), "adjusted_pvalue"] == table.loc[("T2", "T3"), "pvalue"] < 0.05


# Single features


@pytest.mark.parametrize("degrees", [(1, 2), (1, 98), (3, 7.3), (20, 1000)])
@pytest.mark.usefixtures("computing")
def test_the_table_gives_the_tail_of_f(library, degrees):
    statistic = np.r_[0, np.geomspace(1e-8, 1e3, 40_000)]
    found = tails.log_f_tail(library(statistic), *(library(np.array([1.0 * part])) for part in degrees))
    expected = stats.f.logsf(statistic, *degrees)
    tolerance = 1e-9 if library.dtype == np.float64 else 1e-3
    assert_allclose(to_host(found)[expected > -600], expected[expected > -600], tolerance, tolerance)


@pytest.mark.usefixtures("computing")
def test_the_adjustments_are_scipy_s_and_holm_s(library):
    p = np.round(np.random.default_rng(0).random((2, 50)) ** 4, 3)
    is_tested = np.arange(50) % 7 > 0
    given = library(np.where(is_tested, p, 1.0)), library(np.tile(1.0 * is_tested, (2, 1))) > 0
    assert_close(
        to_host(multiplicity.qvalues(*given))[:, is_tested],
        stats.false_discovery_control(p[:, is_tested], axis=1),
        1e-6,
    )
    own = p[0, is_tested]
    holm = [min(1, max(np.sum(own >= value) * value for value in own[own <= one])) for one in own]
    assert_close(to_host(multiplicity.holm(*given))[0, is_tested], holm, 1e-6)


@quiet
def test_one_feature_with_a_small_noisy_group_gets_welch_s_t_on_hsu_s_degrees():
    groups = labels((3, 10))
    X = normal(13, 1) * np.where(groups == 0, 4, 1)[:, None]
    found = hdlss.feature_tests(X, groups, n_resamples=0)
    assert_allclose(found.statistic, stats.ttest_ind(X[:3], X[3:], equal_var=False).statistic ** 2, 1e-6)
    assert_allclose(found.degrees_of_freedom, 2)


def test_the_groups_levels_are_those_of_maximum_likelihood():
    groups = labels((2, 5, 9))
    X = normal(16, 60) * np.exp(normal(60, seed=1)) * np.array([3, 1, 0.5])[groups, None]
    own = [X[groups == group] for group in range(3)]
    squares = np.array([len(rows) * rows.var(axis=0) for rows in own])
    counts = np.array([[1.0], [4], [8]]) * np.ones(60)
    assert_allclose(
        guards._fitted_levels(squares, counts, np.eye(3))[:, 0], literal.group_levels(X, groups), 1e-4
    )


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "sizes", "d", "spread", "options"),
    [
        ("exponential", (3, 30), 1000, 1, {}),
        ("t(4)", (5, 39), 800, 1, {"hidden_factors": True}),
        ("t(4)", (3, 30), 500, 1, {"covariates": normal(33), "missing": "mean"}),
        ("normal", (2, 10), 200, 4, {}),
        ("normal", (3, 10), 20, 4, {"covariates": np.arange(13) % 2}),
    ],
)
def test_a_small_group_seldom_gives_a_false_finding(noise, sizes, d, spread, options):
    groups = labels(sizes)

    def findings(seed):
        rng = np.random.default_rng(seed)
        X = defaults.NOISES[noise](rng, (len(groups), d)) * np.where(groups == 0, spread, 1)[:, None]
        X[rng.random(X.shape) < 0.05 * ("missing" in options)] = np.nan
        found = hdlss.feature_tests(X, groups, n_resamples=99, rng=0, assume="independent", **options)
        return (found.qvalue <= 0.05).any(), (found.adjusted_pvalue <= 0.05).any()

    assert np.mean([findings(seed) for seed in range(100)], axis=0).max() <= 0.14


def test_the_guards_follow_the_samples_and_not_their_order():
    X, groups = np.random.default_rng(0).exponential(size=(33, 300)), labels((3, 30))
    order = np.random.default_rng(1).permutation(33)
    found = hdlss.feature_tests(X, groups, n_resamples=0)
    assert (found.pvalue > 1.5 * stats.f.sf(found.statistic, 1, found.degrees_of_freedom)).any()
    assert_close(hdlss.feature_tests(X[order], groups[order], n_resamples=0).pvalue, found.pvalue, 1e-6)


@pytest.mark.parametrize("count", [0, 3, 20, 200])
def test_a_count_at_one_depth_is_the_expected_logarithm_after_thinning(count):
    kept = np.arange(count + 1)
    expected = stats.binom.pmf(kept, count, 0.25) @ np.log2((kept + 2) / 500 * 1e6)
    found = AtOneDepth((500.0, 2000.0), 2)(np.full((2, 1), count), np.float64)
    assert_allclose(found[:, 0], [np.log2((count + 2) / 500 * 1e6), expected], atol=0.01)


# Refusals

COPIES = np.repeat(normal(12, 500), 2, axis=0) + 0.5 * normal(24, 500, seed=1)
SETS = {"some": range(50)}
TESTS = {
    **{
        name: getattr(hdlss, name)
        for name in ("manova", "pairwise_manova", "feature_tests", "distribution_test")
    },
    "set_tests": lambda X, groups, **options: hdlss.set_tests(X, groups, SETS, **options),
    **MEAN_TESTS,
}
MISLEADING = {
    "replicates": (COPIES, "close sibling", "independent"),
    "path": (normal(24, 500).cumsum(axis=0), "one path", "independent"),
    "counts": (
        np.random.default_rng(0).poisson(np.exp(4 + 1.5 * normal(500)), (24, 500)),
        "from_counts",
        "not_counts",
    ),
    "zeros": (
        np.where(normal(24, 500, seed=1) > 1.5, 0, 23 + normal(24, 500)),
        "missing_value=0",
        "true_zeros",
    ),
}


@quiet
@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("kind", MISLEADING)
def test_misleading_data_is_refused_and_assume_is_the_way_past(kind, test):
    X, cause, assumption = MISLEADING[kind]
    with pytest.raises(ValueError, match=f"{cause}.*assume='{assumption}'"):
        TESTS[test](X, labels((12, 12)), n_resamples=19)
    for data in (X, hdlss.prepare(X, assume=assumption)):
        options = {"assume": [assumption]} if data is X else {}
        assert np.isfinite(TESTS[test](data, labels((12, 12)), n_resamples=19, **options).pvalue).all()


@pytest.mark.parametrize(
    "options", [{"covariates": normal(24)}, {"missing": "mean"}, {"missing": "pairwise"}]
)
def test_replicates_are_refused_beside_covariates_with_gaps_and_in_stacks(options):
    X = np.where(normal(24, 500, seed=2) > (1.5 if "missing" in options else 9), np.nan, COPIES)
    for test in (hdlss.manova, hdlss.feature_tests):
        for data in (X, np.stack([X, X])):
            with pytest.raises(ValueError, match="subjects="):
                test(data, labels((12, 12)), **options)


def test_declared_subjects_and_pairs_across_the_groups_are_not_refused():
    for test in (hdlss.manova, hdlss.feature_tests):
        assert np.median(test(COPIES, labels((12, 12)), subjects=np.arange(24) // 2, rng=0).pvalue) > 0.05
        assert np.median(test(COPIES, np.arange(24) % 2, rng=0).pvalue) > 0.05
    hdlss.estimators.DiscriminantClassifier().fit(
        COPIES + 0.1 * (np.arange(24) % 2)[:, None], np.arange(24) % 2
    )


def test_an_unknown_assumption_is_refused():
    with pytest.raises(ValueError, match="assume='iid' is not known"):
        ANALYSES["pca"](spiked(), assume=["independent", "iid"])


def test_a_matrix_of_distances_is_named():
    distances = np.linalg.norm(COPIES[:, None] - COPIES, axis=-1)
    with pytest.raises(ValueError, match="matrix of distances"):
        hdlss.manova(distances, np.arange(24) % 2)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("name", ["bank_minilm", "clinc_gpt2mean", "fashion_resnet", "gasoline", "lung"])
def test_independent_real_samples_are_seldom_refused(real_data, name):
    X = real_data(name)[0][:, :1000]
    rates = [
        defaults.percent(lambda rng, call=call, n=n: defaults.is_refused(X, n, call, rng), 50)
        for call in defaults.REFUSING.values()
        for n in (8, 12, 24)
    ]
    assert np.mean(rates) <= 2


# Models


@pytest.mark.parametrize(
    "subjects", [np.arange(12), np.repeat(np.arange(5), [1, 2, 3, 2, 4])], ids=["alone", "together"]
)
@pytest.mark.usefixtures("computing")
def test_what_the_others_leave_of_a_sample_is_that_of_a_refit(library, subjects):
    X = spiked(12, 20)
    centred = X - X.mean(axis=0)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    given = library(values[1:]), library(vectors[:, 1:].T), library(np.array([[3.0], [40.0]]))
    is_alone = subjects.max() == 11
    found = left_out.each_alone(*given, 0.0) if is_alone else left_out.with_subjects(*given, subjects)
    for row, ridge in enumerate((3, 40)):
        score, distances = literal.left_out_likelihood(X, ridge, subjects)
        assert_close(to_host(found.distances)[row], distances, 10 * library.tolerance)
        # The mean's own error adds a constant, which no choice of ridge sees.
        constant = np.log(1 - np.bincount(subjects)[subjects] / 12).mean()
        logs = np.log1p(values[1:] / ridge).sum() + to_host(found.log_determinants)[row].mean() - constant
        assert_allclose(20 * np.log(distances.mean()) + logs, score, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_ridge_of_a_covariance_is_the_likeliest(monkeypatch, seed):
    X, chosen, search = normal(10, 6, seed=seed) @ normal(6, 6), [], covariance._best_ridge

    def watched(data, factors, subjects):
        chosen.append((search(data, factors, subjects), X * factors / data.unit))
        return chosen[-1][0]

    monkeypatch.setattr(covariance, "_best_ridge", watched)
    hdlss.covariance(X, assume="independent")
    ridge, scaled = chosen[-1]
    sizes = ridge.values.mean() * covariance._RIDGES
    scores = [literal.left_out_likelihood(scaled, size, np.arange(10))[0] for size in sizes]
    assert_allclose(ridge.size, sizes[np.argmin(scores)])


def test_a_covariance_with_subjects_flags_new_subjects_at_the_level(tmp_path):
    subjects = np.repeat(np.arange(25), np.arange(25) % 3 + 1)

    def model(seed):
        return hdlss.covariance(
            normal(25, 200, seed=seed)[subjects] + 0.7 * normal(len(subjects), 200, seed=99 + seed),
            subjects=subjects,
        )

    new = 1.49**0.5 * normal(30, 60, 200, seed=999)
    assert 0.01 <= np.mean([model(seed).pvalue(new[seed]) <= 0.05 for seed in range(30)]) <= 0.08
    assert_allclose(model(0).pvalue(2 * new[0]), 1 / 26)
    model(0).save(tmp_path / "model")
    assert_same(hdlss.load(tmp_path / "model"), model(0), 0)
    alone = hdlss.covariance(spiked(), subjects=np.arange(30))
    assert_close(alone.distances, hdlss.covariance(spiked()).distances)


def test_the_classes_noise_is_shrunken_by_an_analysis_of_variance():
    groups = labels((2, 3, 4))
    noise = np.array([5.0, 9, 1, 2, 4, 2, 3, 3, 6])
    sizes, means = np.bincount(groups), np.bincount(groups, noise) / np.bincount(groups)
    between = sizes @ (means - noise.mean()) ** 2 / 2
    within = between / stats.f_oneway(*np.split(noise, [2, 5])).statistic
    variance = (between - within) / ((9 - sizes @ sizes / 9) / 2)
    expected = noise.mean() + (means - noise.mean()) * variance / (variance + within / sizes)
    assert_allclose(distance_rule._class_noise(noise, np.eye(3)[groups]), expected)


# Rounding


@pytest.mark.parametrize("shape", [(30, 2000), (500, 20)], ids=["wide", "tall"])
@pytest.mark.parametrize("name", ["eigenvalues", "pca", "noise_reduced_pca", "automatic_sparse_pca"])
@quiet
def test_small_eigenvalues_keep_their_digits_in_float32(name, shape):
    X = normal(*shape).astype("f4")
    X[:, :3] *= np.float32([2e5, 20, 15])
    single, double = (getattr(hdlss, name)(X.astype(dtype), 3) for dtype in ("f4", "f8"))
    assert getattr(single, "components", single).dtype == np.float32
    assert_allclose(getattr(single, "eigenvalues", single), getattr(double, "eigenvalues", double), 1e-4)


def test_rounding_does_not_cut_an_automatic_count_short():
    X = normal(70, 3) @ (normal(3, 70, seed=1) * [[2], [1.2], [0.8]]) + normal(70, 70, seed=2)
    X += 300 * np.sign(normal(70, seed=3))
    assert [hdlss.pca(X.astype(dtype), "auto", center=False).n_components for dtype in ("f4", "f8")] == [4, 4]


def test_a_noisy_sample_is_no_spike_and_no_automatic_component():
    X = spiked(30, 2000) + 3 * normal(30, 1, seed=1) * normal(2000, seed=2)
    noisy = X + 0.8 * normal(2000, seed=3) * (np.arange(30) == 0)[:, None]
    assert hdlss.count_spikes(noisy) == hdlss.count_spikes(X) == hdlss.pca(noisy, "auto").n_components
    assert hdlss.count_spikes(noisy, "tracy_widom") > hdlss.count_spikes(X, "tracy_widom")


@quiet
def test_a_feature_that_stands_twice_leaves_loading_tests_to_no_chance_of_rounding():
    rng = np.random.default_rng(27)
    X = (
        rng.normal(size=(28, 9)) * rng.uniform(0.3, 1.5, 9)
        + rng.normal(size=(28, 1)) * rng.normal(size=9) / 2
    )
    X[:, 3] = X[:, 2]
    moved = X + 1e-7 * rng.normal(size=X.shape) * (np.arange(9) // 2 != 1)
    assert_allclose(hdlss.loading_tests(moved).statistic, hdlss.loading_tests(X).statistic, atol=0.01)


@pytest.mark.parametrize("size", [120, 240])
def test_many_independent_texts_are_no_replicates_but_their_copies_are(real_data, size):
    X, y = real_data("clinc_gpt2last")
    rng = np.random.default_rng(0)
    for _ in range(3):
        rows = rng.choice(len(X), size, replace=False)
        assert hdlss.estimators.DiscriminantClassifier(screen=False).fit(X[rows], y[rows]).score(X, y) > 0.7
    rows = np.repeat(rows[: size // 3], 3)
    noisy = X[rows] + 0.3 * X.std(axis=0) * rng.normal(size=(size, X.shape[1]))
    with pytest.raises(ValueError, match="close sibling"):
        hdlss.estimators.DiscriminantClassifier(screen=False).fit(noisy, y[rows])

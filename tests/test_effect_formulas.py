"""The tests of effects against their literal formulas, and against reference values for the leukaemias."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hdlss
import literal_effects as literal
from hdlss._linalg.quadratic_forms import chance_positive
from hdlss._samples.shrunken_levels import shrunken_levels
from support import assert_close, assert_same, spiked

# Several of these designs are small on purpose. Other tests hold the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")

RNG = np.random.default_rng(0)
AGE, WEIGHTS = RNG.uniform(20, 70, 24), RNG.uniform(0.5, 2, 24)
GROUPS = np.arange(24) % 3
X = spiked(24, 120) * np.exp(RNG.normal(0, 0.4, 120)) * np.where(GROUPS == 0, 1.3, 1)[:, None]
X[5] *= 2.5
Z, D = np.c_[np.ones(24), AGE], np.eye(3)[GROUPS][:, 1:]
MICE = np.repeat(np.arange(10), [1, 2, 3, 4, 2, 3, 2, 3, 1, 3])
OF_MICE = X + RNG.normal(size=(10, 120))[MICE]

DESIGNS = {
    "a covariate": (10, np.arange(10) % 2, {"covariates": AGE[:10]}),
    "pairs": (10, np.arange(10) % 2, {"covariates": np.arange(10) // 2}),
    "a group of two": (10, np.minimum(np.arange(10) // 2, 1), {"covariates": AGE[:10]}),
    "three groups, weights": (11, GROUPS[:11], {"weights": WEIGHTS[:11]}),
    "subjects": (24, MICE % 2, {"subjects": MICE, "covariates": AGE}),
    "within subjects": (24, GROUPS, {"subjects": MICE}),
}


@pytest.mark.parametrize("n_features", [1, 4, 120])
@pytest.mark.parametrize("kind", ["lfd", "sum_of_squares"])
@pytest.mark.parametrize("design", DESIGNS)
def test_manova_gives_the_literal_statistic_for_every_pattern(design, kind, n_features):
    n, groups, options = DESIGNS[design]
    data, covariate = OF_MICE[:n, -n_features:], options.get("covariates", np.ones(n))
    null_design = np.c_[np.ones(n), covariate] if covariate.dtype == float else np.eye(5)[covariate]
    effect = np.eye(groups.max() + 1)[groups][:, 1:]
    statistic, null = literal.manova(
        data, effect, null_design, kind, options.get("subjects"), options.get("weights")
    )
    found = hdlss.manova(data, groups, kind=kind, **options)
    assert found.method == "exact"
    assert_close(found.statistic, statistic, 1e-6)
    assert_close(np.sort(found.null_distribution), np.sort(null)[::2], 1e-6)
    if n == 11 and n_features <= 10:  # A group of three cannot show its noise.
        assert np.isnan(found.pvalue)
    else:
        assert found.pvalue == max(np.mean(null >= statistic), 2 / len(null))


def test_manova_is_the_same_with_automatic_and_with_equal_weights():
    assert_same(hdlss.manova(X, GROUPS, weights=None, rng=0), hdlss.manova(X, GROUPS, rng=0), 0)


@pytest.mark.parametrize("n_features", [3, 120])
def test_constant_features_do_not_change_the_ridge(library, n_features):
    padded = np.c_[X[:, :n_features], np.zeros((24, 200))]
    expected = literal.manova(X[:, :n_features], D, Z, "lfd")[0]
    found = hdlss.manova(library(padded), GROUPS, kind="lfd", covariates=AGE, n_resamples=19)
    assert_close(found.statistic, expected, 10 * library.tolerance)


@pytest.mark.parametrize("n_features", [1, 5, 120])
@pytest.mark.parametrize("n_samples", [8, 24])
def test_the_automatic_weights_are_the_literal_ones(n_samples, n_features):
    data, rows = X[:n_samples, -n_features:], slice(n_samples)
    theta, _, allowance = literal.shrunken_levels(data, D[rows], Z[rows])
    found = hdlss.feature_tests(data, GROUPS[rows], covariates=AGE[rows], n_resamples=0)
    assert_close(found.weights, np.exp(np.median(theta) - theta), 1e-7)
    if n_samples == 24:  # Uneven groups add an allowance of their own.
        assert_allclose(found.degrees_of_freedom, 1 / (1 / (n_samples - 4) + allowance))
    assert (n_features == 1) <= (found.weights == 1).all()


def test_with_automatic_weights_the_prior_is_cautious():
    data = np.random.default_rng(2).normal(size=(24, 6))
    theta, _, allowance = literal.shrunken_levels(data, D, Z[:, :1])
    root = np.exp(-theta / 2)[:, None]
    tested, residual = literal.coordinates(root, root * D)
    variances, prior = literal.moderated(np.mean((residual @ (root * data)) ** 2, axis=0), 21, cautious=True)
    statistic = np.mean((tested @ (root * data)) ** 2, axis=0) / variances
    found = hdlss.feature_tests(data, GROUPS, moderate="flat", n_resamples=0)
    assert_close(found.pvalue, stats.f.sf(statistic, 2, 1 / (1 / min(21 + prior, 126) + allowance)), 1e-7)


def test_a_sample_gains_no_weight_by_its_gaps():
    data = np.random.default_rng(0).normal(size=(12, 3000))
    data[0, :1500] = np.nan
    for missing in ("mean", "pairwise"):
        weights = hdlss.feature_tests(data, np.arange(12) % 2, missing=missing, n_resamples=0).weights
        assert weights[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n_features", [5, 120])
@pytest.mark.parametrize("groups", [MICE % 2, MICE % 3, GROUPS], ids=["two", "three", "within"])
def test_subjects_give_the_literal_sandwich(groups, n_features):
    data, columns = OF_MICE[:, -n_features:], np.eye(groups.max() + 1)[groups][:, 1:]
    found = hdlss.feature_tests(data, groups, subjects=MICE, covariates=AGE, moderate="flat")
    expected = literal.with_subjects(data, columns, Z, MICE)
    for ours, theirs in zip((found.effect, found.statistic, found.pvalue), expected, strict=True):
        assert_close(ours, theirs, 1e-5)


def test_equal_subjects_in_three_groups_give_the_standard_errors_of_their_means():
    mice = np.arange(27) // 3
    data = np.random.default_rng(0).normal(size=(27, 2000)) * np.exp(RNG.normal(0, 0.4, 2000))
    found = hdlss.feature_tests(data, mice % 3, subjects=mice)
    means = data.reshape(9, 3, -1).mean(axis=1)
    expected = hdlss.feature_tests(means, np.arange(9) % 3, moderate=True, weights=None, n_resamples=0)
    assert_allclose(found.standard_error, expected.standard_error, rtol=0.03)


@pytest.mark.parametrize("controls", [None, np.arange(120) >= 50], ids=["free", "controls"])
@pytest.mark.parametrize("moved", [10, 90])
@pytest.mark.parametrize("n_groups", [2, 3])
def test_hidden_factors_give_the_literal_mixture(n_groups, moved, controls):
    groups = GROUPS % n_groups
    data = X + 4 * np.outer(groups == 1, np.arange(120) < moved)
    found = hdlss.feature_tests(
        data, groups, covariates=AGE, hidden_factors=True, controls=controls, moderate="flat"
    )
    expected = literal.with_hidden_factors(data, np.eye(n_groups)[groups][:, 1:], Z, controls)
    nominal = stats.f.sf(found.statistic, n_groups - 1, found.degrees_of_freedom)
    assert (found.pvalue >= nominal * (1 - 1e-9)).all()  # Two uneven groups get the pooled tail.
    for ours, theirs in zip((found.effect, found.statistic, nominal), expected, strict=True):
        assert_close(ours, theirs, 1e-6)


@pytest.mark.parametrize("n_features", [40, 120])
@pytest.mark.parametrize("weights", ["auto", None])
def test_rotation_is_the_literal_test(library, weights, n_features):
    sets = {"one": [30], "few": range(4, 9), "many": range(5, 40)}
    data = X[:, :n_features] + 0.4 * (GROUPS == 1)[:, None]
    found = hdlss.set_tests(library(data), GROUPS, sets, kind="rotation", covariates=AGE, weights=weights)
    for name, members in sets.items():
        ours = found.table().loc[name, ["pvalue", "shift_pvalue", "mixed_pvalue"]].to_numpy(float)
        expected = literal.rotation(data, D, Z, members, weights == "auto")
        assert_allclose(ours, expected, rtol=max(1e-5, 10 * library.tolerance))


def test_rotation_of_one_member_is_its_f_test_with_any_weights_and_contrast():
    options = {"weights": WEIGHTS, "contrast": {2: 1, 0: -1}, "covariates": AGE}
    for data in (X, X[:, :1]):
        found = hdlss.set_tests(data, GROUPS, {"a": [0]}, kind="rotation", **options)
        expected = hdlss.feature_tests(data, GROUPS, n_resamples=0, **options).pvalue[0]
        assert_allclose([found.pvalue[0], found.shift_pvalue[0], found.mixed_pvalue[0]], expected, rtol=1e-7)


def test_rotation_does_not_depend_on_the_names_of_the_groups():
    first, second = (
        hdlss.set_tests(X, np.array(list(names))[GROUPS], {"a": range(30)}, kind="rotation")
        for names in ("abc", "cab")
    )
    assert_same(first, second)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["lfd", "sum_of_squares", "rotation"])
def test_a_set_does_not_depend_on_the_other_sets(kind, dtype):
    alone, beside = (
        hdlss.set_tests(X.astype(dtype), GROUPS, sets, kind=kind, n_resamples=999, rng=0).table()
        for sets in ({"a": range(16, 26)}, {"b": range(120), "c": [3], "a": range(16, 26)})
    )
    assert_allclose(beside.loc["a"].drop("qvalue"), alone.loc["a"].drop("qvalue"), rtol=1e-6)


@pytest.mark.parametrize("degrees", [2, 9, 119])
def test_the_tail_of_a_quadratic_form_is_student_s(degrees):
    for t in (0.1, 2.0, 30.0):
        weights = np.r_[1.0, np.full(degrees, -(t**2) / degrees)]
        assert chance_positive(weights) == pytest.approx(2 * stats.t.sf(t, degrees), rel=1e-7)


def test_similarity_brings_each_permutation_to_the_spread_of_the_given_order():
    def u_centred(values):
        gram = values @ values.T * (1 - np.eye(4 + 1))
        centred = gram - gram.sum(axis=0) / 3 - gram.sum(axis=1)[:, None] / 3 + gram.sum() / 12
        return centred * (1 - np.eye(5)) / np.linalg.norm(centred * (1 - np.eye(5)))

    A, B = u_centred(X[1:6, :60]), u_centred(X[1:6, 60:])
    a, b = np.sum(A**2, axis=1), np.sum(B**2, axis=1)
    orders = map(list, itertools.permutations(range(5)))
    every = np.array([np.sum(A * B[np.ix_(p, p)]) * (a @ b) / (a @ b[p]) for p in orders])
    null = hdlss.similarity(X[1:6, :60], X[1:6, 60:], n_resamples=2000, rng=0).null_distribution
    assert np.abs(null[:, None] - every).min(axis=0).max() < 1e-10
    assert np.abs(null[:, None] - every).min(axis=1).max() < 1e-10


@pytest.fixture(scope="module")
def leukemia(request):
    """Not rounded, as the copy that ships is."""
    data = hdlss.datasets.load_leukemia()
    values = request.getfixturevalue("real_data")("all_leukemia")[0]
    return pd.DataFrame(values, columns=data.feature_names), pd.DataFrame(data.samples)


def test_the_reference_values_of_manova(leukemia):
    values, sheet = leukemia
    sheet = sheet.query("lineage == 'B' and subtype in ['NEG', 'BCR/ABL']")[
        ["subtype", "sex", "age"]
    ].dropna()
    values = values.loc[sheet.index]
    paired = values.copy()
    paired.iloc[1::2] += values.iloc[::2].to_numpy()
    for data, effect, subjects, statistic, pvalue in [
        (values, "subtype", None, 463.2671, 0),
        (values, "age", None, 97.69946, 0.2),
        (values[["1636_g_at"]], "subtype", None, 0.020722, 0),
        (paired, "age", np.arange(76) // 2, 185.4751, 0.13),
    ]:
        found = hdlss.manova(
            data, sheet[effect], kind="lfd", covariates=sheet.drop(columns=effect), subjects=subjects, rng=0
        )
        assert found.statistic == pytest.approx(statistic, rel=1e-6)
        assert found.pvalue == pytest.approx(pvalue, abs=2e-4 + 0.03 * pvalue**0.5)


def test_the_reference_values_of_the_weights(leukemia):
    values, groups = leukemia[0].iloc[[*range(7), 95, 96, 97]], np.arange(10) // 7
    found = hdlss.feature_tests(values, groups, moderate=True, n_resamples=0)
    levels = stats.gmean(found.weights) / found.weights
    assert_allclose(levels[[0, 4, 8]], [1.049668, 1.328230, 0.812248], rtol=1e-6)
    assert found.top_features(1) == ["37039_at"]
    gram = literal.standardised_gram(values.to_numpy(), np.eye(2)[groups])
    inner = shrunken_levels(gram, np.ones((10, 1)), 1.0 * groups[:, None], np.array([12625.0]))
    assert_allclose([inner.effective_features[0], inner.allowance[0]], [11.78940, 0.003567756], rtol=1e-6)


def test_the_reference_values_of_rotation(leukemia):
    values, cd3 = leukemia[0], ["38319_at", "36277_at", "39226_at"]
    for rows, groups, members, weights, expected in [
        (7, np.arange(10) // 7, cd3, None, [8.486681e-5, 3.302563e-4, 3.104432e-5]),
        (7, np.arange(10) // 7, cd3, "auto", [6.950197e-5, 2.424095e-4, 2.608603e-5]),
        (6, np.arange(9) // 3, values.columns[:100], None, [0.084860, 0.506049, 0.028844]),
    ]:
        data = values.iloc[[*range(rows), 95, 96, 97]]
        found = hdlss.set_tests(data, groups, {"a": members}, kind="rotation", weights=weights)
        assert_allclose(np.r_[found.pvalue, found.shift_pvalue, found.mixed_pvalue], expected, rtol=2e-5)
        assert found.kind == "rotation"

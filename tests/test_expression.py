"""Moderation, contrasts, subjects, hidden factors, read counts and sets.

The pinned values are those of limma 3.54.1 and edgeR 3.40.2.
"""

import csv
import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hdlss
from hdlss import warnings as said
from support import Watched, assert_close, assert_same, spiked

PLAIN = {"weights": None, "n_resamples": 0}
ROWS = np.arange(24)
X = spiked(24, 300) * np.exp(np.random.default_rng(1).normal(0, 0.4, 300))
GROUPS, MICE = ROWS // 12, ROWS // 3


@pytest.fixture(scope="module")
def leukemia(request):
    """Not rounded, as the copy that ships is."""
    values = request.getfixturevalue("real_data")("all_leukemia")[0]
    with Path(os.environ["HDLSS_DATA"], "all_leukemia_samples.csv").open() as file:
        return values, pd.DataFrame(csv.DictReader(file)), hdlss.datasets.load_leukemia().feature_names


def assert_best(found, name, effect, t, pvalue, findings):
    best = found.feature_table().loc[name]
    assert found.top_features(1) == [name]
    assert_allclose(
        [best["effect"], best["effect"] / best["standard_error"], best["statistic"], best["pvalue"]],
        [effect, t, t**2, pvalue],
        rtol=1e-8,
    )
    assert np.sum(found.qvalue <= 0.05) == findings


@pytest.mark.parametrize(
    ("moderate", "prior", "t", "pvalue", "findings"),
    [
        ("flat", 2.465345829, -15.56418508, 2.291735902e-6, 9),
        (True, 2.973436685, -13.86279715, 2.482902337e-6, 17),
    ],
)
def test_moderation_equals_limma(leukemia, moderate, prior, t, pvalue, findings):
    values, _, names = leukemia
    found = hdlss.feature_tests(
        values[[0, 1, 2, 95, 96, 97]], ROWS[:6] // 3, moderate=moderate, feature_names=names, **PLAIN
    )
    assert_best(found, "40780_at", -2.140018145, t, pvalue, findings)
    assert_allclose(found.degrees_of_freedom, 4 + prior, rtol=1e-9)


def test_contrasts_equal_limma(leukemia):
    values, sheet, names = leukemia
    subtype = next(name for name in sheet if "BCR/ABL" in set(sheet[name]))
    used = (
        (sheet.index < 95)
        & sheet[subtype].isin(["NEG", "BCR/ABL"])
        & sheet.sex.isin(["F", "M"])
        & sheet.age.str[:1].str.isdigit()
    )
    sheet, cells = sheet[used], [(kind, sex) for kind in ("BCR/ABL", "NEG") for sex in "MF"]

    def run(*weights):
        return hdlss.feature_tests(
            values[used],
            sheet[[subtype, "sex"]],
            contrast=dict(zip(cells, weights, strict=True)),
            covariates=sheet.age.astype(float),
            moderate=True,
            feature_names=names,
            **PLAIN,
        )

    assert_best(run(0.5, 0.5, -0.5, -0.5), "1636_g_at", 1.003898111, 7.431369027, 1.481941854e-10, 65)
    assert_best(run(1, -1, -1, 1), "36243_at", -0.8967468863, -3.790153102, 3.034354587e-4, 0)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, Watched])
def test_counts_equal_edger(real_data, container):
    counts = hdlss.from_counts(container(reads := real_data("covid19")[0][np.r_[:5, 18:23]]), min_samples=5)
    assert counts.shape == (10, 14_341)
    assert len(counts.dropped) == 20_460 - 14_341
    factors = counts.library_sizes / reads[:, counts.kept].sum(axis=1)
    assert_allclose(factors[:3], [1.0740176322, 1.0156021200, 0.9823091995], rtol=1e-9)
    found = hdlss.feature_tests(counts, ROWS[:10] // 5, moderate=True, **PLAIN)
    assert_best(found, 16879, 3.215621819, 6.120737019, 4.646554903e-5, 0)


def test_features_with_gaps_are_moderated_on_their_own_degrees_of_freedom():
    data = X[8:16].copy()
    data[0, :40], data[[1, 2, 5], 20:40], data[[0, 1, 2, 4, 5, 6], 40] = np.nan, np.nan, np.nan
    found = hdlss.feature_tests(data, GROUPS[8:16], moderate=True, missing="mean", **PLAIN)
    assert_allclose(
        found.degrees_of_freedom[[0, 20, 40, 50]], 3.616758378 + np.array([5, 2, 0, 6]), rtol=1e-8
    )
    assert_allclose(
        found.pvalue[[0, 20, 40, 50]], [0.2835087454, 0.8856513549, 0.6450863918, 0.04728099315], rtol=1e-8
    )


def test_moderated_sign_flips_are_the_literal_ones():
    data, groups = X[8:16], GROUPS[8:16]
    found = hdlss.feature_tests(data, groups, moderate="flat", weights=None)
    effect, restored = (groups - 0.5) / np.sqrt(2), (data - data.mean(axis=0)) / np.sqrt(7 / 8)

    def parts(values):
        return (effect @ values) ** 2, 8 * values.var(axis=0) - (effect @ values) ** 2

    explained, left = parts(data)
    prior = explained / found.statistic * found.degrees_of_freedom - left
    flips = [parts((1 - 2 * (pattern >> np.arange(8) & 1))[:, None] * restored) for pattern in range(128)]
    assert_close(
        found.null_distribution, [np.max(a * found.degrees_of_freedom / (b + prior)) for a, b in flips]
    )


def test_few_degrees_of_freedom_name_moderation():
    with pytest.warns(said.FewSamplesWarning, match="moderate=True"):
        hdlss.feature_tests(X[8:16], GROUPS[8:16], n_resamples=0)


def test_with_no_resamples_and_no_weights_any_number_of_samples_fits():
    data = np.random.default_rng(0).standard_normal((300_000, 4), np.float32)
    found = hdlss.feature_tests(data, np.arange(len(data)) % 2, **PLAIN)
    assert found.adjusted_pvalue is found.null_distribution is None
    assert_close(
        found.pvalue, stats.ttest_ind(data[::2].astype(float), data[1::2].astype(float)).pvalue, 1e-2
    )


def test_a_contrast_of_two_labels_is_their_difference():
    arms = np.array(list("abc"))[ROWS % 3]
    joint = [{"b": 1, "a": -1}, {"c": 1, "a": -1}, {"c": 1, "b": -1}]
    found, plain = (hdlss.feature_tests(X, arms, contrast=contrast, **PLAIN) for contrast in (joint, None))
    assert found.effect_names == ("b - a", "c - a", "c - b")
    assert_close(found.effect, [*plain.effect, plain.effect[1] - plain.effect[0]])
    assert_close(found.pvalue, plain.pvalue)
    assert_same(hdlss.manova(X, arms, contrast=joint, rng=0), hdlss.manova(X, arms, rng=0))
    one = hdlss.manova(X, arms, contrast=joint[2], rng=0)
    assert_same(one, hdlss.manova(X, (arms == "c") - 1.0 * (arms == "b"), covariates=arms == "a", rng=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": {2: 1, 0: -1}}, "names 2, which no sample has"),
        ({"contrast": {1: 1, 0: -2}}, "sum to zero"),
        ({"contrast": {1: 1, 0: -1}, "covariates": MICE}, "cannot be told apart"),
        ({"subjects": GROUPS}, "too few subjects"),
        ({"subjects": np.minimum(MICE, 4)}, "rests on 4 alone"),
        ({"subjects": MICE[1:]}, "subjects has 23"),
    ],
)
@pytest.mark.parametrize("test", [hdlss.feature_tests, hdlss.manova])
def test_a_design_that_cannot_be_tested(test, options, message):
    with pytest.raises(ValueError, match=message):
        test(X, GROUPS, **options)


def test_what_subjects_and_hidden_factors_refuse():
    gappy = np.where(np.arange(X.size).reshape(X.shape) == 7, np.nan, X)
    for option in ({"subjects": MICE}, {"hidden_factors": True}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} .*one problem"):
            hdlss.feature_tests(np.stack([X, X]), GROUPS, **option)
    with pytest.raises(ValueError, match=r"hidden_factors .*gaps"):
        hdlss.feature_tests(gappy, GROUPS, missing="mean", hidden_factors=True)
    with pytest.raises(ValueError, match="duplicate in another"):
        hdlss.feature_tests(X[[*range(23), 0]], GROUPS, hidden_factors=True)
    with pytest.raises(ValueError, match="at least 42 controls"):
        hdlss.feature_tests(X, GROUPS, controls=range(30))


def test_equal_subjects_give_the_test_of_their_means():
    found = hdlss.feature_tests(X, GROUPS, subjects=MICE)
    means = hdlss.feature_tests(X.reshape(8, 3, -1).mean(axis=1), GROUPS[::3], moderate=True, **PLAIN)
    for field in ("effect", "standard_error", "pvalue"):
        assert_close(getattr(found, field), getattr(means, field))
    assert found.adjusted_pvalue.min() == pytest.approx(min(1, 300 * found.pvalue.min()))


@pytest.mark.parametrize("kind", ["lfd", "sum_of_squares"])
def test_subjects_of_one_sample_give_the_plain_manova(kind):
    assert_same(
        hdlss.manova(X, GROUPS, kind=kind, subjects=ROWS, rng=0), hdlss.manova(X, GROUPS, kind=kind, rng=0)
    )


def test_repeated_samples_keep_the_level():
    rng, mice = np.random.default_rng(0), np.repeat(np.arange(12), [1, 2, 3, 4, 2, 1, 3, 2, 4, 1, 3, 2])
    nulls, groups = (
        rng.normal(size=(100, 12, 200))[:, mice] + rng.normal(size=(100, len(mice), 200)),
        mice // 6,
    )
    assert np.mean(hdlss.manova(nulls, groups, subjects=mice, n_resamples=199, rng=0).pvalue <= 0.05) <= 0.1
    assert (
        np.mean([hdlss.feature_tests(null, groups, subjects=mice).qvalue.min() <= 0.05 for null in nulls])
        <= 0.1
    )
    moved = nulls[0] + groups[:, None]
    assert hdlss.pairwise_manova(moved, groups, subjects=mice, rng=0).pvalue[0] < 0.01


def test_hidden_factors_find_the_effect_beside_a_batch_that_follows_the_groups():
    rng, moved = np.random.default_rng(0), np.arange(2000) < 100
    data = rng.normal(size=(24, 2000)) + np.outer(GROUPS + rng.normal(0, 0.6, 24), rng.normal(size=2000))
    data += 2.5 * np.outer(GROUPS, moved)
    assert np.mean(~moved[hdlss.feature_tests(data, GROUPS, moderate=True).qvalue <= 0.05]) > 0.5
    with pytest.warns(said.HiddenFactorsWarning, match="controls="):
        free = hdlss.feature_tests(data, GROUPS, hidden_factors=True)
    for found in (free, hdlss.feature_tests(data, GROUPS, hidden_factors=True, controls=range(1500, 2000))):
        assert np.mean(~moved[found.qvalue <= 0.05]) < 0.1
        assert np.mean(found.qvalue[moved] <= 0.05) > 0.8
        assert found.effect[0, moved].mean() == pytest.approx(2.5, abs=0.2)


@pytest.mark.parametrize("options", [{"subjects": MICE}, {"hidden_factors": True}, {"moderate": True}])
def test_every_backend_source_and_order_agrees(library, options):
    options = {"covariates": np.cos(ROWS), "n_resamples": 0, **options}
    expected = hdlss.feature_tests(X, GROUPS, **options)
    assert_same(hdlss.feature_tests(library(X), GROUPS, **options), expected, 10 * library.tolerance)
    if library.name == "numpy":
        for source in (Watched(X), sparse.csr_array(X), hdlss.prepare(X)):
            assert_same(hdlss.feature_tests(source, GROUPS, **options), expected)
        assert_close(
            hdlss.feature_tests(1e4 * X[:, ::-1] + 7, GROUPS, **options).pvalue, expected.pvalue[::-1], 1e-6
        )


RATES = np.exp(np.random.default_rng(2).normal(3, 2, 300) + X / 5) * np.linspace(1, 2, 24)[:, None]
COUNTS = pd.DataFrame(np.random.default_rng(3).poisson(RATES)).add_prefix("gene")


def test_counts_are_a_source_for_every_backend(library):
    counts = hdlss.from_counts(library(COUNTS))
    sizes, reads = counts.library_sizes[:, None], COUNTS.to_numpy()[:, counts.kept]
    prior = 2 * sizes / sizes.mean()
    expected = hdlss.pca(np.log2(1e6 * (reads + prior) / (sizes + 2 * prior)), weights=1.0 * (ROWS != 3))
    assert_same(hdlss.pca(counts, weights=1.0 * (ROWS != 3)), expected, library.tolerance)


@pytest.mark.parametrize("named", [True, False])
def test_new_counts_are_put_on_the_scale_of_the_fit(named, tmp_path):
    hdlss.pca(hdlss.from_counts(COUNTS if named else COUNTS.to_numpy())).save(tmp_path / "fit")
    fit = hdlss.load(tmp_path / "fit")
    for rows in ([0], [20, 23, 5]):
        new = COUNTS.iloc[rows, ::-1] if named else COUNTS.to_numpy()[rows]
        assert_close(fit.transform(hdlss.from_counts(new)), fit.scores[rows])


def test_counts_that_are_not_sound():
    for change, message in (
        (lambda frame: frame.mask(frame == frame.iloc[2, 5], -1), "not negative"),
        (lambda frame: frame.mul(ROWS != 4, axis=0), "no reads .* row 4"),
        (lambda frame: frame.assign(__ambiguous=5).T, r"counts\.T"),
    ):
        with pytest.raises(ValueError, match=message):
            hdlss.from_counts(change(COUNTS))
    with pytest.warns(said.SummaryFeatureWarning, match="__no_feature"):
        counts = hdlss.from_counts(COUNTS.assign(__no_feature=10**6))
    assert_close(counts.library_sizes, hdlss.from_counts(COUNTS).library_sizes)
    assert hdlss.from_counts(COUNTS + 0.25).shape[0] == 24


@pytest.mark.parametrize("test", [hdlss.feature_tests, hdlss.manova])
def test_raw_counts_are_refused_and_genotypes_are_not(test):
    for raw in (COUNTS, sparse.csr_array(COUNTS), COUNTS.to_numpy(np.float32)):
        with pytest.raises(ValueError, match="from_counts"):
            test(raw, GROUPS, n_resamples=19)
    for sound in (hdlss.from_counts(COUNTS), np.random.default_rng(0).integers(3, size=X.shape)):
        test(sound, GROUPS, n_resamples=19)


SETS = {f"set {size}": [f"g{index}" for index in range(size, 3 * size, 2)] for size in range(3, 40)}
FRAME = pd.DataFrame(X).add_prefix("g")


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize(
    "options", [{}, {"kind": "sum_of_squares", "covariates": ROWS % 2}, {"subjects": MICE}]
)
def test_each_set_gets_its_own_manova(library, options):
    options = {"n_resamples": 99, "rng": 0, **options}
    found = hdlss.set_tests(library(X), GROUPS, SETS, feature_names=FRAME.columns, **options).table()
    for name in ("set 30", "set 39", *["set 5"] * (library.dtype is np.float64)):
        alone = hdlss.manova(FRAME[SETS[name]], GROUPS, **options)
        for field in ("statistic", "r_squared", "pvalue"):
            assert found.loc[name, field] == pytest.approx(getattr(alone, field), rel=30 * library.tolerance)
    assert_close(found["qvalue"], stats.false_discovery_control(found["pvalue"]), 1e-6)


def test_sets_from_a_file_and_members_that_the_data_lacks(tmp_path):
    text = 'one\tabout\tg1\tg2\tg2\tother\t\t\r\n\r\n"two, quoted"\t\tnone\r\n'
    for content in (text.encode("utf-8-sig"), gzip.compress(text.encode())):
        (tmp_path / "sets.gmt").write_bytes(content)
        table = hdlss.set_tests(FRAME, GROUPS, tmp_path / "sets.gmt", n_resamples=19).table()
        assert table[["size", "absent"]].T.to_dict("list") == {"one": [2, 1], "two, quoted": [0, 1]}
        assert table["qvalue"].tolist() == [table["pvalue"]["one"], 1]
    with pytest.raises(ValueError, match="No member of any set"):
        hdlss.set_tests(FRAME, GROUPS, {"a": ["G1"]})
    for content, message in (("one,about,g1,g2\n", r"Line 1 .* tabs"), ("", "holds no set")):
        (tmp_path / "sets.gmt").write_text(content)
        with pytest.raises(ValueError, match=message):
            hdlss.set_tests(FRAME, GROUPS, tmp_path / "sets.gmt")


def test_a_feature_with_gaps_gets_the_test_of_its_subjects_that_are_left():
    """Without whole mice the design stays balanced, so the effect is that of the others' means."""
    gappy = X.copy()
    gappy[np.isin(MICE, [0, 5]), 0] = np.nan
    gappy[GROUPS == 0, 1] = np.nan
    with pytest.warns(said.InestimableWarning, match="column 1"):
        found = hdlss.feature_tests(gappy, GROUPS, subjects=MICE, missing="mean")
    assert_close(found.effect[0, 0], np.nanmean(gappy[12:, 0]) - np.nanmean(gappy[:12, 0]))
    assert found.n_observed[:3].tolist() == [18, 12, 24]
    assert np.isnan([found.effect[0, 1], found.pvalue[1]]).all()
    assert_close(found.degrees_of_freedom[2] - found.degrees_of_freedom[0], 2, 0.05)
    assert_close(found.effect[:, 2:], hdlss.feature_tests(X, GROUPS, subjects=MICE).effect[:, 2:])


@pytest.mark.parametrize("effect", [GROUPS, ROWS % 3], ids=["between", "within"])
def test_subjects_with_gaps_keep_the_level(effect):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(8, 3000))[MICE] + rng.normal(size=(24, 3000))
    data = data * np.exp(rng.normal(0, 0.4, 3000))
    data[rng.random(data.shape) < 0.15] = np.nan
    table = hdlss.feature_tests(data, effect, subjects=MICE, missing="mean").feature_table()
    for _, pvalues in table.filter(regex="^pvalue").items():
        assert 0.03 < np.mean(pvalues.dropna() <= 0.05) < 0.065

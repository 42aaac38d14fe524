"""Read counts, sets and labels in the forms that users bring."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdlss
from hdlss import warnings as said
from support import assert_close, assert_same, spiked


def read_counts(n_samples=12, n_features=600, level=3):
    rng = np.random.default_rng(0)
    means = rng.gamma(20, np.exp(rng.normal(level, 2, n_features)) / 20, (n_samples, n_features))
    reads = rng.poisson(means * rng.uniform(0.5, 2, (n_samples, 1)))
    return pd.DataFrame(reads).add_prefix("g").add_prefix("s", axis=0)


@pytest.mark.parametrize("sizes", [(3, 9), (2, 2, 8), (15, 25)])
def test_groups_keep_what_filter_by_expr_keeps(library, sizes):
    reads = read_counts(sum(sizes)).to_numpy()
    depths, needed = reads.sum(axis=1), min(sizes) if min(sizes) <= 10 else 10 + 0.7 * (min(sizes) - 10)
    per_million = 1e6 * reads / depths[:, None]
    expected = (np.sum(per_million >= 10 / np.median(depths) * 1e6, axis=0) >= needed) & (reads.sum(0) >= 15)
    found = hdlss.from_counts(library(reads), np.repeat(np.arange(len(sizes)), sizes))
    np.testing.assert_array_equal(found.kept, expected)


def test_a_gene_of_one_small_group_is_kept_without_the_groups():
    counts = read_counts().assign(pair=[0] * 10 + [60, 90], lone=[0] * 11 + [900])
    assert "pair" in hdlss.from_counts(counts).feature_names
    assert "lone" in hdlss.from_counts(counts).dropped


def test_library_sizes_are_matched_by_name_and_remembered(tmp_path):
    counts = read_counts()
    sizes = pd.Series(1e5 * (1 + np.arange(12)), counts.index)
    data = hdlss.from_counts(counts, library_sizes=sizes[::-1])
    assert_close(data.library_sizes, sizes)
    hdlss.pca(data).save(tmp_path / "fit")
    fit = hdlss.load(tmp_path / "fit")
    assert_close(fit.transform(hdlss.from_counts(counts[:2], library_sizes=sizes)), fit.scores[:2])
    with pytest.raises(ValueError, match="library_sizes"):
        fit.transform(hdlss.from_counts(counts))
    with pytest.raises(ValueError, match=r"positive.*'s0'"):
        hdlss.from_counts(counts, library_sizes=sizes - 1e5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda counts: np.log2(counts + 1), "logarithms"),
        (lambda counts: counts * 1e5, "intensities"),
        (lambda counts: 1e6 * counts.div(counts.sum(axis=1), axis=0), "scaled to one total"),
        (lambda counts: pd.concat([counts, counts.sum().to_frame("all").T]), "'all' is the sum"),
    ],
)
def test_what_is_not_counts_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        hdlss.from_counts(change(read_counts()))
    assert hdlss.from_counts(change(read_counts()), min_count=1, assume="counts").shape[0] > 2


def test_a_row_of_totals_is_left_out_whatever_its_name():
    counts = read_counts()
    with pytest.warns(said.SummaryFeatureWarning, match="Summe"):
        found = hdlss.from_counts(counts.assign(Summe=counts.sum(axis=1)), np.arange(12) % 2)
    assert_close(np.asarray(found), np.asarray(hdlss.from_counts(counts, np.arange(12) % 2)))


def test_a_fit_of_counts_refuses_raw_counts_and_another_width():
    counts = read_counts()
    fit = hdlss.pca(hdlss.from_counts(counts))
    for raw in (counts, counts * 1.003, counts.iloc[0]):
        with pytest.raises(ValueError, match="from_counts"):
            fit.transform(raw)
    with pytest.raises(ValueError, match="601 columns"):
        hdlss.pca(hdlss.from_counts(counts.to_numpy())).transform(
            hdlss.from_counts(np.c_[counts, counts["g1"]])
        )


@pytest.mark.parametrize("test", [hdlss.feature_tests, hdlss.manova])
def test_depth_that_follows_the_effect_is_taken_out(test):
    groups = np.arange(12) % 2
    counts = np.random.default_rng(1).binomial(read_counts(12, 5000), np.where(groups, 1 / 30, 1)[:, None])
    source = hdlss.from_counts(counts)

    def rejected(data):
        return np.mean(test(data, groups, n_resamples=99, rng=0).pvalue <= 0.05)

    assert rejected(source) == rejected(hdlss.prepare(source)) < 0.07
    assert rejected(np.asarray(source)) > 0.1
    # Where the depth does not follow the effect, the values stay edgeR's.
    source = hdlss.from_counts(read_counts(12, 5000))
    assert_close(
        test(source, groups, rng=0).statistic, test(np.asarray(source), groups, rng=0).statistic, 1e-6
    )


X = pd.DataFrame(spiked(12, 30)).add_prefix("Gene")
GROUPS = np.arange(12) % 2
SETS = {"a": list(X.columns[:8]), "b": list(X.columns[5:20])}
LONG = pd.DataFrame([(name, gene) for name in SETS for gene in SETS[name]], columns=["term", "gene"])
FLAGS = pd.DataFrame({name: X.columns.isin(genes).astype(int) for name, genes in SETS.items()}, X.columns)


@pytest.mark.parametrize(
    "sets",
    [
        LONG,
        LONG[["gene", "term"]],
        LONG.assign(weight=0.5),
        LONG.set_index("term")["gene"],
        LONG.set_index("gene")["term"],
        pl.from_pandas(LONG),
        LONG.assign(gene=[X.columns.get_loc(gene) for gene in LONG["gene"]]),
        FLAGS[::-1],
        FLAGS[:25] > 0,
        FLAGS.T,
        FLAGS.reset_index(),
        FLAGS.to_numpy(),
        FLAGS.to_numpy().T,
        {name: column.to_numpy() for name, column in FLAGS.items()},
        pd.Series(SETS),
        pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()}),
    ],
    ids=range(16),
)
def test_sets_in_every_form(sets):
    found = hdlss.set_tests(X, GROUPS, sets, rng=0)
    assert found.sizes == (8, 15)
    assert_same(found, hdlss.set_tests(X, GROUPS, SETS, rng=0))


@pytest.mark.parametrize(
    ("spell", "cause"), [(str.upper, "letter case"), ("{}.12".format, "versions"), ("x{}".format, "species")]
)
def test_absent_members_are_explained(spell, cause):
    others = [spell(gene) for gene in X.columns[2:]]
    with pytest.warns(said.AbsentMembersWarning, match=cause):
        hdlss.set_tests(X, GROUPS, {"a": ["Gene0", *others]})
    with pytest.raises(ValueError, match=cause):
        hdlss.set_tests(X, GROUPS, {"a": others})


def test_a_cut_file_of_sets_is_named(tmp_path):
    (tmp_path / "cut.gmt.gz").write_bytes(gzip.compress(b"A\t\tGene1\n" * 9)[:-12])
    with pytest.raises(ValueError, match=r"cut\.gmt\.gz is truncated"):
        hdlss.set_tests(X, GROUPS, tmp_path / "cut.gmt.gz")


@pytest.mark.parametrize(
    "pair", [("Control.", "Control"), ("\uff37\uff34", "WT"), ("wild-type", "wild type"), ("day_1", "day1")]
)
def test_labels_that_differ_by_punctuation_or_width(pair):
    with pytest.warns(said.LabelSpellingWarning):
        hdlss.manova(X, [*pair, "other"] * 4)


@pytest.mark.parametrize(
    "pair", [("CD4+", "CD4-"), ("CD4", "CD4-"), ("+/-", "-/-"), ("1.5 h", "15 h"), ("1-11", "11-1"), (-1, 1)]
)
def test_signs_and_decimal_points_tell_labels_apart(pair):
    assert hdlss.manova(X, [*pair] * 6).pvalue > 0


def test_a_column_of_ids_is_refused_before_its_design_is_made(monkeypatch):
    monkeypatch.setattr(np.linalg, "svd", None)
    ids = [f"id{row}" for row in range(5000)]
    for options in ({}, {"contrast": {"id1": 1, "id2": -1}}):
        with pytest.raises(ValueError, match="degrees of freedom"):
            hdlss.feature_tests(np.random.default_rng(0).normal(size=(5000, 3)), ids, **options)


def test_few_whole_ages_declared_doses_and_scores_from_zero_to_nine():
    with pytest.warns(said.ColumnReadingWarning, match="quantity"):
        hdlss.feature_tests(X[:8], [61, 45, 45, 70, 52, 61, 38, 70], moderate=True, n_resamples=0)
    doses = np.tile([0.1, 0.5, 2.5], 4)
    found = hdlss.feature_tests(
        X, pd.Categorical(doses), contrast={2.5: 1, 0.5: -1}, moderate=True, weights=None
    )
    assert_close(found.effect[0], X[doses == 2.5].mean() - X[doses == 0.5].mean())
    hdlss.pca(np.random.default_rng(0).integers(10, size=(120, 300)), 1)


def test_loadings_of_wavelengths_are_a_curve():
    wavelengths = np.arange(900, 960, 2)[::-1]
    fit = hdlss.pca(X.to_numpy(), feature_names=wavelengths)
    curve = hdlss.plot.loadings(fit).lines[0]
    assert_close(curve.get_xydata(), np.c_[wavelengths, fit.loadings[0]][::-1])
    assert hdlss.plot.loadings(hdlss.pca(X.to_numpy(), feature_names=np.arange(30) ** 2 + 7)).patches

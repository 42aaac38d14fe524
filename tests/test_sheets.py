"""Sample sheets and names, as people have them."""

import datetime
import io
import pickle
import unicodedata

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from matplotlib.figure import Figure
from scipy import stats

import hdlss
from hdlss import warnings as said
from hdlss.estimators import DiscriminantClassifier, DistanceClassifier, NoiseReducedPCA
from hdlss_backends import to_host
from support import assert_close, assert_same, spiked

N = 30
ROWS = np.arange(N)
X, ARMS = spiked(N), np.array(["placebo", "low", "high"])[ROWS % 3]
FRAME = pd.DataFrame(X, [f"p{row}" for row in ROWS]).add_prefix("g")
SHUFFLE = np.random.default_rng(0).permutation(N)
LEVELS = ["placebo", "unused", "low", "high"]


def effects(data, effect, **options):
    return hdlss.feature_tests(data, effect, weights=None, n_resamples=0, **options)


def mean_of(arm, data=X):
    return data[arm == ARMS].mean(axis=0)


def arrow(ordered):
    return pa.DictionaryArray.from_arrays([LEVELS.index(arm) for arm in ARMS], LEVELS, ordered=ordered)


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(ARMS, LEVELS),
        pd.DataFrame({"arm": pd.Categorical(ARMS, LEVELS)}),
        pl.Series(ARMS, dtype=pl.Enum(LEVELS)),
        pl.DataFrame({"arm": pl.Series(ARMS, dtype=pl.Enum(LEVELS))}),
        pa.table({"arm": arrow(True)}),
        pd.Series(pd.arrays.ArrowExtensionArray(arrow(True))),
    ],
    ids=lambda column: type(column).__module__,
)
def test_a_declared_order_sets_the_reference(column):
    found = effects(X, column)
    assert found.effect_names == ("low - placebo", "high - placebo")
    assert_close(found.effect[1], mean_of("high") - mean_of("placebo"))
    assert hdlss.pairwise_manova(X, column, n_resamples=59).pairs[0] == ("placebo", "low")
    assert hdlss.manova(X, column, n_resamples=19).effect_names == found.effect_names


@pytest.mark.parametrize("column", [pl.Series(ARMS, dtype=pl.Categorical), arrow(False)])
def test_an_accidental_order_does_not(column):
    assert effects(X, column).effect_names == ("low - high", "placebo - high")


def test_a_table_says_what_it_compares():
    assert "True - False" in effects(X, ARMS == "low").feature_table().to_string()


def test_what_cannot_be_estimated_is_nan_and_named():
    for alone, known in (("high", []), ("low", [1])):
        with pytest.warns(said.InestimableWarning, match="low - high"):
            found = effects(X, ARMS, covariates=alone == ARMS)
        assert np.flatnonzero(~np.isnan(found.effect[:, 0])).tolist() == known
        assert np.array_equal(np.isnan(found.standard_error), np.isnan(found.effect))
    assert_close(found.effect[1], mean_of("placebo") - mean_of("high"))
    with pytest.warns(said.InestimableWarning, match="low - high"):
        hdlss.manova(X, ARMS, covariates=ARMS == "low", n_resamples=19)
    with pytest.warns(said.InestimableWarning, match="'high'.*weight 0"):
        hdlss.manova(X, ARMS, weights=1.0 * (ARMS != "high"), n_resamples=19)


def test_nested_subjects_get_safe_advice():
    with pytest.raises(ValueError, match=r"subjects=.*means of each"):
        hdlss.manova(X, ROWS // 15, covariates={"mouse": ROWS // 3})
    with pytest.raises(ValueError, match=r"means of each.*subjects="):
        hdlss.schott_test(X, ROWS // 15, strata=ROWS // 3)


AGES = np.repeat([19, 24, 25, 33, 40, 41, 48, 55, 59, 63, 64, 70, 71, 77, 85], 2)[SHUFFLE]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("donor", np.minimum(ROWS // 2, 14) + (ROWS == 29)),
        ("day", 7 * (ROWS // 10) ** 2),
        ("x", AGES.astype(str)),
        ("x", 1.0 + ROWS // 10),
        ("x", AGES),
        ("bmi", [f"{age},5" for age in AGES]),
        ("x", [f"{age} y" for age in AGES]),
        ("age", ["unknown", "unknown", *map(str, np.sort(AGES)[2:])]),
    ],
)
def test_a_doubtful_reading_is_named(name, values):
    with pytest.warns(said.ColumnReadingWarning, match=name):
        hdlss.pca(X, covariates={name: values})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("donor", 500 + ROWS // 2),
        ("x", (ROWS // 10).astype(str)),
        ("day", 7.0 * (ROWS // 10) ** 2),
        ("x", 1.0 * AGES),
        ("age", pd.Categorical(AGES)),
        ("x", np.array(["AaBb", "aabb", "AABB"])[ROWS // 10]),
        ("x", np.array(["01/02/2024", "02/01/2024", "03/01/2024"])[ROWS // 10]),
        ("treatment", np.array(["none", "a", "b"])[ROWS // 10]),
        ("x", ROWS // 10 - 1),
    ],
)
def test_a_sound_column_is_silent(name, values):
    assert hdlss.pca(X, covariates={name: values}).design.rank


@pytest.mark.parametrize("pair", [("M", "m"), ("ko", "KO"), ("2", "2.0"), ("2024-03-05", "5/3/2024")])
def test_two_spellings_of_one_label(pair):
    with pytest.warns(said.LabelSpellingWarning, match=pair[1]):
        hdlss.pca(X, covariates=np.array([*pair, "other"])[ROWS // 10])


@pytest.mark.parametrize("code", ["NA", "", "nan", "#N/A", -9])
def test_codes_for_a_missing_label(code):
    labels = [code if row < 4 else type(code)(row % 2) for row in ROWS]
    for call in (
        lambda: hdlss.pca(X, covariates=labels),
        lambda: hdlss.schott_test(X, labels, n_resamples=19),
        lambda: DistanceClassifier().fit(X, labels),
    ):
        with pytest.warns(said.MissingCodeWarning, match=repr(code)):
            call()
    with pytest.warns(said.MissingCodeWarning, match="-9"):
        hdlss.pca(X, covariates={"age": np.where(ROWS < 2, -9.0, AGES)})


def test_unicode_forms_are_one_name(tmp_path):
    def decomposed(text):
        return unicodedata.normalize("NFD", text)

    frame, sites = FRAME.add_prefix("\u00e9"), ["Z\u00fcrich", "Bern"] * 15
    fit = hdlss.pca(frame, covariates=[*sites[:10], *map(decomposed, sites[10:])])
    assert_same(fit, hdlss.pca(frame, covariates=sites))
    fit.save(tmp_path / "fit")
    new = frame.rename(columns=decomposed).iloc[:, ::-1]
    assert_close(
        hdlss.load(tmp_path / "fit").transform(new, covariates=list(map(decomposed, sites))), fit.scores
    )


def test_a_default_index_that_is_matched_by_number():
    labels = pd.Series(ARMS)
    for rows in (SHUFFLE, np.sort(SHUFFLE[:24])):
        frame = pd.DataFrame(X).iloc[rows]
        with pytest.warns(said.RowNumberWarning, match="position"):
            found = effects(frame, labels)
        assert_same(found, effects(frame, labels.loc[frame.index]))
        with pytest.warns(said.RowNumberWarning):
            DistanceClassifier().fit(frame, labels)


@pytest.mark.parametrize("name", ["1_2", "1E2"])
def test_a_name_that_python_could_read_as_a_number(name):
    with pytest.raises(ValueError, match=name):
        effects(
            X, pd.Series(np.arange(200) % 2, range(1, 201)), sample_names=[name, *map(str, range(13, 42))]
        )


@pytest.mark.parametrize("container", [lambda frame: frame, anndata.AnnData, hdlss.prepare])
@pytest.mark.parametrize("kind", [DistanceClassifier, DiscriminantClassifier])
def test_a_classifier_matches_labels_and_weights_by_name(container, kind):
    data, labels = container(FRAME), pd.Series(ARMS, FRAME.index)
    model = kind().fit(data, labels.iloc[SHUFFLE].to_frame())
    right, weights = model.predict(data) == ARMS, pd.Series(ROWS**2.0, FRAME.index)
    assert model.score(data, labels[::-1], weights.iloc[SHUFFLE]) == pytest.approx(
        np.average(right, weights=weights)
    )


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_an_anndata_with_repeated_names():
    for frame, part in (
        (FRAME.rename(columns={"g150": "g1"}), np.s_[:, :99]),
        (FRAME.rename({"p1": "p0"}), np.s_[1:]),
    ):
        adata = anndata.AnnData(frame)
        assert_close(hdlss.pca(adata).to_anndata(adata).varm["PCs"], hdlss.pca(X).components.T)
        with pytest.raises(ValueError, match="repeats the names"):
            hdlss.pca(adata[part]).to_anndata(adata)


def test_scanpy_s_projection_holds_or_finds_no_directions():
    adata = hdlss.pca(FRAME).to_anndata(anndata.AnnData(FRAME))
    assert adata.uns["pca"]["params"]["use_highly_variable"] is False
    assert_close((X - X.mean(axis=0)) @ adata.varm["PCs"], adata.obsm["X_pca"])
    for options in ({"standardize": True}, {"covariates": ARMS}):
        assert list(hdlss.pca(FRAME, **options).to_anndata(adata).varm) == ["components"]


def test_pandas_output_keeps_the_names_of_any_container():
    with sklearn.config_context(transform_output="pandas"):
        model = NoiseReducedPCA()
        scores = model.fit_transform(anndata.AnnData(FRAME))
        one = model.transform(FRAME.loc["p7"])
    assert scores.index.equals(FRAME.index)
    pd.testing.assert_frame_equal(one, scores.loc[["p7"]])
    assert_close(model.inverse_transform(scores.iloc[:, ::-1]), model.inverse_transform(scores.to_numpy()))


def test_scores_are_matched_by_their_columns_names():
    fit = hdlss.pca(FRAME, weights=1.0 + ROWS % 2)
    assert_close(fit.inverse_transform(fit.sample_table().iloc[:, ::-1]), fit.inverse_transform(fit.scores))
    with pytest.raises(ValueError, match="component_1"):
        fit.inverse_transform(fit.sample_table().drop(columns="component_1"))


def test_dates_are_the_same_in_every_container():
    days = [datetime.date(2024, 1, 1 + row // 10) for row in ROWS.tolist()]
    forms = [
        days,
        pd.to_datetime(days),
        np.array(days, "M8[ns]"),
        pl.Series(days).cast(pl.Datetime),
        pa.array(days),
    ]
    for form in forms:
        fit = hdlss.pca(X, covariates=form)
        for other in forms:
            assert_close(fit.transform(X, covariates=other), fit.scores)


def test_the_null_distribution_of_feature_tests_is_drawn():
    result = hdlss.feature_tests(X, ARMS, n_resamples=99, rng=0)
    assert (
        hdlss.plot.null_distribution(result, ax=Figure().subplots()).lines[0].get_xdata()[0]
        == result.statistic.max()
    )


def test_with_gaps_an_effect_is_nan_exactly_when_it_cannot_be_estimated(library):
    data = X.copy()
    for column, lacking in enumerate([["high"], ["low"], ["placebo"], ["low", "placebo"], list(ARMS)]):
        data[np.isin(ARMS, lacking), column] = np.nan
    with pytest.warns(said.InestimableWarning, match="2 features.*columns 3, 4"):
        found = effects(library(data), ARMS, missing="mean")
    expected = np.array([mean_of(arm, data) - mean_of("high", data) for arm in ("low", "placebo")])
    np.testing.assert_allclose(to_host(found.effect), expected, atol=10 * library.tolerance)


@pytest.mark.parametrize("call", [hdlss.pca, hdlss.diagnose, lambda X: effects(pd.DataFrame(X), ARMS)])
def test_zeros_among_log_intensities(call):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="missing_value=0"):
        call(np.where(rng.random(X.shape) < 0.1, 0, rng.normal(22, 2, 200) + X / 5))
    counts = rng.poisson(np.exp(X / 20 - 1))
    for sound in (counts, np.log2(1 + 1e6 * counts / counts.sum(axis=1, keepdims=True)), np.maximum(X, 0)):
        call(sound)


def test_new_samples_that_share_few_features():
    renamed = FRAME.rename(columns={name: f"{name}.1" for name in FRAME.columns[40:]})
    for call in (
        hdlss.pca(FRAME, missing="mean").transform,
        DistanceClassifier(missing="mean").fit(FRAME, ARMS).predict,
    ):
        with pytest.raises(ValueError, match="40 of the fit's 200"):
            call(renamed)


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.Index(5 + 2 * np.arange(n)),
        lambda n: pd.Index(900.1 + np.arange(n, dtype=np.float32)),
        lambda n: pd.Index(np.linspace(1, 2, n)),
        lambda n: pd.date_range("2024-03-01", periods=n),
        lambda n: pd.date_range("2024-03-20", periods=n, tz="Europe/Oslo"),
        lambda n: pd.Index(pd.date_range("2024-03-01", periods=n).date),
        lambda n: pd.period_range("2024-03", periods=n, freq="M"),
        lambda n: pd.MultiIndex.from_arrays([["a"] * n, range(n)]),
    ],
)
def test_tables_join_on_the_labels_as_given(index, tmp_path):
    frame = pd.DataFrame(X, index(N), index(200))
    hdlss.pca(frame).save(tmp_path / "fit")
    fits = [hdlss.load(tmp_path / "fit"), pickle.loads(pickle.dumps(hdlss.pca(frame)))]
    for result in (*fits, hdlss.diagnose(frame)):
        assert list(result.sample_table(as_given=True).index) == list(frame.index)
    for result in (*fits, effects(frame, ARMS)):
        assert list(result.feature_table(as_given=True).index) == list(frame.columns)
        assert isinstance(result.feature_table().index[0], str)


def test_p_values_below_the_range_of_float32():
    groups, data = np.arange(120) % 2, np.random.default_rng(0).normal(size=(120, 50)).astype(np.float32)
    data[:, :3] += groups[:, None] * [6, 15, 9]
    found, expected = (
        effects(data, groups),
        stats.ttest_ind(data[::2].astype(float), data[1::2].astype(float)).pvalue,
    )
    np.testing.assert_allclose(found.feature_table()["pvalue"], expected, rtol=0.01)
    assert found.top_features(3) == [1, 2, 0]


@pytest.mark.parametrize("read", [lambda file: pd.read_csv(file, index_col=0), pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("title", "separator", "cause"), [("", ";", "separator ';'"), ("Study 12,,\n", ",", "title")]
)
def test_a_sheet_that_was_parsed_wrongly(read, title, separator, cause):
    lines = [("id", "arm", "age"), *zip(FRAME.index, ARMS, map(str, AGES + 0.5), strict=True)]
    sheet = read(io.StringIO(title + "\n".join(map(separator.join, lines))))
    with pytest.raises(ValueError, match=cause):
        hdlss.pca(FRAME, covariates=sheet)

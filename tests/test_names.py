"""Names come in by one door, decide every match, and come out again."""

import pickle

import anndata
import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from matplotlib.figure import Figure

import hdlss
from hdlss.warnings import NameMismatchWarning
from support import ANALYSES, MEAN_TESTS, assert_close, assert_same, spiked

X, NEW, GROUPS = spiked(), spiked(4, seed=1), np.arange(30) % 2
SAMPLES, GENES = tuple(f"s{i}" for i in range(30)), tuple(f"g{i}" for i in range(200))
TABLE, FIT = pd.DataFrame(X, SAMPLES, GENES), hdlss.pca(X)
LABELS = pd.Series(GROUPS, SAMPLES)


def annotated(table, convert=np.asarray):
    return anndata.AnnData(convert(table.to_numpy()), obs=table[[]], var=table.T[[]])


def backed(table, path, convert=np.asarray):
    annotated(table, convert).write_h5ad(path / f"{table.shape}.h5ad")
    return anndata.read_h5ad(path / f"{table.shape}.h5ad", backed="r")


CONTAINERS = {
    "pandas": lambda table, path: table,
    "objects": lambda table, path: table.astype(object),
    "sparse frame": lambda table, path: table.astype(pd.SparseDtype(float, 0)),
    "arrow": lambda table, path: pa.Table.from_pandas(table),
    "series": lambda table, path: [
        row.sample(frac=1, random_state=i) if i else row for i, (_, row) in enumerate(table.iterrows())
    ],
    "xarray": lambda table, path: xr.DataArray(table),
    "xarray of dask": lambda table, path: xr.DataArray(table).chunk({"dim_1": 70}),
    "anndata": lambda table, path: annotated(table),
    "anndata view": lambda table, path: annotated(table)[:, :],
    "sparse anndata": lambda table, path: annotated(table, scipy.sparse.csr_matrix),
    "backed": backed,
    "backed csr": lambda table, path: backed(table, path, scipy.sparse.csr_matrix),
    "backed csc": lambda table, path: backed(table, path, scipy.sparse.csc_matrix),
}


@pytest.fixture(params=CONTAINERS)
def contain(request, tmp_path):
    return lambda table: CONTAINERS[request.param](table, tmp_path)


def test_every_container_gives_its_values_and_names(contain):
    data = contain(TABLE)
    fit = hdlss.pca(data)
    assert_same(fit, FIT)
    assert (fit.sample_names, fit.feature_names) == (SAMPLES, GENES)
    assert_same(hdlss.lfd_test(data, LABELS[::-1], n_resamples=49, rng=0), ANALYSES["lfd_test"](X))
    assert_close(
        hdlss.estimators.NoiseReducedPCA().fit(data).transform(data), hdlss.noise_reduced_pca(X).scores
    )


def test_new_samples_with_features_reordered_absent_and_extra(contain):
    fit, gappy = hdlss.pca(TABLE, missing="mean"), np.where(np.arange(200) % 7 == 0, np.nan, NEW)
    new = pd.DataFrame(gappy, list("abcd"), GENES).dropna(axis=1).assign(other=np.inf).iloc[:, ::-1]
    assert_close(fit.transform(new := contain(new)), fit.transform(gappy))
    with pytest.raises(ValueError, match="lacks 29 of the fit's features: 'g0', 'g7'"):
        fit.transform(new, missing="raise")


def test_errors_name_the_sample_and_the_feature(contain):
    with pytest.raises(ValueError, match="sample 's7', feature 'g31'"):
        hdlss.pca(contain(TABLE.mask(TABLE.eq(X[7, 31]))))


@pytest.mark.parametrize("name", MEAN_TESTS)
def test_labels_and_strata_come_from_a_longer_sheet_in_another_order(name):
    strata = np.arange(30) // 6
    sheet = pd.DataFrame({"group": [*GROUPS, None], "batch": [*strata, 9]}, [*SAMPLES, "x"]).sample(
        frac=1, random_state=0
    )
    found = MEAN_TESTS[name](
        X, sheet.group, strata=xr.DataArray(sheet.batch), sample_names=SAMPLES, n_resamples=49, rng=0
    )
    assert_same(found, ANALYSES[name](X, strata=strata))


@pytest.mark.parametrize(
    "labels",
    [
        pa.array(GROUPS),
        pa.chunked_array([GROUPS[:9], GROUPS[9:]]),
        xr.DataArray(GROUPS),
        dask.array.from_array(GROUPS),
        dask.dataframe.from_pandas(LABELS, 2),
        pd.Series(GROUPS),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_other_libraries(labels):
    assert_same(hdlss.schott_test(TABLE, labels, n_resamples=49, rng=0), ANALYSES["schott_test"](X))


@pytest.mark.parametrize("make", [pa.array, pl.Series, pd.Series, xr.DataArray, list])
def test_a_null_label_is_named(make):
    with pytest.raises(ValueError, match=r"missing label at row 2 \(sample 's2'\)"):
        hdlss.schott_test(TABLE, make(["a", "b", None] + ["a"] * 27))


def test_names_that_cannot_be_matched():
    with pytest.raises(ValueError, match="no entry for 1 of the samples: 's3'"):
        hdlss.schott_test(TABLE, LABELS.rename({"s3": "t3"}))
    with pytest.raises(ValueError, match="repeats the names 's0'"):
        hdlss.schott_test(TABLE, pd.concat([LABELS, LABELS[:1]]))
    with pytest.raises(ValueError, match="has 31 labels"):
        hdlss.schott_test(pd.DataFrame(X), pd.Series([*GROUPS, 0]))
    with pytest.warns(NameMismatchWarning, match="by position"):
        found = hdlss.schott_test(TABLE, LABELS.add_prefix("x"), n_resamples=49, rng=0)
    assert_same(found, ANALYSES["schott_test"](X))
    with pytest.raises(ValueError, match=r"pass X\.T"):
        hdlss.pca(TABLE).transform(TABLE.T)


def test_default_numbering_is_matched_too(tmp_path):
    shuffled = pd.Series(GROUPS).sample(frac=1, random_state=0)
    assert_same(
        hdlss.schott_test(pd.DataFrame(X), shuffled, n_resamples=49, rng=0), ANALYSES["schott_test"](X)
    )
    hdlss.pca(pd.DataFrame(X)).save(tmp_path / "fit")
    fit, backwards = hdlss.load(tmp_path / "fit"), pd.DataFrame(NEW).iloc[:, ::-1]
    assert (fit.sample_names, fit.feature_names) == (None, None)
    assert_close(fit.transform(backwards), FIT.transform(NEW))
    with pytest.warns(NameMismatchWarning, match="no names"):
        FIT.transform(backwards)


def test_numbers_as_names_match_in_any_spelling():
    bands = np.round(900 + 0.1 * np.arange(200), 1)
    for fitted in (bands, bands.astype("f4"), bands.astype("f4").astype(float)):
        fit = hdlss.pca(X, feature_names=fitted)
        assert_close(fit.transform(pd.DataFrame(NEW, columns=bands).iloc[:, ::-1]), FIT.transform(NEW))
    padded, sheet = [f"{i:05}" for i in range(1, 31)], pd.Series(GROUPS, range(1, 31))[::-1]
    assert_same(
        hdlss.schott_test(X, sheet, sample_names=padded, n_resamples=49, rng=0), ANALYSES["schott_test"](X)
    )


def test_shown_names_and_the_table_s_own_both_match(tmp_path):
    symbols = pd.Series([f"symbol{i}" for i in range(200)], GENES)
    hdlss.pca(TABLE, feature_names=symbols[::-1]).save(tmp_path / "fit")
    fit = hdlss.load(tmp_path / "fit")
    assert (fit.feature_names, fit.sample_names) == (tuple(symbols), SAMPLES)
    for table in (TABLE, TABLE.rename(columns=symbols)):
        assert_close(fit.transform(table.iloc[:, ::-1]), FIT.scores)


def test_one_sample_and_names_for_a_bare_array():
    fit = hdlss.pca(TABLE)
    for sample in (TABLE.iloc[3, ::-1], xr.DataArray(TABLE)[3, ::-1]):
        assert_close(fit.transform(sample), FIT.scores[3:4])
    assert_close(
        hdlss.estimators.ThresholdedPCA(threshold=0).fit(TABLE).transform(TABLE.iloc[3, ::-1]),
        FIT.scores[3:4],
    )
    assert_close(fit.transform(X[:, ::-1], feature_names=GENES[::-1]), FIT.scores)


def test_other_arguments_are_matched_by_name():
    half, precision = np.arange(30) < 12, np.eye(200) + np.diag(np.arange(199) / 400, 1)
    assert_same(
        hdlss.cross_data_pca(TABLE, first_half=pd.Series(half, SAMPLES)[::-1]),
        hdlss.cross_data_pca(X, first_half=half),
    )
    named = pd.DataFrame(precision, GENES, GENES).iloc[::-1, ::-1]
    assert_same(
        ANALYSES["cai_xia_test"](TABLE, precision=named), ANALYSES["cai_xia_test"](X, precision=precision)
    )
    directions = pd.DataFrame(FIT.components, columns=GENES)
    assert not hdlss.metrics.direction_error(directions, directions.iloc[:, ::-1]).any()
    assert_close(hdlss.pca([TABLE, TABLE.iloc[::-1, ::-1]]).scores[1], FIT.scores)
    ax = hdlss.plot.scores(
        hdlss.pca(TABLE), LABELS[::-1], new=TABLE[:4], new_groups=LABELS, ax=Figure().subplots()
    )
    assert_close(ax.collections[0].get_offsets(), FIT.scores[::2])
    assert_close(ax.collections[3].get_offsets(), FIT.scores[1:4:2])


def test_tables_hold_the_names():
    fit = hdlss.automatic_sparse_pca(TABLE, omega=0.5)
    assert_close(fit.sample_table().loc["s4"].to_numpy(), fit.scores[4])
    assert set(fit.feature_table().index) == {*fit.top_features(0, 99), *fit.top_features(1, 99)}
    gene = fit.top_features(1)[0]
    assert fit.feature_table().loc[gene, "component_1"] == fit.loadings[1, GENES.index(gene)]
    assert hdlss.pca(pd.DataFrame(X, range(5, 35))).sample_table().index.tolist() == list(range(5, 35))


def test_a_fit_goes_into_an_anndata_by_name():
    adata, fit = annotated(TABLE.iloc[::-1, ::-1]), hdlss.pca(TABLE.iloc[:, :150])
    fit.to_anndata(adata)
    assert_close(adata.obsm["X_pca"], fit.scores[::-1])
    assert_close(adata.varm["PCs"][::-1], np.pad(fit.components.T, [(0, 50), (0, 0)]))
    assert_close(adata.uns["pca"]["variance"], fit.eigenvalues)
    with pytest.raises(ValueError, match="no entry for 2 of the samples"):
        hdlss.pca(TABLE[2:]).to_anndata(untouched := annotated(TABLE))
    assert not untouched.obsm


@pytest.mark.parametrize(
    "name", [name for name in ANALYSES if "count" not in name and name not in ("dimension", "eigenvalues")]
)
def test_every_result_has_items_and_html(name):
    names = [f"<b>{gene}" for gene in GENES]
    batch = ANALYSES[name](np.stack([X, 2 * X]), feature_names=names)
    assert_same(pickle.loads(pickle.dumps(batch[-1])), ANALYSES[name](2 * X))
    assert "<b>" not in (page := batch._repr_html_())
    assert len(page) < 3000
    with pytest.raises(IndexError, match="no problem"):
        batch[2]
    with pytest.raises(TypeError, match="not a stack"):
        batch[0][0]


def test_the_leukaemia_sheet():
    data = hdlss.datasets.load_leukemia()
    sheet = pd.DataFrame(data.samples, data.sample_names)
    assert sheet.loc["01005"].tolist() == ["B", "B2", "BCR/ABL", "M", 53]
    assert sheet[["sex", "age"]].isna().sum().tolist() == [3, 5]
    balanced = hdlss.datasets.load_leukemia(balanced=True)
    assert (balanced.samples["lineage"] == balanced.y).all()


def test_rows_that_were_joined_keep_their_order():
    joined = pd.concat([pd.DataFrame(X[:15]), pd.DataFrame(X[15:])])
    for labels in (pd.Series(GROUPS), pd.Series(GROUPS, joined.index)):
        assert_same(hdlss.schott_test(joined, labels, n_resamples=49, rng=0), ANALYSES["schott_test"](X))


def test_digits_as_column_names_stay_names():
    assert hdlss.pca(pd.DataFrame(X).rename(columns=str)).feature_names == tuple(map(str, range(200)))

"""Likely mistakes draw a warning or advice, codes are gaps, and rounding is not signal."""

import io
from pathlib import Path

import array_api_strict
import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

import hdlss
from hdlss import warnings
from support import ANALYSES, MEAN_TESTS, assert_close, assert_same, spiked, torch

X = spiked()
TABLE = pd.DataFrame(X).add_prefix("g")
RNG = np.random.default_rng(0)
COUNTS = RNG.binomial(2, np.where(np.arange(30)[:, None] < 15, 0.2, 0.2 + 0.7 * (np.arange(300) < 99)))
GAPS = RNG.random(COUNTS.shape) < 0.01
STORES = [
    np.asarray,
    pd.DataFrame,
    pl.DataFrame,
    xr.DataArray,
    scipy.sparse.csr_array,
    dask.array.from_array,
    np.float32,
]


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("code", [-127, -1, 9])
def test_a_code_for_a_gap_is_noticed_and_can_be_declared(store, code, tmp_path):
    coded, gappy = store(np.where(GAPS, code, COUNTS).astype("i1")), np.where(GAPS, np.nan, COUNTS)
    with pytest.raises(ValueError, match=f"missing_value={code}"):
        hdlss.count_spikes(coded)
    with pytest.raises(ValueError, match="assume='no_codes'"):
        hdlss.pca(COUNTS).transform(coded)
    assert hdlss.pca(COUNTS).transform(coded, assume="no_codes").shape == (len(COUNTS), 2)
    with pytest.raises(ValueError, match=f"the code {code}.*missing='mean'"):
        hdlss.pca(coded, missing_value=code)
    hdlss.pca(coded, 1, missing="mean", missing_value=code).save(tmp_path / "fit")
    fit, expected = hdlss.load(tmp_path / "fit"), hdlss.pca(gappy, 1, missing="mean")
    assert_same(fit, expected, 1e-4)
    assert_close(fit.transform(coded), expected.transform(gappy), 1e-4)


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=str)
def test_a_code_on_every_library(library, shape):
    gappy = np.where(np.eye(*shape), np.nan, spiked(*shape))
    coded, expected = np.nan_to_num(gappy, nan=-999.9), hdlss.pca(gappy, missing="mean")
    for data, like in [(library(coded), None), (coded, library([0]))]:
        assert_same(
            hdlss.pca(data, missing="mean", missing_value=-999.9, like=like), expected, library.tolerance
        )


@pytest.mark.parametrize(
    "read", [pd.read_csv, pl.read_csv, lambda file: np.loadtxt(file, delimiter=",", skiprows=1)]
)
def test_saved_row_numbers(read):
    with pytest.warns(warnings.RowCounterWarning, match="rows' numbers"):
        hdlss.pca(read(io.StringIO(TABLE.to_csv())))


@pytest.mark.parametrize("other", ["Case", "case "])
def test_a_label_spelt_in_two_ways(other):
    with pytest.warns(warnings.LabelSpellingWarning, match=repr(other)):
        hdlss.schott_test(X, ["case", other, "control"] * 10, n_resamples=19)


@pytest.mark.parametrize("contain", [pd.DataFrame, xr.DataArray, pa.Table.from_pandas])
def test_features_in_rows(contain):
    data = hdlss.datasets.load_leukemia()
    with pytest.warns(warnings.TransposedWarning, match=r"X\.T"):
        hdlss.pca(contain(pd.DataFrame(data.X[:9].T, data.feature_names, data.sample_names[:9])))


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame(spiked(900, 20)).add_prefix("g").add_prefix("cell", axis=0),
        pd.DataFrame(spiked(900, 20)).add_prefix("sensor"),
        np.stack([[X] * 3] * 3),
        np.stack([spiked(40, 40)] * 3),
        COUNTS - 1,
        RNG.poisson(0.2, (30, 300)),
    ],
    ids=lambda data: str(data.shape),
)
def test_ordinary_data_is_silent(data, recwarn):
    hdlss.count_spikes(data)
    assert not recwarn


@pytest.mark.parametrize("call", [hdlss.pca, hdlss.estimators.NoiseReducedPCA().fit, hdlss.pca(X).transform])
@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: "X.csv", "read_csv"),
        (lambda: Path("X.npy"), "numpy.load"),
        (lambda: {"layer": X}, "from_tree"),
        (lambda: xr.Dataset({"X": xr.DataArray(X)}), "one of its variables"),
        (lambda: dask.dataframe.from_pandas(TABLE, 2), "to_dask_array"),
        (lambda: iter(X), "from_batches"),
        (lambda: torch.utils.data.DataLoader(X), "torch.cat"),
    ],
)
def test_an_error_says_what_to_pass_instead(call, make, advice):
    with pytest.raises(TypeError, match=advice):
        call(make())


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_of_nulls_is_missing(make):
    fit, columns = hdlss.pca(TABLE, missing="mean"), {name: TABLE[name].to_numpy() for name in TABLE}
    assert_close(fit.transform(make(columns | {"g5": [None] * 30})), fit.transform(TABLE.assign(g5=np.nan)))


def test_an_estimator_keeps_the_masks_of_a_list_of_rows():
    masked = np.ma.masked_equal(np.where(np.eye(30, 200), -999, X), -999)
    model, expected = (
        hdlss.estimators.NoiseReducedPCA(missing="mean"),
        hdlss.noise_reduced_pca(masked, missing="mean"),
    )
    assert_close(model.fit_transform(list(masked)), expected.transform(masked))
    assert_same(model.result_, expected)


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=str)
def test_dask_chunks_that_are_sparse(shape):
    data = spiked(*shape)
    assert_same(
        hdlss.pca(dask.array.from_array(data, 17).map_blocks(scipy.sparse.csr_matrix)), hdlss.pca(data)
    )


ROUNDED = np.tile(np.where(np.arange(30) % 2, 0.7 + 0.1, 0.8)[:, None], 50)


@pytest.mark.parametrize(
    "name", ["pca", "empirical_bayes_pca", "bias_adjusted_pca", "cai_xia_test", "feng_test"]
)
def test_features_that_vary_by_rounding_are_constant(name):
    options = {"standardize": True} if name == "pca" else {}
    assert_same(
        ANALYSES[name](np.c_[X, ROUNDED], **options), ANALYSES[name](np.c_[X, 0 * ROUNDED + 0.8], **options)
    )
    with pytest.raises(ValueError, match="no variance"):
        ANALYSES[name](ROUNDED)


@pytest.mark.parametrize("name", MEAN_TESTS)
@pytest.mark.parametrize("seed", range(4))
def test_a_statistic_that_no_relabelling_changes_gives_p_one(name, seed):
    private = np.eye(10)[np.random.default_rng(seed).integers(0, 10, 150)].T
    assert (
        MEAN_TESTS[name](
            np.tile(np.eye(10), 15) if name in ("lfd_test", "srivastava_test") else private, np.arange(10) < 5
        ).pvalue
        == 1
    )


@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=str)
def test_a_huge_mean_survives_a_device_without_float64(shape, tmp_path):
    like = array_api_strict.asarray([0.0], device=array_api_strict.Device("no_float64"))
    data = spiked(*shape) + 1e8
    fit, expected = hdlss.pca(data, like=like), hdlss.pca(data)
    expected.save(tmp_path / "fit")
    assert_close(fit.eigenvalues, expected.eigenvalues, 1e-5)
    for narrow in (fit, hdlss.load(tmp_path / "fit", like=like)):
        assert_close(narrow.transform(data, like=like), expected.scores, 1e-4)


def test_a_design_with_too_few_relabellings():
    groups = np.arange(30) % 2
    with pytest.warns(warnings.FewPermutationsWarning, match="22 of the 30 samples.*not a quantity"):
        hdlss.schott_test(X, groups, strata=np.r_[np.arange(8) // 2, 4:26] / 7)
    with pytest.warns(warnings.FewPermutationsWarning, match=r"below 0\.1\."):
        assert hdlss.schott_test(X[:6] + 99 * groups[:6, None], groups[:6]).pvalue == 0.1


def test_a_declared_code_does_not_hide_another():
    with pytest.raises(ValueError, match="missing_value=255"):
        hdlss.count_spikes(np.where(GAPS, -1, COUNTS).astype("u1"), missing="mean", missing_value=-1)

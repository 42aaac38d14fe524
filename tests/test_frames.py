"""Data frames of pandas and polars."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdlss
from support import assert_close, assert_same, spiked

X = spiked(20, 40)
NAMES = [f"gene {index}" for index in range(40)]
COLUMNS = dict(zip(NAMES, X.T, strict=True))

frames = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


@frames
def test_column_names_become_feature_names(make):
    fit, plain = hdlss.automatic_sparse_pca(make(COLUMNS)), hdlss.automatic_sparse_pca(X)
    assert_same(fit, plain)
    assert fit.feature_names == tuple(NAMES)
    assert fit.top_features(1, 3) == [NAMES[index] for index in plain.top_features(1, 3)]


@frames
def test_transform_matches_columns_by_name(make):
    fit = hdlss.pca(X, feature_names=NAMES)
    assert_close(fit.transform(make({"note": ["text"] * 20, **dict(reversed(COLUMNS.items()))})), fit.scores)
    with pytest.raises(ValueError, match="lacks 2 of the fit's features: 'gene 0', 'gene 1'"):
        fit.transform(make({name: COLUMNS[name] for name in NAMES[2:]}))


@pytest.mark.parametrize("dtype", ["Float64", "Int32", "double[pyarrow]", "int64[pyarrow]", "polars"])
def test_nullable_and_arrow_types(dtype):
    data = X.round()
    data[3, 5] = np.nan
    frame = pd.DataFrame(data, columns=NAMES)
    frame = pl.from_pandas(frame).cast(pl.Int32) if dtype == "polars" else frame.astype(dtype)
    assert_same(hdlss.pca(frame, missing="mean"), hdlss.pca(data, missing="mean"))
    with pytest.raises(ValueError, match="row 3, column 5"):
        hdlss.pca(frame)


@frames
@pytest.mark.parametrize("value", ["1.5", datetime.datetime(2020, 1, 1)])
def test_a_text_or_date_column_is_named(make, value):
    with pytest.raises(TypeError, match="Column 'visit'"):
        hdlss.pca(make({**COLUMNS, "visit": [value] * 20}))


def test_repeated_names_and_lazy_frames_are_refused():
    with pytest.raises(ValueError, match="repeats the column names 'gene 1'"):
        hdlss.pca(pd.DataFrame(X, columns=["gene 1", *NAMES[1:]]))
    with pytest.raises(TypeError, match="collect it"):
        hdlss.pca(pl.LazyFrame(COLUMNS))

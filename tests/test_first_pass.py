"""The first pass keeps its digits, whatever the size of the means."""

import numpy as np
import polars as pl
import pytest

import hdlss
from hdlss_backends import forms
from support import Watched, assert_same, spiked


@pytest.mark.filterwarnings("ignore::hdlss.HdlssWarning")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("missing", ["raise", "mean", "pairwise"])
@pytest.mark.parametrize(("mean", "scale"), [(0, 1), (10_000, 1), (0, 1e-12)])
def test_the_tuned_first_pass_costs_no_digits(standardize, missing, mean, scale):
    X = spiked(30, 600)
    X[:, 20:30], X[0, 40] = 0.1, 60  # constant features, and a first sample that is far out
    X = ((X + mean) * scale).astype(np.float32)
    if missing != "raise":
        X[np.random.default_rng(0).random(X.shape) < 0.05], X[:, 50] = np.nan, np.nan
    with forms.in_mode("off"):
        expected = hdlss.bias_adjusted_pca(X, standardize=standardize, missing=missing)
    assert_same(hdlss.bias_adjusted_pca(X, standardize=standardize, missing=missing), expected, 1e-4)


def test_one_large_constant_costs_no_pass():
    X = (spiked(30, 6000) / 1000).astype(np.float32)
    X[:, 100] = 20_000
    hdlss.pca(source := Watched(X))
    assert source.reads.max() == 2


def test_polars_numbers_of_several_types():
    X = np.round(spiked())
    X[3, 0] = np.nan
    frame = pl.DataFrame(X, nan_to_null=True).cast({"column_0": pl.Int64, "column_1": pl.Float32})
    assert_same(hdlss.pca(frame, missing="mean"), hdlss.pca(X, missing="mean"))

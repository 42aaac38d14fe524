"""Bad input gets an error that names the cause."""

import numpy as np
import pytest

import hdlss
from hdlss_backends import to_host
from support import ANALYSES, DECOMPOSITIONS, arrays_of, spiked, torch

X = spiked()


def with_entry(value):
    changed = X.copy()
    changed[7, 123] = value
    return changed


BAD_DATA = [
    (with_entry(np.nan), ValueError, "NaN.* row 7, column 123.*missing='mean'"),
    (with_entry(-np.inf), ValueError, "infinity at row 7, column 123"),
    (np.stack([X, with_entry(np.nan)]), ValueError, r"row 7, column 123 of problem \[1\]"),
    (np.ma.masked_invalid(with_entry(np.nan)), ValueError, "masked.* row 7, column 123"),
    (X + 1j, TypeError, "complex"),
    (X.astype(str), TypeError, "text"),
    (np.full((30, 200), 0.1), ValueError, "no variance"),
]


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_refuses_bad_data(name):
    for data, error, message in BAD_DATA[
        : -1 if name in ("eigenvalues", "dimension", "similarity") else None
    ]:  # losses take constant data
        with pytest.raises(error, match=message):
            ANALYSES[name](data)


def test_the_place_of_a_nan_is_found_in_every_library(library):
    with pytest.raises(ValueError, match="row 7, column 123"):
        hdlss.pca(library(with_entry(np.nan)))
    with pytest.raises(ValueError, match="row 7, column 123"):
        hdlss.automatic_sparse_pca(library(X)).transform(library(with_entry(np.inf)))


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (X[0], ValueError, r"shape is \(200,\)"),
        (None, TypeError, "real numbers"),
        (X[:, :0], ValueError, "empty"),
        (X[:1], ValueError, "at least 2 samples"),
        (X[:3], ValueError, "maximum for this method is 1"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        (lambda: list(torch.tensor(X)), TypeError, "stack"),
        (list(np.ma.masked_invalid(with_entry(np.nan))), ValueError, "masked"),
        (lambda: torch.tensor(X).to_sparse(), TypeError, "Sparse tensors"),
        (lambda: torch.tensor(X + 1j), TypeError, "complex"),
        (np.eye(20), ValueError, "no direction stands out"),
        ((X * 1e20).astype(np.float32), ValueError, "float32 overflows"),
        ((X * 1e-25).astype(np.float32), ValueError, "vary too little for float32"),
    ],
)
def test_unusable_data(data, error, message):
    with pytest.raises(error, match=message):
        hdlss.automatic_sparse_pca(data() if callable(data) else data)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(30, 200), (200, 30)], ids=str)
@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_more_components_than_the_rank(name, shape, dtype):
    rng = np.random.default_rng(0)
    low_rank = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    with pytest.raises(ValueError, match=r"rank .* which is 2"):
        DECOMPOSITIONS[name](low_rank.astype(dtype), 3)


def test_a_component_near_rounding_error_is_right_or_refused(library):
    lopsided = X.astype(np.float32)
    lopsided[:, 50] *= 5000
    if library.dtype == np.float32:
        with pytest.raises(ValueError, match=r"at this precision.*float64"):
            hdlss.pca(library(lopsided))
    else:
        expected = hdlss.pca(lopsided.astype(float)).eigenvalues
        np.testing.assert_allclose(to_host(hdlss.pca(library.convert(lopsided)).eigenvalues), expected, 1e-5)


@pytest.mark.parametrize(
    ("function", "arguments", "error", "message"),
    [
        (hdlss.pca, {"n_components": 0}, ValueError, "at least 1"),
        (hdlss.pca, {"n_components": 1.9}, TypeError, "integer"),
        (hdlss.pca, {"n_components": True}, TypeError, "integer"),
        (hdlss.pca, {"n_components": "all"}, ValueError, "'auto'"),
        (hdlss.pca, {"n_components": 30}, ValueError, "maximum for this method is 29"),
        (hdlss.pca, {"missing": "drop"}, ValueError, "'raise', 'mean'"),
        (hdlss.pca, {"standardise": True}, TypeError, "standardise"),
        (hdlss.pca, {"standardize": "no"}, TypeError, "True or False"),
        (hdlss.pca, {"feature_names": ["a"]}, ValueError, "200 features"),
        (hdlss.pca, {"like": "cuda"}, TypeError, "like must be an array"),
        *(
            (hdlss.automatic_sparse_pca, {"omega": o}, ValueError, r"\(0, 1\]")
            for o in (0, 1.01, np.nan, [1, -1])
        ),
        (hdlss.automatic_sparse_pca, {"omega": [1, 1, 1]}, ValueError, "each of the 2"),
        (hdlss.automatic_sparse_pca, {"omega": "1"}, TypeError, "real number"),
        (hdlss.thresholded_pca, {"threshold": -1}, ValueError, "threshold"),
        (hdlss.cross_data_pca, {"n_components": 15}, ValueError, "maximum for this method is 14"),
        (hdlss.cross_data_pca, {"first_half": np.arange(30) < 1}, ValueError, "each half needs at least 2"),
        (hdlss.cross_data_pca, {"first_half": np.arange(30)}, ValueError, "boolean mask"),
        (hdlss.iterative_thresholding_pca, {"init": np.eye(200, 2)}, ValueError, r"shape \(2, 200\)"),
        (hdlss.iterative_thresholding_pca, {"init": np.ones((2, 200))}, ValueError, "independent"),
        (hdlss.iterative_thresholding_pca, {"thresholding": "firm"}, ValueError, "'scad'"),
        (hdlss.iterative_thresholding_pca, {"thresholding": lambda t, level: 0}, ValueError, "shape"),
        (hdlss.iterative_thresholding_pca, {"noise_variance": 0}, ValueError, "noise_variance"),
        (hdlss.bias_adjusted_pca, {"method": "white"}, ValueError, "'jackknife'"),
        (hdlss.bias_adjusted_pca, {"n_spikes": 29}, ValueError, "at most 28"),
        (hdlss.empirical_bayes_pca, {"n_rounds": 0}, ValueError, "n_rounds"),
        (hdlss.augmented_pca, {"rule": "both"}, ValueError, "'covariance'"),
        (hdlss.regularized_pca, {"penalty": 1}, ValueError, r"\[0, 1\)"),
        (hdlss.cluster, {"n_clusters": 1}, ValueError, "at least 2"),
        (hdlss.cluster, {"n_clusters": 3, "component": 1}, ValueError, "sign rule"),
        (hdlss.count_spikes, {"method": "elbow"}, ValueError, "'tracy_widom'"),
        (hdlss.eigenvalue_interval, {"confidence_level": 95}, ValueError, r"\(0, 1\)"),
        (hdlss.contribution_ratio_interval, {"confidence_level": 1}, ValueError, r"\(0, 1\)"),
    ],
)
def test_bad_arguments(function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(X, **arguments)


@pytest.mark.parametrize(
    "name", ["cross_data_pca", "iterative_thresholding_pca", "ratio_interval", "count_ratio", "cluster"]
)
def test_fewer_than_four_samples(name):
    with pytest.raises(ValueError, match="at least 4 samples"):
        ANALYSES[name](X[:3])


@pytest.mark.parametrize("name", ["diagonal_thresholding_pca", "iterative_thresholding_pca", "augmented_pca"])
def test_a_noise_estimate_of_zero_points_to_the_fix(name):
    mostly_constant = np.hstack([X, np.ones((30, 300))])
    with pytest.raises(ValueError, match="Pass noise_variance"):
        ANALYSES[name](mostly_constant)
    assert ANALYSES[name](mostly_constant, noise_variance=1).support_size.min() > 0


SPIKE_ASSUMED = [
    *(
        name
        for name in DECOMPOSITIONS
        if name not in ("pca", "noise_reduced_pca", "automatic_sparse_pca", "thresholded_pca")
    ),
    *("spiked", "general", "correlation", "theoretical", "cluster", "k_means"),
]


@pytest.mark.parametrize("name", SPIKE_ASSUMED)
def test_pure_noise_gives_a_warning_and_a_finite_result(name):
    with pytest.warns(hdlss.HdlssWarning) as caught:
        result = ANALYSES[name](np.random.default_rng(0).standard_normal((30, 1000)))
    assert "noise" in str(caught[0].message)
    assert all(np.isfinite(array).all() for array in arrays_of(result).values())


def test_misuse_of_a_fit():
    fit = hdlss.pca(X)
    for call, error, message in [
        (lambda: fit.transform(X[:, :50]), ValueError, "50 features, but the fit has 200"),
        (lambda: fit.transform(X[0]), ValueError, "Reshape one sample"),
        (lambda: hdlss.pca(np.stack([X] * 2)).transform(np.stack([X] * 3)), ValueError, "stack of shape"),
        (lambda: fit.inverse_transform(np.ones((4, 3))), ValueError, r"\(\.\.\., n, 2\)"),
        (lambda: fit.top_features(2), ValueError, "below 2"),
        (lambda: fit.signal_covariance([200]), ValueError, "below 200"),
        (lambda: fit.signal_covariance(["TP53"]), ValueError, "TP53"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10**6, 10**7), r"1,000,000 x 1,000,000 \(4,000.0 GB"),
        ((10**7, 10**6), "4,000.0 GB"),
        ((10, 10**12), "8,000.0 GB"),
    ],
)
def test_work_that_cannot_fit_is_refused_before_any_read(shape, message):
    with pytest.raises(hdlss.TooLargeError, match=message):
        hdlss.automatic_sparse_pca(np.broadcast_to(np.float32(1), shape))


def test_new_samples_from_another_library():
    with pytest.raises(TypeError, match="torch data, but the fit holds numpy"):
        hdlss.pca(X).transform(torch.tensor(X))
    with pytest.raises(TypeError, match="numpy data, but the fit holds torch"):
        hdlss.pca(torch.tensor(X)).transform(X)

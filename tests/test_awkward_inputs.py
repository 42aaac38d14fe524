"""Ordinary inputs that trip other libraries give the clean result."""

from dataclasses import replace

import ml_dtypes
import numpy as np
import pytest

import hdlss
from hdlss_backends import to_host
from support import ANALYSES, DECOMPOSITIONS, arrays_of, assert_close, assert_same, jnp, spiked, torch

X = spiked()
every_analysis = pytest.mark.parametrize("name", ANALYSES)


@pytest.mark.parametrize("shape", [(30, 200), (9000, 20)], ids=["wide", "tall"])
@pytest.mark.parametrize("standardize", [False, True])
def test_float32_with_a_huge_mean(library, standardize, shape):
    shifted = (spiked(*shape) + 1e4).astype(np.float32)
    fit = hdlss.automatic_sparse_pca(library.convert(shifted), standardize=standardize)
    assert_same(fit, hdlss.automatic_sparse_pca(shifted.astype(float), standardize=standardize), 3e-5)


@every_analysis
@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e4)])
def test_float32_far_from_unit_size(name, factor, shift):
    narrow = (X * factor + shift).astype(np.float32)
    expected = ANALYSES[name](narrow.astype(float))
    if isinstance(expected, hdlss.FeatureTestsResult):  # A p-value stops at the least number of its type.
        least = np.finfo(np.float32).smallest_normal
        expected = replace(expected, pvalue=expected.pvalue.clip(least), qvalue=expected.qvalue.clip(least))
    assert_same(ANALYSES[name](narrow), expected, 5e-4)


def test_standardized_columns_may_have_any_size():
    sized = (X * np.geomspace(1e-30, 1e30, 200)).astype(np.float32)
    assert_close(hdlss.pca(sized, standardize=True).scores, hdlss.pca(X, standardize=True).scores, 1e-5)


@pytest.mark.parametrize("standardize", [False, True])
def test_constant_columns_get_exact_zeros(library, standardize):
    padded = np.hstack([X, np.tile([0.1, 0, -1e15, 1 / 3], (30, 1))]).astype(np.float32)
    fit = hdlss.noise_reduced_pca(library.convert(padded), standardize=standardize)
    assert not to_host(fit.components)[:, 200:].any()
    assert (to_host(fit.scale)[200:] == 1).all()
    assert_close(fit.scores, hdlss.noise_reduced_pca(X, standardize=standardize).scores, 1e-5)


# Ma's thresholds depend on the number of features by definition, and a constant has a mean to be tested.
@pytest.mark.parametrize(
    "name", [n for n in ANALYSES if not any(w in n for w in ("olding", "augm", "corr", "theor", "the_mean"))]
)
def test_constant_features_change_nothing(name):
    padded = arrays_of(ANALYSES[name](np.hstack([X, np.full((30, 50), 0.1)])))
    for field, expected in arrays_of(ANALYSES[name](X)).items():
        assert_close(
            padded[field][..., :200] if expected.shape[-1:] == (200,) else padded[field], expected, name=field
        )


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_duplicate_rows_and_columns(name):
    doubled = np.vstack([X, X[:5]])[:, [*range(200), 0, 9]]
    fit = DECOMPOSITIONS[name](doubled)
    assert_close(fit.scores[30:], fit.scores[:5])
    assert_close(fit.components[:, 200:], fit.components[:, [0, 9]])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "bool", "float16", "bfloat16", "int64"])
@pytest.mark.parametrize("framework", ["numpy", "torch", "jax"])
def test_narrow_and_integer_types(framework, dtype):
    values = X > 0 if dtype == "bool" else np.round(np.clip(4 * X, -127, 127)) + 128 * (dtype == "uint8")
    if framework == "torch":
        given = torch.tensor(values).to(getattr(torch, dtype))
    else:
        given = values.astype(ml_dtypes.bfloat16 if dtype == "bfloat16" else dtype)
        given = jnp.asarray(given) if framework == "jax" else given
    fit = hdlss.automatic_sparse_pca(given)
    assert to_host(fit.scores).dtype == (
        np.float64 if dtype == "int64" and framework != "jax" else np.float32
    )
    assert_same(fit, hdlss.automatic_sparse_pca(values.astype(float)), 1e-4)
    assert_close(fit.transform(given), fit.scores, 1e-4)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "present",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        np.ma.masked_invalid,
        lambda values: values[::-1, ::-1].copy()[::-1, ::-1],
        lambda values: values.astype(">f8"),
        lambda values: values.astype(object),
        lambda values: values.astype(np.longdouble),
        lambda values: values.view(np.matrix),
    ],
)
@pytest.mark.parametrize("to_torch", [False, True])
def test_layouts(present, to_torch):
    like = torch.zeros(1) if to_torch else None
    fit = hdlss.automatic_sparse_pca(present(X), like=like)
    assert_same(fit, hdlss.automatic_sparse_pca(X))
    assert_close(fit.transform(present(X), like=like), fit.scores)


@every_analysis
def test_autocast_changes_nothing(name):
    tensor = torch.tensor(X, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        result = ANALYSES[name](tensor)
        assert torch.is_autocast_enabled("cpu")
    assert_same(result, ANALYSES[name](tensor), 0)


def test_transform_keeps_the_type_of_its_input():
    assert hdlss.pca(X).transform(X.astype(np.float32)).dtype == np.float32
    assert hdlss.pca(X.astype(np.float32)).transform(X).dtype == np.float64

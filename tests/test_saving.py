"""`fit.save` and `hdlss.load`."""

import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hdlss
from support import DECOMPOSITIONS, arrays_of, assert_close, assert_same, spiked

X = spiked(20, 40)
NAMES = tuple(f"gène ${index}" for index in range(40))
VERSION_1 = Path(__file__).parent / "released" / "format_1" / "fit.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit"


@pytest.mark.filterwarnings("ignore:Fewer than 50 features")
@pytest.mark.parametrize("name", DECOMPOSITIONS)
@pytest.mark.parametrize("data", [X, np.stack([X, 2 * X]).astype(np.float32)], ids=["one", "batch"])
def test_a_fit_comes_back_whole(name, data, path):
    fit = DECOMPOSITIONS[name](data, feature_names=NAMES, missing="mean")
    fit.save(path)
    loaded = hdlss.load(path)
    assert (type(loaded), loaded.method, loaded.missing, loaded.feature_names) == (
        type(fit),
        name,
        "mean",
        NAMES,
    )
    for field, array in arrays_of(fit).items():
        np.testing.assert_array_equal(getattr(loaded, field), array, strict=True)
    assert os.listdir(path.parent) == ["fit"]


@pytest.mark.parametrize("name", ["bias_adjusted_pca", "iterative_thresholding_pca"])
def test_a_fit_moves_between_libraries(library, name, path):
    expected = DECOMPOSITIONS[name](X)
    expected.save(path)
    assert_close(
        hdlss.load(path, like=library(X)).transform(library(X)), expected.transform(X), library.tolerance
    )
    DECOMPOSITIONS[name](library(X)).save(path)
    assert_close(hdlss.load(path).transform(X), expected.transform(X), library.tolerance)


def test_version_1_still_opens():
    loaded, fit = hdlss.load(VERSION_1), hdlss.bias_adjusted_pca(X, standardize=True)
    assert loaded.feature_names == NAMES
    with np.load(VERSION_1) as stored:
        for name, array in arrays_of(loaded).items():
            assert_close(array, stored[name], 0, name)
    # The file keeps its own factors, which predate the pooling of close components.
    assert_close(loaded.transform(X), fit.transform(X, adjust=False) / loaded.shrinkage)


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hdlss.pca(X).save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", ["fit"])


def test_damaged_bytes_never_give_a_wrong_fit(path):
    whole, original, refused = VERSION_1.read_bytes(), hdlss.load(VERSION_1), 0
    for place in range(0, len(whole), 13):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="truncated, damaged"):
            hdlss.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x15]) + whole[place + 1 :])
        try:
            assert_same(hdlss.load(path), original, 0)
        except ValueError:
            refused += 1
    assert refused > 300


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def absurd_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (2, 10**13)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("member", "content", "message"),
    [
        ("hdlss_format", npy(6), "version 6, which is newer.*upgrade"),
        ("hdlss_format", None, "not a fit saved by hdlss"),
        ("components", absurd_header(), "claims a size of 160,000,000,000,"),
        ("components", npy(np.array([{}])), "does not hold numbers"),
        ("mean", npy(np.zeros(39)), "shape"),
        ("mean", npy(np.full(40, np.nan)), "not finite"),
        ("shrinkage", npy(np.zeros(2)), "not positive"),
        ("metadata", npy(np.frombuffer(b"[]", np.uint8)), "unknown"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_with_one_bad_member(path, member, content, message):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            if data := content if name == f"{member}.npy" else source.read(name):
                target.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        hdlss.load(path)

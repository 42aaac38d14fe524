"""Values come back out of every source, also without their covariates' effects."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import train_test_split

import hdlss
from hdlss import warnings as said
from hdlss_backends import backend_of, to_host
from support import assert_close, spiked

X = spiked(12, 40)
NAMES = {"sample_names": [f"s{i}" for i in range(12)], "feature_names": [f"g{j}" for j in range(40)]}
READS = np.round(np.exp(5 + X / 9))
BATCH, GROUP = np.arange(12) // 5, np.array(list("aaabbaabbbab"))


def log_counts(counts):
    sizes = counts.library_sizes[:, None]
    prior = 2 * sizes / sizes.mean()
    return np.log2(1e6 * (READS + prior) / (sizes + 2 * prior))


@pytest.mark.parametrize("kind", ["counts", "tree", "batches", "samples", "layers", "prepared"])
def test_a_source_gives_its_rows(library, kind):
    data = library(X)
    batches = hdlss.from_batches([data[:5, :], data[5:, :]])
    source = {
        "counts": lambda: hdlss.from_counts(library(READS)),
        "tree": lambda: hdlss.from_tree({"a": data[:, :7], "b": data[:, 7:]}),
        "batches": lambda: batches,
        "samples": lambda: hdlss.from_samples([{"w": data[row, :]} for row in range(12)]),
        "layers": lambda: hdlss.from_tree({"a": batches}),
        "prepared": lambda: hdlss.prepare(data, standardize=True),
    }[kind]()
    expected = log_counts(source) if kind == "counts" else X
    assert len(source) == 12
    assert_close(np.asarray(source), expected, library.tolerance)
    for rows in ([7, 2, -1, 2], slice(3, 9, 2), np.arange(12) % 3 == 0):
        assert backend_of(source[rows]).name == backend_of(data).name
        assert_close(source[rows], expected[rows], library.tolerance)
    assert_close(source[[4], [9, 1]], expected[[4]][:, [9, 1]], library.tolerance)


def test_names_a_frame_and_a_split():
    counts = hdlss.from_counts(READS, **NAMES)
    assert_close(counts[["s3", "s1"], ["g2"]], counts.to_frame().loc[["s3", "s1"], ["g2"]].to_numpy())
    training, test = train_test_split(counts, test_size=3, shuffle=False)
    assert_close(np.r_[training, test], log_counts(counts))
    fit = hdlss.pca(counts)
    assert_close(fit.transform(test), fit.scores[9:])
    np.asarray(hdlss.from_tree({"a": X}))[:] = 0
    assert X.all()


def test_genotypes_keep_their_gaps(tmp_path):
    panel = hdlss.open_plink(hdlss.datasets.write_genotypes(tmp_path / "a", 60, 2000, rng=0).path)
    assert len(panel) == 60
    np.testing.assert_array_equal(np.asarray(panel), panel[:])
    np.testing.assert_array_equal(panel.to_frame(), np.where(panel[:] < 0, np.nan, panel[:]))
    np.testing.assert_array_equal(np.asarray(panel, float), panel.to_frame())


def test_what_cannot_be_held_or_followed_is_refused():
    huge = hdlss.from_tree({"a": np.broadcast_to(np.float32(1), (10**5, 10**8))})
    with pytest.raises(hdlss.TooLargeError, match="fewer rows"):
        np.asarray(huge)
    deep = X
    for _ in range(3000):
        deep = {"a": deep}
    with pytest.raises(ValueError, match="nested"):
        hdlss.from_tree(deep)


def remove_batch_effect(values):
    """As limma does it, with one regression for each feature, and the batches' effects summing to zero."""
    batches = (BATCH[:, None] == [0, 1]).astype(float) - (BATCH == 2)[:, None]
    design = np.c_[np.ones(12), GROUP == "b", batches]
    slopes = [np.linalg.lstsq(design[x == x], x[x == x])[0][2:] for x in values.T]
    return values - batches @ np.transpose(slopes)


@pytest.mark.parametrize("gaps", [False, True])
def test_adjusted_is_remove_batch_effect(library, gaps):
    data = X.copy()
    if gaps:
        data[[0, 6, 7], [3, 3, 9]] = np.nan
    found = to_host(hdlss.adjusted(library(data), BATCH, keep=GROUP))
    np.testing.assert_array_equal(np.isnan(found), np.isnan(data))
    difference = found - remove_batch_effect(data)
    assert np.nanmax(np.abs(difference - difference[1])) < 30 * library.tolerance
    assert_close(found[:, 10:].mean(axis=0), X[:, 10:].mean(axis=0), library.tolerance)


def test_adjusted_keeps_names_and_containers():
    frame = pd.DataFrame(X, *NAMES.values())
    expected = hdlss.adjusted(X, BATCH)
    batch = pd.Series(BATCH, frame.index)[::-1]
    for given in (frame, hdlss.prepare(frame)):
        pd.testing.assert_frame_equal(hdlss.adjusted(given, batch), pd.DataFrame(expected, *NAMES.values()))
    assert_close(hdlss.adjusted(pl.from_pandas(frame), BATCH).to_numpy(), expected)
    assert list(hdlss.adjusted(hdlss.from_counts(READS, **NAMES), batch).columns) == NAMES["feature_names"]


def test_what_is_confounded_with_keep_stays():
    nested, group = np.arange(12) // 3, np.arange(12) // 6
    with pytest.warns(said.InestimableWarning, match="1 of the covariates' 3"):
        found = hdlss.adjusted(X, nested, keep=group)
    assert_close(found.reshape(4, 3, -1).mean(axis=1), np.repeat(X.reshape(2, 6, -1).mean(axis=1), 2, axis=0))
    with pytest.raises(ValueError, match="cannot be told apart"):
        hdlss.adjusted(X, group, keep=nested)

"""Dask arrays, on threads and on a local cluster of worker processes."""

import os

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster

import hdlss
from hdlss_backends import dask_arrays
from support import ANALYSES, assert_same, spiked

X = spiked(30, 2000)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


@pytest.mark.parametrize("chunks", [(30, 30), (4, 2000), (7, 300), ((1, 29), (1, 0, 1999))], ids=str)
def test_any_chunking(chunks):
    assert_same(hdlss.automatic_sparse_pca(dask.array.from_array(X, chunks)), hdlss.automatic_sparse_pca(X))


def test_a_batch():
    batch = np.stack([X, X[::-1] * 2])
    assert_same(hdlss.pca(dask.array.from_array(batch, (1, 9, 700))), hdlss.pca(batch))


def test_unknown_chunk_sizes_get_the_fix():
    stored = dask.array.from_array(X, (10, 500))
    with pytest.raises(ValueError, match=r"compute_chunk_sizes\(\)"):
        hdlss.pca(stored[stored[:, 0] > 0])


def test_a_failed_chunk_is_named():
    def read(chunk, block_id):
        if block_id == (0, 2):
            raise OSError("bad sector")
        return chunk

    with pytest.raises(OSError, match=r"columns 1000 to 1499.*bad sector"):
        hdlss.pca(dask.array.from_array(X, (30, 500)).map_blocks(read, dtype=float))


def test_on_a_cluster_only_small_results_leave_the_workers(cluster, monkeypatch):
    received, compute, caller = [], dask_arrays._compute, os.getpid()

    def recording(*arguments):
        for partial in compute(*arguments):
            received.extend(array.shape for part in partial for array in part.values())
            yield partial

    def elsewhere(chunk):
        assert os.getpid() != caller
        return chunk

    monkeypatch.setattr(dask_arrays, "_compute", recording)
    stored = dask.array.from_array(X, (30, 500)).map_blocks(elsewhere, meta=np.empty((0, 0)))
    with Client(cluster):
        for name in ("automatic_sparse_pca", "lfd_test"):
            assert_same(ANALYSES[name](stored), ANALYSES[name](X))
    assert set(received) == {(30, 30), (1, 500), (2, 500), (2, 30)}


def test_a_killed_worker_changes_nothing(cluster, tmp_path):
    marker = tmp_path / "killed"

    def die_once(chunk, block_id):
        if block_id == (0, 5) and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    stored = dask.array.from_array(X, (30, 100)).map_blocks(die_once, meta=np.empty((0, 0)))
    with Client(cluster):
        disturbed = hdlss.automatic_sparse_pca(stored)
        assert marker.exists()
        assert_same(disturbed, hdlss.automatic_sparse_pca(stored), 0)

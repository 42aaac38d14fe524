"""Limits on memory, forks, and files that a save must not replace."""

import os
import subprocess
import sys

import numpy as np
import pytest

import hdlss
from hdlss_backends import NUMPY, _memory
from support import assert_close, spiked

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits, pipes and fork")


def run(code):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120
    )


@on_linux
def test_a_limit_on_the_address_space_is_seen_in_advance():
    done = run("""
import resource, psutil, numpy as np, hdlss
X = np.broadcast_to(np.float32(1), (9000, 20_000))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
hdlss.count_spikes(X)
""")
    assert "TooLargeError: This needs a working matrix of 9,000 x 9,000" in done.stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/ours", "jobs/memory.max"), ("7:memory:/jobs/ours", "memory/jobs/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(_memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "CGROUP_ROOT", tmp_path)
    assert _memory.host_memory() == 123456


def test_tall_data_that_cannot_fit_is_explained(monkeypatch):
    with pytest.raises(hdlss.TooLargeError, match="Use fewer samples"):
        hdlss.pca(np.broadcast_to(np.int8(1), (10**11, 10)))
    monkeypatch.setattr(NUMPY, "column_squares", lambda block: np.empty(2**60, np.int8))
    with pytest.raises(hdlss.TooLargeError, match=r"Memory ran out on X of shape \(200, 30\)"):
        hdlss.pca(spiked(200, 30))


@on_linux
@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="needs two cores")
def test_a_process_forked_during_a_fit_gets_its_threads_back():
    done = run("""
import os, threading, numpy as np, hdlss, threadpoolctl
from hdlss_backends import NUMPY
X = np.random.default_rng(0).standard_normal((40, 30_000))
limit = lambda: threadpoolctl.threadpool_info()[0]["num_threads"]
inside, forked = threading.Event(), threading.Event()
def fit():
    with NUMPY.computing(X, X.shape):
        inside.set(), forked.wait()
(thread := threading.Thread(target=fit)).start()
inside.wait()
if os.fork() == 0:
    before = limit()
    hdlss.count_spikes(X)
    print(before, limit(), flush=True)
    os._exit(0)
os.wait(), print(limit()), forked.set(), thread.join()
""")
    assert done.stdout.split() == ["2", "2", "1"], done.stderr


def test_a_gram_matrix_in_tiles():
    rows = np.random.default_rng(0).standard_normal((3100, 5))
    assert_close(NUMPY.row_products(rows, rows), rows @ rows.T)


@on_linux
def test_save_replaces_only_a_file_that_may_be_written(tmp_path):
    fit, kept, pipe = hdlss.pca(spiked()), tmp_path / "kept", tmp_path / "pipe"
    kept.write_bytes(b"old")
    kept.chmod(0o444)
    os.mkfifo(pipe)
    for path, error, cause in [
        (kept, PermissionError, "read-only"),
        (pipe, OSError, "pipe"),
        (tmp_path, IsADirectoryError, "folder"),
        (tmp_path / ("x" * 300), OSError, "too long"),
    ]:
        with pytest.raises(error, match=cause) as caught:
            fit.save(path)
        assert str(path) in str(caught.value)
        assert ".tmp" not in str(caught.value)
    assert (kept.read_bytes(), pipe.is_fifo(), len(os.listdir(tmp_path))) == (b"old", True, 2)

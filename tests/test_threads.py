"""Process-wide settings are restored after a fit, whatever happens in it."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hdlss
from hdlss_backends import NUMPY, backend_named, threads
from support import assert_same, needs, spiked, torch

X = spiked(40, 30_000)
pytestmark = pytest.mark.usefixtures("two_threads")


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def test_limits_are_restored_after_a_fit_and_after_an_error():
    before = limits()
    hdlss.automatic_sparse_pca(X)
    assert limits() == before
    with pytest.raises(ValueError, match="NaN"):
        hdlss.automatic_sparse_pca(X * np.nan)
    assert limits() == before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("hdlss")]


def test_limits_are_restored_when_the_first_thread_in_is_not_the_last_out():
    before = limits()
    first, second = NUMPY.computing(X, X.shape), NUMPY.computing(X, X.shape)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        during = limits()
        one.submit(first.__exit__, None, None, None).result()
        assert limits() == during
        other.submit(second.__exit__, None, None, None).result()
        assert limits() == before


def test_fits_in_several_threads_agree():
    before, expected = limits(), hdlss.automatic_sparse_pca(X)
    with ThreadPoolExecutor(4) as pool:
        for fit in pool.map(hdlss.automatic_sparse_pca, [X] * 12):
            assert_same(fit, expected, 0)
    assert limits() == before


def test_a_limit_set_by_the_user_is_honoured():
    with threadpool_limits(1), NUMPY.computing(X, X.shape):
        assert threads.count() == 1


def test_reduced_precision_is_suspended_for_a_fit():
    switch = torch.backends.cuda.matmul
    original, switch.fp32_precision = switch.fp32_precision, "tf32"
    try:
        with backend_named("torch").computing(torch.zeros(1), ()):
            assert switch.fp32_precision == "ieee"
        with pytest.raises(ValueError, match="no variance"):
            hdlss.pca(torch.zeros(5, 9))
        assert switch.fp32_precision == "tf32"
    finally:
        switch.fp32_precision = original


@pytest.mark.parametrize("setting", ["older flag", "matmul precision", "inherited"])
def test_pytorch_s_flags_are_restored_exactly(setting):
    code = f"""
import torch, hdlss
backends = torch.backends
def change(on):
    if {setting!r} == "older flag": backends.cuda.matmul.allow_tf32 = on
    if {setting!r} == "matmul precision": torch.set_float32_matmul_precision("high" if on else "highest")
    if {setting!r} == "inherited": backends.fp32_precision = "tf32" if on else "none"
def flags():
    parts = (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul)
    return [part.fp32_precision for part in parts]
states = []
for fit in (print, hdlss.count_spikes):
    change(True), fit(torch.randn(9, 50)), (during := flags()), change(False)
    states.append([during, flags(), torch.get_float32_matmul_precision()])
assert states[0] == states[1], states
"""
    needs("torch")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_backward_pass_in_reduced_precision_draws_a_warning(monkeypatch):
    monkeypatch.setattr(needs("hdlss_backends._torch"), "_reduces_on", lambda device_type: True)
    with pytest.warns(hdlss.warnings.PrecisionWarning, match="backward pass"):
        hdlss.pca(torch.tensor(spiked(), dtype=torch.float32, requires_grad=True))


def test_a_blas_that_shows_no_limit_still_gets_workers(monkeypatch):
    monkeypatch.setattr(threads, "_blas_threads", list)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    with NUMPY.computing(X, X.shape):
        assert threads.count() == 3

"""Process-wide settings are restored after a fit, whatever happens in it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hdlss
from hdlss_backends import NUMPY, backend_named, threads
from support import assert_same, spiked, torch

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

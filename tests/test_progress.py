"""Progress bars, and interrupts."""

import signal
import sys

import dask.array
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hdlss
from hdlss import _progress
from hdlss._passes import scan as kernels
from support import spiked

X = spiked()


@pytest.mark.parametrize("data", [X, dask.array.from_array(X, (30, 50))], ids=["memory", "dask"])
@pytest.mark.parametrize(
    ("terminal", "long", "progress"),
    [(True, True, True), (False, True, True), (True, False, True), (True, True, False)],
)
def test_a_bar_shows_only_for_long_work_on_a_terminal(capsys, monkeypatch, data, terminal, long, progress):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0 if long else 1e9)
    hdlss.pca(data, progress=progress)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "Reading" in printed.err if terminal and long and progress else printed.err == ""


@pytest.mark.usefixtures("two_threads")
def test_an_interrupt_stops_a_fit_within_a_few_blocks(monkeypatch):
    blocks, scan, limits = [], kernels.scan, threadpool_info()

    def interrupting(block, **options):
        blocks.append(block.stored.shape)
        if len(blocks) == 3:
            signal.raise_signal(signal.SIGINT)
        return scan(block, **options)

    monkeypatch.setattr(kernels, "scan", interrupting)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            hdlss.pca(np.broadcast_to(X[:, :1], (30, 5_000_000)))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert sum(width for _, width in blocks) < 200_000
    assert threadpool_info() == limits

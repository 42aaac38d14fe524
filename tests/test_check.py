"""`python -m hdlss --check` passes on a sound device, reports planted faults, and gives nothing away."""

import getpass
import re
import sys

import numpy as np
import pytest

from hdlss import _check, _check_calls
from hdlss.__main__ import main
from hdlss_backends import Coding, Task, backend_named, passes
from hdlss_backends.tuned import cutoffs
from support import needs


@pytest.fixture
def accelerator(monkeypatch):
    """PyTorch's adapter, made to take the paths of a GPU."""
    needs("torch")
    adapter = type(backend_named("torch"))
    monkeypatch.setattr(adapter, "on_cpu", lambda self, array: False)
    monkeypatch.setattr(adapter, "on_accelerator", lambda self, array: self.readable(array))
    return adapter


def failures(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["--check", "--backend", "torch"])
    return re.findall(r"FAILED (.+?): ", capsys.readouterr().out)


@pytest.mark.slow
def test_a_sound_device_passes_and_its_report_is_written(accelerator, capsys, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["--check", "--backend", "torch", "--report", str(tmp_path / "report.txt")])
    report = capsys.readouterr().out
    assert (tmp_path / "report.txt").read_text() == report
    assert re.search(
        r"(\d+) of \1 methods agree.*9 of 9 paths.*Triton: .* not on a CUDA device.*by hand\n100 x 200,000",
        report,
        re.DOTALL,
    )


def test_the_check_passes_on_cupy(library, capsys, monkeypatch):
    if "cupy" not in library.name:
        pytest.skip("for CuPy alone")
    monkeypatch.setattr(_check, "_TIMED_SHAPES", [(20, 4000)])
    monkeypatch.setattr(_check_calls, "WIDE_SHAPE", (20, 70_000))
    with pytest.raises(SystemExit, match="0"):
        main(["--check", "--backend", "cupy", "--device", f"cuda:{library(np.zeros(1)).device.id}"])
    assert "8 of 8 paths" in capsys.readouterr().out


@pytest.mark.slow
def test_faults_that_only_large_data_meets_are_each_reported(accelerator, monkeypatch, capsys):
    cutoff, sent, largest = cutoffs.cutoff_by_sorting, accelerator.sent, accelerator.largest_eigh

    def wrong_cutoff(xp, values, mass, dtype):
        return cutoff(xp, values, mass * (0.9 if values.shape[-1] >= 2**16 else 1), dtype)

    def wrong_slab(self, staged, like):
        return sent(self, staged * 1.01 if staged.size > 10**6 else staged, like)

    def wrong_eigenvalues(self, matrix, count):
        return largest(self, matrix * (1.01 if matrix.shape[-1] >= 990 else 1), count)

    monkeypatch.setattr(cutoffs, "cutoff_by_sorting", wrong_cutoff)
    monkeypatch.setattr(accelerator, "sent", wrong_slab)
    monkeypatch.setattr(accelerator, "largest_eigh", wrong_eigenvalues)
    assert failures(capsys) == [
        "selection among a million loadings",
        "streaming with like=",
        "a thousand samples",
    ]


@pytest.mark.slow
def test_a_block_that_is_lost_is_reported(accelerator, monkeypatch, capsys):
    def halve_totals(self, totals, columns):
        if any(10**5 < array.shape[-1] < _check_calls.WIDE_SHAPE[1] for array in columns.values()):
            totals.update({name: total / 2 for name, total in totals.items()})

    monkeypatch.setattr(_check_calls, "methods", dict)
    monkeypatch.setattr(accelerator, "evaluate", halve_totals)
    assert "several blocks" in failures(capsys)


@pytest.mark.parametrize(
    "path", ["/home/{0}/my env/lib.so", r"C:\Users\{0} Smith\lib.dll", "~/{0}/lib.so", "'/opt/a/b.so' of {0}"]
)
def test_a_report_names_no_path_and_no_user(path, monkeypatch, capsys):
    def fail(X):
        raise OSError(f"try 1/2 of {path.format('somebody')}: refused\nsecond line")

    monkeypatch.setattr(getpass, "getuser", lambda: "somebody")
    monkeypatch.setattr(_check_calls, "methods", lambda: {"broken": fail})
    monkeypatch.setattr(_check_calls, "paths", lambda backend: [])
    with pytest.raises(SystemExit, match="1"):
        main(["--check"])
    report = capsys.readouterr().out
    assert re.search(
        r"FAILED broken: OSError in hdlss\S+: try 1/2 of '?<path>(' of <user>)?: refused\n", report
    )
    assert not any(word in report for word in ("somebody", "Smith", "second", sys.prefix))


def test_nan_is_no_agreement():
    assert np.isnan(_check._difference((np.ones(2), np.full(2, np.nan)), (np.ones(2), np.ones(2))))


def test_the_wide_data_is_more_than_one_block_of_a_device():
    task = Task(None, Coding(np.float32), is_square=True)
    assert passes.block_width(task, _check_calls.WIDE_SHAPE, on_cpu=False) < _check_calls.WIDE_SHAPE[1]

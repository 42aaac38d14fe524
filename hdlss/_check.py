"""`python -m hdlss --check`: compare a device with NumPy, time it, and report."""

import dataclasses
import getpass
import os
import platform
import re
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import hdlss
from hdlss_backends import Array, Backend, backend_of, forms, is_array, to_host

from . import _check_calls
from ._check_calls import Call

_TOLERANCE = 2e-3  # of the largest entry, in float32
_TIMED_SHAPES = ((100, 200_000), (1000, 10_000))
_TIMED_RUNS = 4
_NEED_PANDAS = ("assign", "sample_quality")
# A path starts at a root, a drive or a home folder. It may hold spaces, so a quote or a colon ends it.
_PATH = re.compile(r"""(?<![\w)\]])(?:[A-Za-z]:|~)?[/\\][^\s'":][^'":]*""")


def device_name(X: Array) -> str:
    return str(getattr(X, "device", "its default device"))


def _anonymous(text: str) -> str:
    """Return a library's message without paths or the user's name."""
    text = _PATH.sub("<path>", text)
    with suppress(KeyError, OSError):  # A container may have no name for its user.
        text = re.sub(rf"\b{re.escape(getpass.getuser())}\b", "<user>", text)
    return text


def _describe(error: Exception) -> str:
    """Return an error's first line, and the last function of ours that it passed through."""
    ours = [
        f"{frame.f_globals['__name__']}.{frame.f_code.co_name}"
        for frame, _ in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("hdlss")
    ]
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__} in {ours[-1]}: {_anonymous(first_line)}"


def _arrays(result: Any) -> Iterator[np.ndarray]:
    if is_array(result):
        yield to_host(result).astype(float)
    elif isinstance(result, tuple):
        for part in result:
            yield from _arrays(part)
    elif dataclasses.is_dataclass(result):
        for field in dataclasses.fields(result):
            yield from _arrays(getattr(result, field.name))


def _difference(found: Any, expected: Any) -> float:
    """Return the largest error in any array of a result, relative to that array's largest entry."""
    pairs = zip(_arrays(found), _arrays(expected), strict=True)
    errors = [np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1) for ours, theirs in pairs]
    return float(np.max(errors))  # Unlike Python's, this maximum keeps a NaN.


def _seconds(backend: Backend, call: Callable[[], Array]) -> float:
    times = []
    for _ in range(_TIMED_RUNS):
        started = time.perf_counter()
        backend.synchronize(call())
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])  # The first run also loads and compiles.


def by_hand(X: Array, count: int = 5) -> Array:
    """Return the directions of ordinary PCA in the four lines that a user would write for wide data."""
    backend = backend_of(X)
    X = backend.xp.astype(X, backend.float_type(X), copy=False)
    centred = X - backend.xp.mean(X, axis=-2, keepdims=True)
    values, vectors = backend.linalg("eigh", centred @ centred.mT)
    return (vectors[..., -count:] / backend.xp.sqrt(values[..., None, -count:])).mT @ centred


class Check:
    """One run of the check. It prints its report line by line, and keeps the lines."""

    def __init__(self, backend: Backend, device: str | None) -> None:
        self._backend = backend
        self._device = device
        self._lines: list[str] = []

    def _say(self, line: str) -> None:
        self._lines.append(line)
        print(line, flush=True)

    def _introduce(self) -> None:
        name = self._backend.name
        like = self._backend.place(np.zeros(1, np.float32), self._device)
        version = getattr(sys.modules.get("mlx.core" if name == "mlx" else name), "__version__", "?")
        device = f"{device_name(like)} ({self._backend.hardware(like)})"
        system = f"{platform.system()} {platform.machine()}"
        self._say(f"hdlss {hdlss.__version__}, {name} {version} on {device}")
        self._say(f"Python {platform.python_version()}, NumPy {np.__version__}, {system}")

    def _compare(self, name: str, call: Call, host: np.ndarray) -> float | None:
        """Return how far the device's result is from NumPy's, or report a failure and return None."""
        try:
            difference = _difference(call(self._backend.place(host, self._device)), call(host))
        except Exception as error:  # A report should list every fault, of whatever type.
            self._say(f"FAILED {name}: {_describe(error)}")
            return None
        if difference <= _TOLERANCE:
            return difference
        self._say(f"FAILED {name}: differs from NumPy by {difference:.2g}")
        return None

    def _compare_methods(self, methods: dict[str, Call]) -> list[float | None]:
        compare = partial(self._compare, host=_check_calls.small_data())
        if self._backend.takes_any_shape:
            return list(map(compare, methods, methods.values()))
        # Nearly all of such a library's time goes to compiling, which threads can share.
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(compare, methods, methods.values()))

    def _compare_paths(self) -> list[float | None]:
        paths = _check_calls.paths(self._backend)
        return [self._compare(name, call, host) for host, calls in paths for name, call in calls.items()]

    def _sum_up(self, subject: str, found: list[float | None]) -> bool:
        passed = [difference for difference in found if difference is not None]
        self._say(
            f"{len(passed)} of {len(found)} {subject} agree with NumPy, to {max(passed, default=0):.1g} of "
            "their largest entry"
        )
        return len(passed) == len(found)

    def _show_forms(self, record: forms.Record) -> None:
        """Say which of this library's tuned forms ran, and why the others did not."""
        self._say("\nTuned forms" + ("" if self._backend.forms else f": {self._backend.name} has none"))
        for family in self._backend.forms:
            by_outcome: dict[str, list[str]] = {}
            for operation in family.operations:
                reason = record.get((family.name, operation), "no call asked for it")
                outcome = "ran" if reason is None else f"did not run, since {_anonymous(reason)}"
                by_outcome.setdefault(outcome, []).append(operation)
            for outcome, operations in by_outcome.items():
                self._say(f"  {family.name}: {', '.join(operations)} {outcome}")
            for fault in family.known_faults():
                self._say(f"  {family.name}: {_anonymous(fault)}")

    def _times(self, shape: tuple[int, int]) -> dict[str, float]:
        backend = self._backend
        X = backend.place(_check_calls.large_data(shape), self._device)
        times = {
            "main fit": _seconds(backend, lambda: hdlss.automatic_sparse_pca(X, 5).scores),
            "pca": _seconds(backend, lambda: hdlss.pca(X, 5).components),
        }
        with backend.computing(X, ()):
            return times | {
                "X @ X.T": _seconds(backend, lambda: X @ X.mT),
                "by hand": _seconds(backend, lambda: by_hand(X)),
            }

    def _show_times(self) -> None:
        rows = {f"{n:,} x {d:,}": self._times((n, d)) for n, d in _TIMED_SHAPES}
        names = next(iter(rows.values()))
        self._say(f"\n{'milliseconds':<16}" + "".join(f"{name:>13}" for name in names))
        for shape, times in rows.items():
            self._say(f"{shape:<16}" + "".join(f"{1000 * seconds:>13,.1f}" for seconds in times.values()))

    def run(self) -> bool:
        """Print the report, and return whether everything agreed."""
        self._introduce()
        methods = _check_calls.methods()
        if find_spec("pandas") is None:
            self._say(f"Left out, since pandas is not installed: {', '.join(_NEED_PANDAS)}")
            methods = {name: call for name, call in methods.items() if name not in _NEED_PANDAS}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hdlss.HdlssWarning)
            methods_agree = self._sum_up("methods", self._compare_methods(methods))
            with forms.recording() as record:
                paths_agree = self._sum_up("paths at full size", self._compare_paths())
            self._show_forms(record)
            if methods_agree and paths_agree:
                self._show_times()
        return methods_agree and paths_agree

    def write(self, file: Path) -> None:
        file.write_text("".join(f"{line}\n" for line in self._lines), encoding="utf-8")

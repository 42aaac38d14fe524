"""This checkout's times over another's: `python -m bench.against PATH`.

Each checkout runs in a process of its own, and they take turns, so that a busy machine slows both alike.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hdlss

from .measure import Bench, spiked_data
from .report import parser_with_parts, table

WIDE, FEW = (100, 1_000_000), (24, 2_000_000)
_TURNS = 11
_PAUSE_SECONDS = 0.25  # until BLAS's idle threads have stopped spinning


def _fit(function: Callable, shape: tuple[int, int] = WIDE, gaps: float = 0, **options: object) -> Callable:
    def prepare() -> Callable:
        X = spiked_data(shape)[0]
        if gaps:
            X[np.random.default_rng(0).random(shape, np.float32) < gaps] = np.nan
        return partial(function, X, **options)

    return prepare


def _test(function: Callable, shape: tuple[int, int], **options: object) -> Callable:
    return _fit(lambda X: function(X, np.arange(len(X)) % 2, rng=0, **options), shape)


_main = partial(hdlss.automatic_sparse_pca, n_components=5)
_SHEET = {"batch": np.arange(100) % 3, "age": np.linspace(20, 70, 100)}
CALLS = {
    "pca": _fit(hdlss.pca, n_components=5),
    "pca_few": _fit(hdlss.pca, FEW, n_components=5),
    "main": _fit(_main),
    "main_few": _fit(_main, FEW),
    "standardised": _fit(_main, standardize=True),
    "mean": _fit(_main, gaps=0.01, missing="mean"),
    "pairwise": _fit(_main, gaps=0.1, missing="pairwise"),
    "covariates": _fit(_main, covariates=_SHEET, weights="auto"),
    "calibrated": _fit(_main, calibrate=True),
    "cross_data_pca": _fit(hdlss.cross_data_pca, n_components=5),
    "bias_adjusted_pca": _fit(hdlss.bias_adjusted_pca, n_components=5),
    "empirical_bayes_pca": _fit(hdlss.empirical_bayes_pca, n_components=5),
    "iterative_thresholding_pca": _fit(hdlss.iterative_thresholding_pca, (1024, 2048), n_components=1),
    "interval": _fit(hdlss.contribution_ratio_interval, method="noise_reduction"),
    "count_spikes": _fit(hdlss.count_spikes),
    "lfd_test": _test(hdlss.lfd_test, (100, 20_000)),
}


def serve() -> None:
    """Time each call whose name comes in on a line."""
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    ready: dict[str, Callable] = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            ready.clear()
            ready[name] = CALLS[name]()
            ready[name]()
        time.sleep(_PAUSE_SECONDS)
        started = time.perf_counter()
        ready[name]()
        print(time.perf_counter() - started, flush=True)


def _worker(checkout: Path) -> subprocess.Popen:
    here = Path(__file__).parents[1]
    # The package comes from that checkout, and this module from ours.
    code = (
        f"import sys, hdlss; sys.path.insert(0, {str(here)!r}); import bench.against; bench.against.serve()"
    )
    environment = os.environ | {"PYTHONPATH": str(checkout / "backends")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=checkout, env=environment, **pipes)


def _row(name: str, workers: list[subprocess.Popen], turns: int) -> list[object]:
    def seconds(worker: subprocess.Popen) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times = [[seconds(worker) for worker in workers] for _ in range(turns)]
    ratio = statistics.median(ours / theirs for ours, theirs in times)
    return [name, *(1000 * np.median(times, axis=0)), ratio]


def main(options: argparse.Namespace) -> None:
    Bench(options)  # It names the machine.
    with _worker(Path(__file__).parents[1]) as ours, _worker(options.checkout.resolve()) as theirs:
        rows = (_row(name, [ours, theirs], 1 if options.quick else _TURNS) for name in options.only)
        table("Median of the turns", ["", "ms here", "ms there", "ratio"], rows)


if __name__ == "__main__":
    parser = parser_with_parts(__doc__, CALLS)
    parser.add_argument("checkout", type=Path)
    main(parser.parse_args())

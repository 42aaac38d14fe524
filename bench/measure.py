"""Fair times and peak memory, and the data to measure them on."""

import argparse
import ctypes
import gc
import os
import platform
import statistics
import threading
import time
import tracemalloc
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from hdlss_backends import BACKEND_NAMES, Array, backend_named, is_array

Call = Callable[[], Any]

# Idle BLAS threads spin after a call, and would take the cores from the next one.
_PAUSE_SECONDS = 0.25
_SLOW_SECONDS = 2.5
_VERY_SLOW_SECONDS = 10.0


class Bench:
    """Times calls on one backend and device."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.backend = backend_named(getattr(options, "backend", "numpy"))
        self.device = getattr(options, "device", None)
        self.quick = options.quick
        self.repeats = 1 if options.quick else 5
        if self.backend.name == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
        kernels = {f"{pool['internal_api']} {pool.get('architecture')}" for pool in threadpool_info()}
        print(f"{self.backend.name} on {self.device or 'its default device'};", end=" ")
        print(f"{platform.machine()}, {os.cpu_count()} cores, {', '.join(sorted(kernels))}")

    def features(self, count: int) -> int:
        return count // 50 if self.quick else count

    def place(self, values: np.ndarray) -> Array:
        return self.backend.place(values, self.device)

    def call(self, function: Callable[[Array], Any], X: Array) -> Call:
        """A call that returns when the device has finished. JAX runs it under `jit`."""
        if self.backend.name == "jax":
            import jax

            function = jax.jit(function)

        def run() -> Any:
            result = function(X)
            for array in [result] if is_array(result) else filter(is_array, vars(result).values()):
                self.backend.synchronize(array)
            return result

        return run

    def seconds(
        self, calls: Mapping[str, Call], first: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """Median times of interleaved runs. `first` has the times of a first run, if there was one.

        A call that takes seconds runs three more times, and one that takes longer counts by its first run.
        """
        first = first or {name: self.once(call) for name, call in calls.items()}
        times: dict[str, list[float]] = {name: [] for name in calls}
        for repeat in range(self.repeats):
            for name, call in calls.items():
                if first[name] < (_VERY_SLOW_SECONDS if repeat < 3 else _SLOW_SECONDS):
                    times[name].append(self.once(call))
        return {name: statistics.median(values or [first[name]]) for name, values in times.items()}

    def once(self, call: Call) -> float:
        time.sleep(0 if self.quick else _PAUSE_SECONDS)
        started = time.perf_counter()
        call()
        return time.perf_counter() - started


def add_device_flags(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--backend", choices=BACKEND_NAMES, default="numpy")
    parser.add_argument("--device", help="cpu, cuda, cuda:1 or mps")
    return parser


def best_time(call: Call, runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        time.sleep(0.25)  # until BLAS's idle threads have stopped spinning
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def gram(X: Array) -> Array:
    return X @ X.mT


def with_gaps(X: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(X.shape, np.float32) < share, np.nan, X)


def allocated_bytes(call: Call) -> int:
    """The peak of what Python and NumPy allocate during a call, its result included."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_bytes(call: Call) -> int:
    """The rise of the process's memory during a call, which also sees PyTorch, JAX and LAPACK."""
    gc.collect()
    with suppress(OSError, AttributeError):  # freed memory that glibc kept would hide new allocations
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.0005):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
        samples.append(process.memory_info().rss)
        del result
    finally:
        finished.set()
        watcher.join()
    return max(samples) - samples[0]


def spiked_data(
    shape: tuple[int, ...], dtype: type = np.float32, count: int = 5
) -> tuple[np.ndarray, np.ndarray]:
    """Unit noise around a mean of 3 with spikes on blocks of d^(2/3) features, and their directions."""
    rng, n_features = np.random.default_rng(0), shape[-1]
    X = rng.standard_normal(shape, dtype)
    X += 3
    width = round(n_features ** (2 / 3))
    directions = np.zeros((count, n_features))
    for index in range(count):
        block = slice(index * width, (index + 1) * width)
        directions[index, block] = width**-0.5
        X[..., block] += 1.5 ** (count - index) * rng.standard_normal((*shape[:-1], 1), dtype)
    return X, directions

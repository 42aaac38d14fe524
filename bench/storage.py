"""Fits of data on disk, of sparse data and of Dask arrays, beside the fit in memory."""

import multiprocessing
import resource
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask.array
import h5py
import numpy as np
import psutil
import scipy.sparse
import zarr

import hdlss

from .measure import Bench, allocated_bytes, spiked_data
from .report import parser_with_parts, table

Rows = Iterator[tuple[str, float, str]]

fit = partial(hdlss.automatic_sparse_pca, n_components=5)


def _genotypes(path: Path, shape: tuple[int, int]) -> np.memmap:
    rng, file = np.random.default_rng(0), np.lib.format.open_memmap(path, "w+", np.int8, shape)
    for row in file:
        row[:] = rng.integers(3, size=shape[1], dtype=np.int8)
    file.flush()
    return np.load(path, mmap_mode="r")


def files(bench: Bench, folder: Path) -> Rows:
    """Time over that of the fit in memory: 100 x 1,000,000, float32, files in the page cache"""
    X = spiked_data((100, bench.features(1_000_000)))[0]
    tenth, chunks = X.shape[1] // 10, (100, X.shape[1] // 20)
    np.save(folder / "all.npy", X)
    np.save(folder / "tenth.npy", X[:, :tenth])
    with h5py.File(folder / "data.h5", "w") as file:
        sources = {
            "memory": X,
            "memmap": np.load(folder / "all.npy", mmap_mode="r"),
            "tenth": np.load(folder / "tenth.npy", mmap_mode="r"),
            "h5py": file.create_dataset("X", data=X, chunks=chunks),
            "Zarr, compressed": zarr.create_array(folder / "data.zarr", data=X, chunks=chunks),
        }
        seconds = bench.seconds({name: partial(fit, source) for name, source in sources.items()})
    yield "memmap", seconds["memmap"] / seconds["memory"], "at most 1.5"
    for name in ("h5py", "Zarr, compressed"):
        yield name, seconds[name] / seconds["memory"], ""
    yield (
        "growth of the memmap's time from a tenth of the features",
        seconds["memmap"] / seconds["tenth"],
        "about 10",
    )


def _fit_under_cap(path: Path, cap: int) -> bool:
    """Fit with the process's private memory capped; also say whether the cap stops loading the file."""
    X = np.load(path, mmap_mode="r")
    hdlss.pca(X[:, : X.shape[1] // 10], progress=False)  # starts the threads and BLAS's buffers
    limit = psutil.Process().memory_info().data + cap
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    hdlss.automatic_sparse_pca(X, 2, standardize=True, progress=False)
    try:
        np.array(X)
    except MemoryError:
        return True
    return False


def memory(bench: Bench, folder: Path) -> Rows:
    """Standardised fits of int8 files"""
    X = _genotypes(folder / "genotypes.npy", (400, bench.features(1_000_000)))
    peak = allocated_bytes(partial(fit, X, standardize=True))
    yield "peak allocation over the size of a 400 x 1,000,000 file", peak / X.nbytes, "at most 0.5"
    if not bench.quick:
        path, cap = folder / "large.npy", 300_000_000
        size = _genotypes(path, (1000, 2_000_000)).nbytes
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            if not process.submit(_fit_under_cap, path, cap).result():
                raise RuntimeError("This system does not enforce RLIMIT_DATA, so the cap shows nothing.")
        yield (
            "size of a 1000 x 2,000,000 file over the memory cap under which it was fitted",
            size / cap,
            "several",
        )


def sparse(bench: Bench, folder: Path) -> Rows:
    """Times faster than the dense fit, at 1 % density, float32"""
    for n_samples, n_features in [(100, 1_000_000), (1000, 100_000)]:
        X = scipy.sparse.random_array(
            (n_samples, bench.features(n_features)), density=0.01, dtype=np.float32, rng=0
        )
        forms = {"dense": X.toarray(), "CSR": X.tocsr(), "CSC": X.tocsc()}
        seconds = bench.seconds({name: partial(fit, form) for name, form in forms.items()})
        for name in ("CSR", "CSC"):
            yield f"{n_samples} x {n_features:,}, {name}", seconds["dense"] / seconds[name], "above 1"


def dask_arrays(bench: Bench, folder: Path) -> Rows:
    """Dask's threads: 100 x 1,000,000, float32, in chunks of 50,000 columns"""
    X = spiked_data((100, bench.features(1_000_000)))[0]
    whole, tenth = (
        dask.array.from_array(part, (100, X.shape[1] // 20), name=False)
        for part in (X, X[:, : X.shape[1] // 10])
    )
    centred = whole - whole.mean(axis=0)
    seconds = bench.seconds(
        {
            "memory": partial(fit, X),
            "whole": partial(fit, whole),
            "tenth": partial(fit, tenth),
            "svd": lambda: dask.array.linalg.svd(centred)[2][:5].compute(),
            "svd_compressed": lambda: dask.array.linalg.svd_compressed(centred, 5, seed=0)[2].compute(),
        }
    )
    yield "time over that of the fit in memory", seconds["whole"] / seconds["memory"], ""
    for name in ("svd", "svd_compressed"):
        yield f"times faster than Dask's {name}", seconds[name] / seconds["whole"], ""
    yield "growth of time from a tenth of the features", seconds["whole"] / seconds["tenth"], "about 10"


PARTS = {part.__name__: part for part in (files, memory, sparse, dask_arrays)}

if __name__ == "__main__":
    options = parser_with_parts(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    bench = Bench(options)
    for name in options.only:
        with tempfile.TemporaryDirectory() as folder:
            table(PARTS[name].__doc__, ["", "measured", "target"], PARTS[name](bench, Path(folder)))

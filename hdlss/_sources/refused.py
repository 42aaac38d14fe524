"""Things that people pass for data, and what to pass instead."""

import io
import os
from collections.abc import Iterator, Mapping
from typing import NoReturn

from hdlss_backends import is_array, is_instance

from .._types import Data
from .request import Request


def _advice(X: Data) -> str | None:
    if type(X).__module__.startswith("cupyx.scipy.sparse"):
        return "CuPy's sparse arrays are not supported; pass X.toarray(), or X.get() with like= a CuPy array."
    if hasattr(X, "__cuda_array_interface__") and not is_array(X):
        return (
            f"X, of type {type(X).__name__}, is on a GPU but has no array operations. Convert it without a "
            "copy, by cupy.asarray(X) or torch.as_tensor(X, device='cuda')."
        )
    if hasattr(X, "shape") and hasattr(X, "dtype"):  # a sparse array in DOK format is a mapping too
        return None
    if isinstance(X, (str, bytes, os.PathLike, io.IOBase)):
        return (
            "X is a path or a file; read it first, as with pandas.read_csv(path, index_col=0), "
            "anndata.read_h5ad(path), hdlss.open_plink(path) or numpy.load(path, mmap_mode='r')."
        )
    if is_instance(X, "xarray", "Dataset"):
        return "X is an xarray Dataset; pass one of its variables, as X[name]."
    if isinstance(X, Mapping):
        return (
            "X is a mapping. Pass one of its arrays, pandas.DataFrame(X) if it holds columns, or "
            "hdlss.from_tree(X) if its arrays share a first axis of samples."
        )
    if is_instance(X, "dask.dataframe", "DataFrame"):
        return (
            "X is a Dask data frame; pass X.compute(), or X.to_dask_array(lengths=True) with "
            "feature_names=X.columns."
        )
    loads = any(is_instance(X, "torch.utils.data", name) for name in ("DataLoader", "Dataset"))
    if loads or isinstance(X, Iterator):
        return (
            f"X, of type {type(X).__name__}, gives a few samples at a time, but a fit needs them all. "
            "Join them with hdlss.from_batches(x for x, _ in loader), or torch.cat, or write them to a "
            "memmap."
        )
    return None


def is_refused(X: Data) -> bool:
    return _advice(X) is not None


def refuse(X: Data, request: Request) -> NoReturn:
    raise TypeError(_advice(X))

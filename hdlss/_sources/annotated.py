"""Arrays with named axes: AnnData and xarray."""

from hdlss_backends import is_instance

from .._names.names import Labels, index_labels
from .._types import Data
from .request import Named, Request


def is_anndata(X: Data) -> bool:
    return is_instance(X, "anndata", "AnnData") or is_instance(X, "anndata", "Raw")


def open_anndata(X: Data, request: Request) -> Named:
    values = X.X
    if values is None:
        raise ValueError("The AnnData has no X; set adata.X, or pass one of its layers.")
    # On disk in rows, a sparse matrix would be read whole for every slab of columns.
    if getattr(values, "format", None) == "csr" and hasattr(values, "to_memory"):
        values = values.to_memory()
    return Named(values, index_labels(X.obs_names), index_labels(X.var_names))


def is_data_array(X: Data) -> bool:
    return is_instance(X, "xarray", "DataArray")


def coordinate_labels(X: Data, axis: int, keep_integers: bool = False) -> Labels | None:
    index = X.indexes.get(X.dims[axis])
    return None if index is None else index_labels(index, keep_integers)


def open_data_array(X: Data, request: Request) -> Named:
    if X.ndim == 1 and request.new_samples:
        return Named(X.data[None], None, coordinate_labels(X, -1))
    if X.ndim < 2:
        return Named(X.data, None, None)
    # A variable that is still in its file is sliced, since `data` would load it.
    values = X.data if X.chunks or getattr(X.variable, "_in_memory", True) else X.variable
    return Named(values, coordinate_labels(X, -2, keep_integers=True), coordinate_labels(X, -1))

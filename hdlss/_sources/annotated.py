"""Arrays with named axes: AnnData and xarray."""

from typing import Any

from hdlss_backends import is_instance

from .._names.names import Labels, index_labels, listed
from .._types import Data
from .request import Named, Request


def is_anndata(X: Data) -> bool:
    return is_instance(X, "anndata", "AnnData") or is_instance(X, "anndata", "Raw")


def _layer_of(X: Data, layer: str | None) -> Any:
    layers = getattr(X, "layers", {})
    if layer is not None and layer in layers:
        return layers[layer]
    values = X.X if layer in (None, "X") else None
    if values is None:
        names = [name for name in layers if name is not None]
        lacking = "X" if layer in (None, "X") else f"layer {layer!r}"
        choices = f"Pass layer= one of {listed(names, 12)}" if names else "It has no layers"
        raise ValueError(f"The AnnData has no {lacking}. {choices}; layer='X' chooses its X.")
    return values


def open_anndata(X: Data, request: Request) -> Named:
    values = _layer_of(X, request.layer)
    # On disk in rows, a sparse matrix would be read whole for every slab of columns.
    if getattr(values, "format", None) == "csr" and hasattr(values, "to_memory"):
        values = values.to_memory()
    return Named(values, index_labels(X.obs_names), index_labels(X.var_names), sheet=getattr(X, "obs", None))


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

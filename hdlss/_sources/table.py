"""The one door for training data, new samples and estimators. A new kind of input is one row here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import is_array

from .._names.names import Names
from .._types import Data
from . import annotated, arrays, distributed, frames, refused, rows, sharded, sparse
from .counts import source as counts
from .genotypes import storage as genotypes
from .networks import tree_storage
from .readable import Readable
from .request import Named, Request, Wrapping
from .storage import Storage
from .wrappers import Renamed, WithSheet

Kind = tuple[Callable[[Any], bool], Callable[[Any, Request], Storage | Named | Wrapping]]

# The first row that recognises a value opens it. Anything else is taken for a host array.
KINDS: tuple[Kind, ...] = (
    (sharded.is_dtensor, sharded.open_dtensor),
    (arrays.is_on_device, arrays.open_on_device),
    (genotypes.is_genotypes, genotypes.open_genotypes),
    (counts.is_counts, counts.open_counts),
    (tree_storage.is_tree, tree_storage.open_tree),
    (refused.is_refused, refused.refuse),
    (annotated.is_anndata, annotated.open_anndata),
    (annotated.is_data_array, annotated.open_data_array),
    (rows.is_series, rows.open_series),
    (rows.is_list, rows.open_list),
    (frames.is_frame, frames.open_frame),
    (distributed.is_dask_array, distributed.open_dask_array),
    (sparse.is_sparse, sparse.open_sparse),
)
_NAMELESS = (sharded.is_dtensor, arrays.is_on_device, distributed.is_dask_array, sparse.is_sparse)


def is_known(X: Data) -> bool:
    return any(recognises(X) for recognises, _ in KINDS)


def may_carry_names(X: Data) -> bool:
    return any(recognises(X) for recognises, _ in KINDS if recognises not in _NAMELESS)


def open_source(X: Data, request: Request) -> Storage:
    """The storage of `X`, with the names that `X` carries."""
    if request.like is not None and not is_array(request.like):
        raise TypeError(
            f"like must be an array of the library and device to use, not a {type(request.like).__name__}."
        )
    if request.layer is not None and not annotated.is_anndata(X):
        raise ValueError(f"layer chooses among the values of an AnnData, but X is a {type(X).__name__}.")
    kinds = () if type(X) is np.ndarray else KINDS
    opened = next((opener for recognises, opener in kinds if recognises(X)), arrays.open_on_host)(X, request)
    if isinstance(opened, Storage):
        return opened
    if isinstance(opened, Wrapping):
        return opened.wrap(open_source(opened.values, request._replace(layer=opened.layer)))
    storage = open_source(opened.values, request._replace(layer=None))
    storage = storage if opened.sheet is None else WithSheet(storage, opened.sheet)
    samples = storage.samples if opened.samples is None else Names.of(opened.samples)
    features = storage.features if opened.features is None else Names.of(opened.features)
    return Renamed(storage, samples, features, opened.unreadable)


Readable._opener = staticmethod(open_source)

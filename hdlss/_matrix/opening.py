"""Open data with the options that say how to read it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import is_compiling

from .._errors import TooLargeError, warn
from .._labels.columns import labels_of
from .._labels.lookup import Samples
from .._names.matching import ABSENT, locate
from .._names.names import Names, texts, texts_or_integers
from .._options import Options
from .._passes.faults import check_room
from .._progress import progress_bar
from .._samples.study import Study, read_study
from .._sources.mistakes import Raw, check_for_mistakes
from .._sources.request import Request
from .._sources.storage import Storage
from .._sources.table import open_source
from .._sources.wrappers import Decoded, Renamed, WithoutCodes
from .._types import Data
from ..warnings import PrecisionWarning


def _renamed(carried: Names, given: Any, length: int, noun: str) -> Names:
    if given is None:
        return carried
    is_text = isinstance(given, (str, bytes))
    if not is_text:
        shown = texts_or_integers(given) if noun == "sample" else texts(given)
        # A Series that maps the data's own names to others is looked up.
        index = labels_of(given)
        if (
            index is not None
            and carried.shown
            and not isinstance(index, range)
            and not set(index).isdisjoint(map(str, carried.shown))
        ):
            found = locate(carried, index, f"{noun}_names", noun)
            if found is not None:
                shown = tuple(
                    carried.shown[i] if place == ABSENT else shown[place] for i, place in enumerate(found)
                )
    if is_text or len(shown) != length:
        amount = "one string" if is_text else f"{len(shown)} names"
        raise ValueError(f"{noun}_names must have one name for each of the {length} {noun}s, not {amount}.")
    return carried.renamed(shown)


def open_storage(X: Data, options: Options, new_samples: bool = False) -> Storage:
    storage = open_source(X, Request(options.like, new_samples, options.missing_value, options.layer))
    if options.sample_names is not None or options.feature_names is not None:
        storage = Renamed(
            storage,
            _renamed(storage.samples, options.sample_names, storage.shape[-2], "sample"),
            _renamed(storage.features, options.feature_names, storage.shape[-1], "feature"),
        )
    if "no_codes" in options.assume:
        storage = WithoutCodes(storage)
    if options.missing_value is None or storage.missing_value is not None:
        return storage
    return Decoded(storage, options.missing_value)


class Opened(NamedTuple):
    whole: Storage  # with the samples of weight 0
    study: Study
    raw: Raw | None = None  # what the values look like, if they should have been transformed


def open_study(X: Data, options: Options) -> Opened:
    """Training data, with its covariates and given weights. Nothing is read yet."""
    whole = open_storage(X, options)
    raw = check_for_mistakes(whole, options.assume)
    if whole.shape[-2] < 2:
        raise ValueError("Centring needs at least 2 samples, but X has n_samples=1.")
    check_room(whole, 0)
    return Opened(whole, study_of(whole, options), raw)


def samples_of(whole: Storage, options: Options) -> Samples:
    return Samples(whole.samples, whole.shape[-2], whole.sheet if options.sheet is None else options.sheet)


def study_of(whole: Storage, options: Options) -> Study:
    weights = None if options.weights is None or options.estimates_weights else options.weights
    if options.covariates is None and weights is None:
        return Study()
    samples = samples_of(whole, options)
    if isinstance(weights, str) and samples.sheet is None:
        raise ValueError(
            f"weights must be 'auto', one precision for each sample or a column of sheet=, not {weights!r}."
        )
    return whole.backend.between_graphs(read_study, options.covariates, weights, samples, whole.shape[:-1])


def _warn_of_reduced_precision() -> None:
    warn(
        PrecisionWarning,
        "TF32 or bfloat16 products are on, and cannot be turned off for a compiled graph or a backward "
        "pass, which then keeps about three digits. Call torch.set_float32_matmul_precision('highest'), or "
        "use float64. If the cause is autocast around a compiled loss, compute the loss outside it.",
    )


@contextmanager
def working_on(storage: Storage, progress: bool) -> Iterator[None]:
    """The context of all work on the data, which fixes precision and threads."""
    if storage.backend.loses_precision(storage.like):
        storage.backend.constant(_warn_of_reduced_precision)
    try:
        shown = progress and storage.backend.readable(storage.like)
        # Values that are not finite are found from the results, also in what has come to the host.
        quiet = nullcontext() if is_compiling() else np.errstate(all="ignore")
        with progress_bar(shown), storage.backend.computing(storage.like, storage.shape), quiet:
            yield
    except TooLargeError:
        raise
    except Exception as error:
        if not storage.backend.is_out_of_memory(error):
            raise
        raise TooLargeError(
            f"Memory ran out on X of shape {storage.shape}: {error} Use fewer samples or components, "
            "or float32. Or keep X on the host, and pass like= an array on the device, to send it in blocks."
        ) from error

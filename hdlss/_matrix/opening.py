"""Open data with the options that say how to read it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._errors import TooLargeError, check_choice, check_number, warn
from .._labels.columns import labels_of
from .._labels.matching import ABSENT, locate
from .._progress import Progress
from .._sources.names import Names, texts, texts_or_integers
from .._sources.request import Request
from .._sources.storage import Storage
from .._sources.table import open_source
from ..warnings import PrecisionWarning

MISSING = ("raise", "mean", "pairwise")


def _renamed(own: Names, given: Any, length: int, noun: str) -> Names:
    if given is None:
        return own
    is_text = isinstance(given, (str, bytes))
    if not is_text:
        shown = texts_or_integers(given) if noun == "sample" else texts(given)
        # A Series that maps the data's own names to others is looked up.
        index = labels_of(given)
        if (
            index is not None
            and own.shown
            and not isinstance(index, range)
            and not set(index).isdisjoint(map(str, own.shown))
        ):
            found = locate(own, index, f"{noun}_names", noun)
            if found is not None:
                shown = tuple(
                    own.shown[i] if place == ABSENT else shown[place] for i, place in enumerate(found)
                )
    if is_text or len(shown) != length:
        amount = "one string" if is_text else f"{len(shown)} names"
        raise ValueError(f"{noun}_names must have one name for each of the {length} {noun}s, not {amount}.")
    return own.renamed(shown)


def checked_code(missing_value: Any) -> float | None:
    if missing_value is None or missing_value != missing_value:
        return None
    return check_number("missing_value", missing_value, -float("inf"), ends="[]")


def open_storage(X: Any, options: Mapping[str, Any], new_samples: bool = False) -> Storage:
    check_choice("missing", options["missing"], MISSING)
    storage = open_source(X, Request(options["like"], new_samples))
    code = checked_code(options["missing_value"])
    storage.missing_value = code if storage.missing_value is None else storage.missing_value
    storage.samples = _renamed(storage.samples, options.get("sample_names"), storage.shape[-2], "sample")
    storage.features = _renamed(storage.features, options["feature_names"], storage.shape[-1], "feature")
    return storage


def _warn_of_reduced_precision() -> None:
    warn(
        PrecisionWarning,
        "TF32 or bfloat16 products are on, and cannot be turned off for a compiled graph or a backward "
        "pass, which then keeps about three digits. Call torch.set_float32_matmul_precision('highest'), or "
        "use float64.",
    )


@contextmanager
def working_on(storage: Storage, progress: bool) -> Iterator[None]:
    """The context of all work on the data, which fixes precision and threads."""
    if storage.backend.loses_precision(storage.like):
        storage.backend.constant(_warn_of_reduced_precision)
    storage.progress = Progress(progress and storage.backend.readable(storage.like))
    try:
        with storage.backend.computing(storage.like, storage.shape):
            yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"Memory ran out on X of shape {storage.shape}: {error} Use fewer samples or components, "
            "or float32."
        ) from error
    finally:
        storage.progress.close()

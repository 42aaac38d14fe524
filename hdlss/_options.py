"""The options that describe the data: their types, defaults and documentation, each written once."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from hdlss_backends import Array


class ReadingOptions(TypedDict, total=False):
    """Keywords that every function of data takes.

    Attributes:
        missing: `"raise"`, or `"mean"` to treat NaN, null and masked entries as absent.
        missing_value: A code, such as -1 or -127, that stands for a gap as NaN does.
        sample_names: One name for each sample. The default is the names that `X` carries. Labels and other
            values for the samples are matched to them by name.
        feature_names: One name for each feature. The default is the names that `X` carries.
        like: An array. Host data is sent to its library and device, a block at a time.
        progress: Whether long work shows a bar on a terminal or in a notebook.
    """

    missing: str
    missing_value: float | None
    sample_names: Sequence[Any] | None
    feature_names: Sequence[str] | None
    like: Array | None
    progress: bool


class DataOptions(ReadingOptions, total=False):
    """Keywords that describe the data. Each function lists those that it takes.

    Attributes:
        standardize: Whether to divide each feature by its standard deviation.
    """

    standardize: bool


DEFAULTS: dict[str, Any] = {
    "standardize": False,
    "missing": "raise",
    "missing_value": None,
    "sample_names": None,
    "feature_names": None,
    "like": None,
    "progress": True,
}
READING, DATA = (tuple(kind.__annotations__) for kind in (ReadingOptions, DataOptions))


def with_defaults(options: Mapping[str, Any], allowed: Sequence[str]) -> dict[str, Any]:
    for keyword in options:
        if keyword not in allowed:
            raise TypeError(f"Unexpected keyword argument {keyword!r}.")
    return {**DEFAULTS, **options}

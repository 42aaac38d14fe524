"""Put shared arguments into each function's own signature and docstring."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from . import _options
from ._options import DEFAULTS

Function = TypeVar("Function", bound=Callable[..., Any])

_X = """
    X: Data of shape (..., n_samples, n_features): an array, a data frame, an AnnData, or a file-backed,
        sparse or Dask array. Leading axes are independent problems.
"""
_SECTION = re.compile(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+):.*(?:\n        .*)*", re.MULTILINE)


def _entries(text: str) -> dict[str, str]:
    return {match[1]: match[0] for match in _ENTRY.finditer(text)}


def _own_entries(documented: Any) -> dict[str, str]:
    section = _SECTION.search(inspect.cleandoc(documented.__doc__ or ""))
    return _entries(section[1]) if section else {}


def _option_entries(kind: type) -> dict[str, str]:
    """The entries of a `TypedDict` and of those that it extends."""
    entries: dict[str, str] = {}
    for other in vars(_options).values():
        if hasattr(other, "__optional_keys__") and other.__optional_keys__ <= kind.__optional_keys__:  # type: ignore[attr-defined]
            entries |= _own_entries(other)
    return entries


def documented(*shared: str, **defaults: Any) -> Callable[[Function], Function]:
    """Spell out `**options`, and add the entries of `shared` that the docstring lacks.

    `defaults` are those that differ from the usual. The function is not wrapped, so tracers see it
    as written.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = dict(signature.parameters)
        entries = _entries("".join([_X, *shared]))
        if "options" in parameters:
            (kind,) = get_args(parameters.pop("options").annotation)
            entries = _option_entries(kind) | entries
            for name in filter(kind.__annotations__.__contains__, DEFAULTS):
                parameters[name] = inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=(DEFAULTS | defaults)[name],
                    annotation=kind.__annotations__[name],
                )
        function.__signature__ = signature.replace(parameters=list(parameters.values()))  # type: ignore[attr-defined]
        if function.__doc__:
            entries |= _own_entries(function)
            section = "Args:\n" + "".join(f"{entries[name]}\n" for name in parameters)
            text, found = _SECTION.subn(lambda _: section, inspect.cleandoc(function.__doc__), count=1)
            function.__doc__ = text if found else text.replace("Examples:\n", f"{section}\nExamples:\n", 1)
        return function

    return decorate

"""What all result classes share."""

import dataclasses
import functools
import html
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np

from hdlss_backends import Array, backend_of, is_array

from ._moving import check_like, moved_to

STATIC = {"static": True}

_SHOWN_ENTRIES = 10
Method = TypeVar("Method", bound=Callable[..., Any])


def _summary(value: Any) -> str:
    if is_array(value):
        backend = backend_of(value)
        if math.prod(value.shape) > _SHOWN_ENTRIES or not backend.readable(value):
            return f"<{backend.name} {str(value.dtype).rpartition('.')[-1]} {tuple(value.shape)}>"
        text = np.array2string(
            backend.to_host(value), separator=", ", formatter={"float_kind": "{:.5g}".format}
        )
        return " ".join(text.split())
    if isinstance(value, Sequence) and not isinstance(value, str) and len(value) > _SHOWN_ENTRIES:
        return f"({value[0]!r}, ... {len(value) - 1} more)"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_summary(entry)}" for name, entry in value.items()) + "}"
    return f"<{type(value).__name__}>" if isinstance(value, Described) else repr(value)


def _shown_fields(result: Any) -> list[tuple[str, str]]:
    """Names and summaries, without the fields that only some results use and this one does not."""
    return [
        (field.name, _summary(getattr(result, field.name)))
        for field in dataclasses.fields(result)
        if field.repr and not (field.default is None and getattr(result, field.name) is None)
    ]


def html_table(caption: str, rows: list[tuple[str, str]]) -> str:
    cells = "".join(
        f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows
    )
    # The classes keep a notebook from reading dollar signs in names as formulas.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{caption}</caption>{cells}</table>'


class Described:
    """Shows a dataclass with large arrays as their shapes."""

    def __repr__(self) -> str:
        lines = [f"    {name}={summary},\n" for name, summary in _shown_fields(self)]
        return f"{type(self).__name__}(\n{''.join(lines)})"

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, _shown_fields(self))


def on_its_device(method: Method) -> Method:
    """For a result's method that computes. CuPy works only on the device that is current."""

    @functools.wraps(method)
    def run(self: Any, *arguments: Any, **keywords: Any) -> Any:
        like = self._like
        with backend_of(like).on_device(like):
            return method(self, *arguments, **keywords)

    return cast(Method, run)


class Result(Described):
    """A dataclass whose arrays all begin with the axes of the stack."""

    @property
    def _stack(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __getitem__(self, index: int | tuple[int, ...]) -> Self:
        """One problem of a stack."""
        try:
            indices = tuple(map(operator.index, index if isinstance(index, tuple) else (index,)))
        except TypeError:
            raise TypeError(
                f"A result takes integers, which choose one problem of a stack, not {index!r}."
            ) from None
        if not self._stack:
            raise TypeError("This result is one problem and not a stack, so it has no items; use its fields.")
        if len(indices) > len(self._stack) or any(
            not -n <= i < n for i, n in zip(indices, self._stack, strict=False)
        ):
            raise IndexError(f"There is no problem {list(indices)} in a stack of shape {self._stack}.")
        parts = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, Result):
                parts[field.name] = value[indices]
            elif is_array(value):
                parts[field.name] = value[indices] if value.ndim == len(indices) else value[(*indices, ...)]
        return dataclasses.replace(self, **parts)  # type: ignore[type-var]

    def to(self, like: Array) -> Self:
        """The same in the library and on the device of the array `like`. What has moved has no gradient.

        The floating type stays, or becomes float32 on a device that has no float64.
        """
        check_like(like)
        return moved_to(self, like)

    def _require_one(self, purpose: str) -> None:
        if self._stack:
            raise ValueError(
                f"{purpose} one fit at a time, not a stack of shape {self._stack}; choose one with [i]."
            )


class Summarised(Result):
    """A result that prints its findings, and not its fields, when it is one problem with known values."""

    def _findings(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _has_findings(self) -> bool:
        first = getattr(self, dataclasses.fields(self)[0].name)  # type: ignore[arg-type]
        return not self._stack and is_array(first) and backend_of(first).readable(first)

    def __repr__(self) -> str:
        if not self._has_findings():
            return super().__repr__()
        findings = self._findings()
        width = 2 + max(len(subject) for subject, _ in findings)
        return "\n".join(f"{subject + ':':<{width}}{finding}" for subject, finding in findings)

    def _repr_html_(self) -> str:
        return (
            html_table(type(self).__name__, self._findings())
            if self._has_findings()
            else super()._repr_html_()
        )

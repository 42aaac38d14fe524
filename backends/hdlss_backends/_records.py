"""Result classes that frameworks should see as containers of arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Registrar = Callable[[type, list[str], list[str]], Any]
T = TypeVar("T", bound=type)

_records: list[tuple[type, list[str], list[str]]] = []
_registrars: list[Registrar] = []


def record(cls: T) -> T:
    """Mark a dataclass as a pytree. Fields with `metadata={"static": True}` are not arrays."""
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    entry = (cls, [field.name for field in fields if field.name not in static], static)
    _records.append(entry)
    for register in _registrars:
        register(*entry)
    return cls


def announce_records_to(register: Registrar) -> None:
    """Call `register(cls, array_fields, static_fields)` for every record, present and future."""
    _registrars.append(register)
    for entry in _records:
        register(*entry)

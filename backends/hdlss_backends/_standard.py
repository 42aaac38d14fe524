"""The adapter for any library that follows the array API standard, and the base of the others."""

from types import ModuleType
from typing import Any

from ._kernels import Kernels


def amended(xp: ModuleType, **functions: Any) -> ModuleType:
    """A copy of a namespace with native functions for some that array-api-compat emulates slowly."""
    copy = ModuleType(f"hdlss_backends.{xp.__name__}")
    vars(copy).update({name: value for name, value in vars(xp).items() if name != "__name__"}, **functions)
    return copy


class Backend(Kernels):
    """An adapter, in four layers. Every method has a default that is written in the standard alone.

    A new adapter starts with `Essentials`. It needs `Tracing` if its library has gradients or a compiler.
    `Placement` and `Kernels` only make it faster.
    """

"""Choose an adapter by the type of an array, and import its framework only then."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import array_api_compat
import numpy as np

from ._arrays import Array
from ._numpy import NUMPY
from ._standard import Backend

Function = TypeVar("Function", bound=Callable[..., Any])

BACKEND_NAMES = ("numpy", "torch", "jax", "cupy", "dpnp", "mlx")


def is_instance(value: object, module: str, name: str) -> bool:
    """Like `isinstance`, for a class whose module we do not want to import."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def is_compiling() -> bool:
    """Whether `torch.compile` is reading this code, which may then change nothing outside itself."""
    return (
        "torch" in sys.modules
        and sys.modules["torch"] is not None
        and sys.modules["torch"].compiler.is_compiling()
    )


def is_array(value: object) -> bool:
    """Whether some adapter takes this value."""
    if value is None or hasattr(value, "__array_namespace__"):
        return value is not None
    return (
        is_instance(value, "torch", "Tensor")
        or is_instance(value, "jax", "Array")
        or is_instance(value, "cupy", "ndarray")
    )


def backend_named(name: str) -> Backend:
    """The adapter for one of `BACKEND_NAMES`."""
    # Plain import statements, because `torch.compile` can trace those and not `importlib`.
    if name == "torch":
        from ._torch import TORCH

        return TORCH
    if name == "jax":
        from ._jax import JAX

        return JAX
    if name == "cupy":
        from ._cupy import CUPY

        return CUPY
    if name == "dpnp":
        from ._dpnp import DPNP

        return DPNP
    if name == "mlx":
        from ._mlx import MLX

        return MLX
    if name == "numpy":
        return NUMPY
    raise ValueError(f"Unknown backend {name!r}; choose one of {BACKEND_NAMES}.")


def backend_of(array: Array) -> Backend:
    """The adapter for an array's library."""
    # This runs for every array, so the two common cases take no further call.
    kind = type(array)
    if kind is np.ndarray:
        return NUMPY
    torch = sys.modules["torch"] if "torch" in sys.modules else None  # noqa: SIM401
    if torch is not None and (kind is torch.Tensor or isinstance(array, torch.Tensor)):
        import hdlss_backends._torch

        return hdlss_backends._torch.TORCH
    if isinstance(array, (np.ndarray, np.generic)):
        return NUMPY
    if is_instance(array, "jax", "Array"):
        return backend_named("jax")
    if is_instance(array, "cupy", "ndarray"):
        return backend_named("cupy")
    if is_instance(array, "dpnp", "ndarray"):
        return backend_named("dpnp")
    if is_instance(array, "mlx.core", "array"):
        return backend_named("mlx")
    xp = array_api_compat.array_namespace(array)
    return Backend(xp.__name__, xp)


def namespace(array: Array) -> Any:
    """The array API namespace of an array."""
    return NUMPY.xp if type(array) is np.ndarray else backend_of(array).xp


def to_host(value: Any) -> np.ndarray:
    """Any array or sequence as a NumPy array."""
    return backend_of(value).to_host(value) if is_array(value) else np.asarray(value)


def fused(function: Function) -> Function:
    """Let a library with a compiler run a pure function as one program, and not one for each operation.

    The first argument is an array. Other positional arguments hold arrays, and keywords are hashable
    settings.
    """

    @functools.wraps(function)
    def run(*arrays: Any, **settings: Any) -> Any:
        if type(arrays[0]) is np.ndarray:
            return function(*arrays, **settings)
        return backend_of(arrays[0]).compiled(function, tuple(settings))(*arrays, **settings)

    return cast(Function, run)

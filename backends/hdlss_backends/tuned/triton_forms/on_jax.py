"""The kernels inside a JAX program, by a callback that gets XLA's own buffers and stream."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arrays import Array
from .calls import Call, Layout, Plan
from .family import OLDEST_CARD, TritonForms, why_not_triton
from .plain import plain_results

PLATFORM = "cuda"
# The types in which buffers cross the callback. JAX may have float64 switched off, and the interface through
# which a buffer gives its address has no name for bfloat16.
_CARRIERS = {"float64": ("int32", (2,)), "bfloat16": ("int16", ())}


@functools.cache
def least_capability() -> int:
    """Return that of the oldest NVIDIA card, or 0 for none. A traced array does not say where it is."""
    try:
        return min(
            int(device.compute_capability.replace(".", "")) for device in jax.local_devices(backend=PLATFORM)
        )
    except (RuntimeError, AttributeError, ValueError):
        return 0


def address_of(buffer: Any) -> int:
    return buffer.__cuda_array_interface__["data"][0]


def launcher_for(context: Any, buffer: Any) -> Callable[..., None]:
    from .kernels import launching

    return launching.launcher(buffer.__dlpack_device__()[1], context.stream)


class OnJax(TritonForms):
    def __init__(self, device_count: Callable[[Array], int]) -> None:
        super().__init__()
        self._device_count = device_count

    def why_not_here(self, *arrays: Array) -> str | None:
        stored = arrays[0]
        if least_capability() < OLDEST_CARD:
            return "there is no NVIDIA card of sm_80 or later"
        if not all(isinstance(length, int) for length in stored.shape):
            return "the shape is symbolic"
        if self._device_count(stored) > 1:
            return "the data is sharded"
        return why_not_triton(needs_interpreter=PLATFORM == "cpu")

    def describe(self, stored: Array, count: int) -> tuple[Any, Layout]:
        n, d = stored.shape
        return PLATFORM, Layout(n, d, d, 1, count, least_capability())

    def place(self, values: np.ndarray, type_name: str, device: Any) -> Array:
        return jax.device_put(values.astype(jnp.dtype(type_name)), jax.local_devices(backend=PLATFORM)[0])

    def execute(self, plan: Plan, arrays: tuple[Array, ...], may_overwrite: bool) -> tuple[Array, ...]:
        from jax.experimental.buffer_callback import buffer_callback

        from .kernels import launching

        names = [*(None if a is None else a.dtype.name for a in arrays), *(name for _, name in plan.buffers)]

        def run(context: Any, buffers: list[Any], *given: Any) -> None:
            pointers = [
                None if name is None else launching.Pointer(address_of(buffer), name)
                for buffer, name in zip([*given, *buffers], names, strict=True)
            ]
            plan.run(launcher_for(context, given[0]), *pointers)

        shapes = []
        for shape, type_name in plan.buffers:
            carrier, tail = _CARRIERS.get(type_name, (type_name, ()))
            shapes.append(jax.ShapeDtypeStruct((*shape, *tail), carrier))
        stored = lax.bitcast_convert_type(arrays[0], jnp.int16) if names[0] == "bfloat16" else arrays[0]
        return plan.finish(jnp, *buffer_callback(run, shapes, vmap_method="sequential")(stored, *arrays[1:]))

    def apply(self, call: Call, *arrays: Array) -> tuple[Array, ...]:
        return _applied(self, call, *arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dispatched(forms: OnJax, call: Call, *arrays: Array) -> tuple[Array, ...]:
    on_card = {PLATFORM: lambda *given: forms.results(call, given)}
    return lax.platform_dependent(*arrays, default=functools.partial(plain_results, call), **on_card)


@_dispatched.defjvp
def _differentiated(forms: OnJax, call: Call, arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """A function that is differentiated takes the plain body, which has every kind of derivative."""
    with jax.default_matmul_precision("highest"):
        return jax.jvp(functools.partial(plain_results, call), arrays, tangents)


_applied = jax.jit(_dispatched, static_argnums=(0, 1))

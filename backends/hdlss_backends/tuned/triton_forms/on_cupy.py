"""The kernels on CuPy's memory and its current stream."""

import functools
from typing import Any

import cupy
import numpy as np

from ..._arrays import Array
from ..._registry import backend_named, backend_of
from .calls import Call, Layout, Plan
from .family import OLDEST_CARD, TritonForms, why_not_triton


@functools.cache
def _capability(device: int) -> int:
    return 0 if cupy.cuda.runtime.is_hip else int(cupy.cuda.Device(device).compute_capability)


class OnCupy(TritonForms):
    def why_not_here(self, *arrays: Array) -> str | None:
        stored = arrays[0]
        if _capability(stored.device.id) < OLDEST_CARD:
            return "the card is older than sm_80, or not NVIDIA's"
        if any(stride % stored.itemsize for stride in stored.strides):
            return "the entries are not aligned"
        return why_not_triton(needs_interpreter=False)

    def describe(self, stored: Array, count: int) -> tuple[Any, Layout]:
        row_step, column_step = (stride // stored.itemsize for stride in stored.strides)
        n, d = stored.shape
        return stored.device.id, Layout(n, d, row_step, column_step, count, _capability(stored.device.id))

    def place(self, values: np.ndarray, type_name: str, device: Any) -> Array:
        with cupy.cuda.Device(device):
            return backend_named("cupy").xp.asarray(np.ascontiguousarray(values, type_name))

    def may_wait(self, stored: Array) -> bool:
        stream = cupy.cuda.get_current_stream()
        return not (stream.ptr and stream.is_capturing())

    def execute(self, plan: Plan, arrays: tuple[Array, ...], may_overwrite: bool) -> tuple[Array, ...]:
        from .kernels import launching

        stored, *others = arrays
        xp = backend_of(stored).xp
        with cupy.cuda.Device(stored.device.id):
            # CuPy has bfloat16 only beside another package, and the kernels need no more than its bytes.
            buffers = [stored] if plan.overwrites and may_overwrite else []
            for shape, type_name in plan.buffers[len(buffers) :]:
                buffers.append(xp.empty(shape, dtype="int16" if type_name == "bfloat16" else type_name))
            given = [stored, *(None if array is None else xp.ascontiguousarray(array) for array in others)]
            names = [
                *(None if a is None else a.dtype.name for a in given),
                *(name for _, name in plan.buffers),
            ]
            pointers = [
                None if array is None or name is None else launching.Pointer(array.data.ptr, name)
                for array, name in zip([*given, *buffers], names, strict=True)
            ]
            plan.run(launching.launcher(stored.device.id, cupy.cuda.get_current_stream().ptr), *pointers)
            return plan.finish(xp, *buffers)

    def apply(self, call: Call, *arrays: Array) -> tuple[Array, ...]:
        if call.operation in ("cutoff", "peaks"):
            arrays = (backend_of(arrays[0]).xp.ascontiguousarray(arrays[0]), *arrays[1:])
        return self.results(call, arrays, may_overwrite=True)

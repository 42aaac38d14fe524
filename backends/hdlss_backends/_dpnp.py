"""dpnp, for Intel's GPUs and CPUs."""

import dpnp
import numpy as np
from dpctl.utils import intel_device_info

from ._arrays import Array
from ._standard import Backend


class DpnpBackend(Backend):
    def place(self, values: np.ndarray, device: str | None) -> Array:
        return dpnp.asarray(values, device=device)

    def to_host(self, array: Array) -> np.ndarray:
        return dpnp.asnumpy(array)

    def synchronize(self, array: Array) -> None:
        array.sycl_queue.wait()

    def hardware(self, like: Array) -> str:
        return like.sycl_device.name

    def memory(self, like: Array) -> int:
        return like.sycl_device.global_mem_size

    def free_memory(self, like: Array) -> int:
        # Only some drivers tell.
        return intel_device_info(like.sycl_device).get("free_memory", self.memory(like))


DPNP = DpnpBackend("dpnp", dpnp)

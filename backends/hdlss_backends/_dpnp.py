"""dpnp, for Intel's GPUs and CPUs."""

import dpnp
import numpy as np

from ._blocks import Array
from ._standard import Backend


class DpnpBackend(Backend):
    def place(self, values: np.ndarray, device: str | None) -> Array:
        return dpnp.asarray(values, device=device)

    def to_host(self, array: Array) -> np.ndarray:
        return dpnp.asnumpy(array)

    def synchronize(self, array: Array) -> None:
        array.sycl_queue.wait()

    def memory(self, like: Array) -> int:
        return like.sycl_device.global_mem_size


DPNP = DpnpBackend("dpnp", dpnp)

"""Start a kernel on the memory and the stream of a library that Triton does not know."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


class Pointer:
    """All that Triton asks of an array."""

    def __init__(self, address: int, type_name: str) -> None:
        self.address = address
        self.dtype = getattr(tl, "uint8" if type_name == "bool" else type_name)

    def data_ptr(self) -> int:
        return self.address


def launcher(device: int, stream: int) -> Callable[..., None]:
    """Return a function that launches on this stream. The calling thread is switched to the device."""
    triton.runtime.driver.active.set_current_device(device)

    def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
        compiled = kernel.warmup(*arguments, grid=grid, enable_fp_fusion=True, **options)
        compiled[(*grid, 1, 1)[:3]](*arguments, stream=stream)

    return launch

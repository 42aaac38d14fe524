"""Facts about a device that decide where work is cheapest. The defaults describe a plain accelerator."""

import platform
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ._arrays import Array
from ._essentials import Essentials

_BYTES_FOR_AN_ENTRY = 64  # A step holds up to eight such arrays, in float64.
_LEAST_ENTRIES = 2**18


class Placement(Essentials):
    """Optional. These change the time that a call takes, and not its result."""

    takes_any_shape = True  # It is false if each new shape costs a compilation.
    indexes_by_masks = True  # It is false if a shape cannot depend on values, or only slowly.

    def hardware(self, like: Array) -> str:
        """The model of the device, for a report."""
        return platform.machine()

    def on_cpu(self, array: Array) -> bool:
        """Whether blocks should fit a cache, and a few columns are cheaper to read than all of them."""
        return False

    def on_accelerator(self, array: Array) -> bool:
        """Whether each operation is a launch, and reading a value waits for all that were queued."""
        return True

    def without_reads(self, like: Array) -> AbstractContextManager[Any]:
        """A context in which nothing waits for a value on the accelerator of `like`."""
        return nullcontext()

    def pinned(self, n_bytes: int, like: Array) -> np.ndarray | None:
        """Host bytes from which the device of `like` can copy while the host goes on, if it has such."""
        return None

    def sent(self, staged: np.ndarray, like: Array) -> tuple[Array, Callable[[], Any]]:
        """Start a copy of contiguous values. Return it, and a function that waits until they may change."""
        return self.asarray(staged, like), lambda: None

    def free_memory(self, like: Array) -> int:
        """The bytes that the device of `like` can still take, beside what it holds now."""
        return self.memory(like)

    def affordable(self, entries: int, like: Array) -> int:
        """Return so many entries for a working array, or fewer if the device has little room left."""
        return max(min(entries, self.free_memory(like) // _BYTES_FOR_AN_ENTRY), min(entries, _LEAST_ENTRIES))

    def evaluate(self, *arrays: dict[str, Array]) -> None:
        """Free a block's results of the block. A lazy library computes them now."""

    def address(self, array: Array) -> int:
        """Equal for two arrays that start at the same memory."""
        return id(array)

    def loses_precision(self, like: Array) -> bool:
        """Whether some products will run in reduced precision, out of the reach of `computing`."""
        return False

    def host_view(self, array: Array) -> np.ndarray | None:
        """The same memory as a NumPy array, if NumPy's threads run a pass over it as fast or faster."""
        return None

    def prefers_numpy(self, array: Array) -> bool:
        """Return whether a whole analysis of a user's array is faster on a NumPy view of its memory."""
        return False

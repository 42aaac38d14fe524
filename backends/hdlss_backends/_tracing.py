"""Gradients and compilers. The defaults suit a library that has neither."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ._arrays import Array
from ._placement import Placement

_STEPS_BETWEEN_READS = 4  # A read empties the queue of an accelerator.
SECOND_DERIVATIVE = "hdlss has no second derivatives of eigenvalues or components; differentiate them once."


class Tracing(Placement):
    """Needed only by a library that records gradients or traces a function."""

    def readable(self, array: Array) -> bool:
        """Whether Python can branch on the array's values."""
        return True

    def tracks_gradient(self, array: Array) -> bool:
        return False

    def stop_gradient(self, array: Array) -> Array:
        return array

    def differentiable_once(self, array: Array) -> Array:
        """The array, through which a second derivative raises `SECOND_DERIVATIVE`."""
        return array

    def iterates_without_gradient(self, array: Array) -> bool:
        """Whether a solver may loop until it converges, and leave any gradient to `gradient_only`."""
        return self.readable(array) and not self.tracks_gradient(array)

    def gradient_only(self, array: Array) -> Array:
        """Zeros with the array's gradient. A compiler can then leave the array out, if none is asked for."""
        return array - self.stop_gradient(array)

    def choose(self, condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return if_true() if condition else if_false()

    def for_keeping(self) -> AbstractContextManager[Any]:
        """A context whose results any later call can use, in whatever mode that runs."""
        return nullcontext()

    def seed_from(self, generator: Any) -> list[int]:
        """A seed for NumPy, from the library's own source of random numbers."""
        raise TypeError(f"{self.name} has no generators.")

    def constant(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a host function of Python values, which a tracer should not look into."""
        return function(*arguments)

    def between_graphs(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a host function of any objects, such as frames. A compiler ends its graph there."""
        return function(*arguments)

    def iterate(
        self, step: Callable[[Any], Any], state: Any, count: int, done: Callable[[Any], Array] | None = None
    ) -> Any:
        """Apply `step` up to `count` times. Steps taken after `done` must be harmless."""
        asks_every = 1
        for index in range(count):
            if done is not None and index % asks_every == 0:
                finished = done(state)
                if self.readable(finished) and bool(finished):
                    break
                asks_every = _STEPS_BETWEEN_READS if self.on_accelerator(finished) else 1
            state = step(state)
        return state

    def call_back(self, function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
        """Apply a NumPy function that keeps the shape to an array that is being traced."""
        values = function(self.to_host(array).astype(np.float64))
        return self.asarray(values, array, array.dtype)

    def compiled(self, function: Callable[..., Any], settings: tuple[str, ...]) -> Callable[..., Any]:
        """Return a pure function as one program, whose keywords named in `settings` are constants."""
        return function

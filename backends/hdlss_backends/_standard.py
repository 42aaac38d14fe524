"""The adapter for any library that follows the array API standard, and the base of the others."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np

from ._blocks import Array, Partial, Task, spans
from ._memory import host_memory
from ._selection import cutoff_by_bisection

# cuSOLVER's batched eigensolver fails above about twice this.
_MATRICES_AT_ONCE = 16_000
# One float32 product sums no more terms than this, so that its rounding does not grow with the block.
_TERMS_AT_ONCE = 2**14
_STEPS_BETWEEN_READS = 4  # a read empties the queue of an accelerator
_LONGEST_PRODUCT = 2**15 - 1  # from this many terms, Apple's M1 and M2 get some products wrong
# The frameworks raise their own kinds of RuntimeError.
_OUT_OF_MEMORY = (
    "out of memory",
    "RESOURCE_EXHAUSTED",
    "can't allocate memory",
    "Unable to allocate",
    "USM allocation failed",
)
SECOND_DERIVATIVE = "hdlss has no second derivatives of eigenvalues or components; differentiate them once."


def amended(xp: ModuleType, **functions: Any) -> ModuleType:
    """A copy of a namespace with native functions for some that array-api-compat emulates slowly."""
    copy = ModuleType(f"hdlss_backends.{xp.__name__}")
    vars(copy).update({name: value for name, value in vars(xp).items() if name != "__name__"}, **functions)
    return copy


class Backend:
    """Every method has a default written in the standard alone."""

    takes_any_shape = True  # or else each new shape costs a compilation

    def __init__(self, name: str, xp: Any) -> None:
        self.name = name
        self.xp = xp

    # Arrays, devices and types

    def adopt(self, array: Array) -> Array:
        """A user's array in the form that the library computes with, without a copy."""
        return array

    def device(self, array: Array) -> Any:
        """The device on which to create arrays that will meet this one."""
        return array.device

    def on_cpu(self, array: Array) -> bool:
        """Whether blocks should fit a cache, and a few columns are cheaper to read than all of them."""
        return False

    def on_accelerator(self, array: Array) -> bool:
        """Whether each operation is a launch, and reading a value waits for all that were queued."""
        return True

    def without_reads(self, like: Array) -> AbstractContextManager[Any]:
        """A context in which nothing waits for a value on the accelerator of `like`."""
        return nullcontext()

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        """Host values on the device of `like`."""
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def staged(self, values: np.ndarray, like: Array) -> Any:
        """The one host copy of a slab that `sent` takes. A reading thread makes it."""
        return np.ascontiguousarray(values)

    def sent(self, staged: Any, like: Array) -> Array:
        return self.asarray(staged, like)

    def place(self, values: np.ndarray, device: str | None) -> Array:
        """Host values on a device named as on a command line."""
        if device not in (None, "cpu"):
            raise ValueError(f"{self.name} has no device {device!r}; use cpu.")
        return self.xp.asarray(values)

    def to_host(self, array: Array) -> np.ndarray:
        return np.from_dlpack(array, device="cpu")

    def address(self, array: Array) -> int:
        """Equal for two arrays that start at the same memory."""
        return id(array)

    def synchronize(self, array: Array) -> None:
        """Wait until the array has been computed."""

    def widest_float(self, like: Array) -> Any:
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device(like), kind="real floating")
        return floats.get("float64", self.xp.float32)

    def float_type(self, array: Array) -> Any:
        """The type to compute in: float32 if it holds every value, and None for data that is not real."""
        xp = self.xp
        if xp.isdtype(array.dtype, "bool"):
            return xp.float32
        if xp.isdtype(array.dtype, "integral"):
            return xp.float32 if xp.iinfo(array.dtype).bits <= 16 else self.widest_float(array)
        if xp.isdtype(array.dtype, "real floating"):
            return xp.float32 if xp.finfo(array.dtype).bits <= 32 else xp.float64
        return None

    def holds_integers(self, array: Array) -> bool:
        return self.xp.isdtype(array.dtype, "integral")

    def memory(self, like: Array) -> int:
        """The bytes that the device of `like` can hold."""
        return host_memory()

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY)

    def computing(self, like: Array, shape: tuple[int, ...]) -> AbstractContextManager[Any]:
        """The context of a whole computation on data of this shape: full precision, and thread settings."""
        # Non-finite values are found from the results and reported with their place.
        return np.errstate(all="ignore")

    def on_device(self, like: Array) -> AbstractContextManager[Any]:
        """What any operation on this array needs. `computing` includes it."""
        return nullcontext()

    def loses_precision(self, like: Array) -> bool:
        """Whether some products will run in reduced precision, out of the reach of `computing`."""
        return False

    # Tracing and gradients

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

    def on_host(self, function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
        """Apply a NumPy function that keeps the shape, and treats leading axes as a stack."""
        values = function(self.to_host(array).astype(np.float64))
        return self.asarray(values, array, array.dtype)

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

    def host_view(self, array: Array) -> np.ndarray | None:
        """The same memory as a NumPy array, if NumPy's threads run a pass over it faster."""
        return None

    def small_view(self, array: Array) -> np.ndarray | None:
        """The same for a user's array, if it is so small that each operation's overhead dominates."""
        return None

    def run_whole(self, task: Task, matrix: Array) -> Partial | None:
        """The result of a pass, if the library must run it as one operation and not block by block."""
        return None

    # Numerical building blocks

    def linalg(self, name: str, *arrays: Array) -> Any:
        """Call one of the standard's solvers on small matrices."""
        solve, stack = getattr(self.xp.linalg, name), tuple(arrays[0].shape[:-2])
        if name not in ("eigh", "eigvalsh") or math.prod(stack) <= _MATRICES_AT_ONCE:
            return solve(*arrays)
        flat = self.xp.reshape(arrays[0], (-1, *arrays[0].shape[-2:]))
        results = [solve(flat[span, ...]) for span in spans(flat.shape[0], _MATRICES_AT_ONCE)]

        def joined(parts: Any) -> Array:
            return self.xp.reshape(self.xp.concat(parts, axis=0), (*stack, *parts[0].shape[1:]))

        return joined(results) if name == "eigvalsh" else tuple(map(joined, zip(*results, strict=True)))

    def thin_svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The library's own, to compare times with."""
        return self.xp.linalg.svd(matrix.mT, full_matrices=False)

    def largest_eigh(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """The `count` largest eigenvalues, ascending, and their vectors in columns."""
        values, vectors = self.linalg("eigh", matrix)
        return values[..., -count:], vectors[..., -count:]

    def inverse_diagonal(self, matrix: Array, rows: Array) -> tuple[Array, Array]:
        """The diagonal of a positive definite matrix's inverse, and some rows times that inverse."""
        inverse = self.linalg("inv", matrix)
        return self.xp.linalg.diagonal(inverse), rows @ inverse

    def row_products(self, first: Array, second: Array) -> Array:
        """The inner product of each row of one block with each row of another."""
        xp, length = self.xp, first.shape[-1]
        if first.dtype != xp.float32 or length < _LONGEST_PRODUCT or not self.splits_products(first):
            return first @ second.mT
        # As a stack of shorter products.
        count = length // _TERMS_AT_ONCE

        def pieces(rows: Array) -> Array:
            whole = rows[..., : count * _TERMS_AT_ONCE]
            return xp.moveaxis(xp.reshape(whole, (*rows.shape[:-1], count, _TERMS_AT_ONCE)), -2, -3)

        product, rest = (
            xp.sum(pieces(first) @ pieces(second).mT, axis=-3),
            slice(count * _TERMS_AT_ONCE, None),
        )
        return product + first[..., rest] @ second[..., rest].mT if length % _TERMS_AT_ONCE else product

    def splits_products(self, array: Array) -> bool:
        return True

    def column_squares(self, block: Array) -> Array:
        """The sum of squares of each column, as a row."""
        return self.xp.sum(block * block, axis=-2, keepdims=True)

    def column_maxima(self, block: Array) -> Array:
        """The largest entry of each column apart from NaN, as a row; not finite if there is none."""
        return self.xp.max(self.xp.where(self.xp.isnan(block), -self.xp.inf, block), axis=-2, keepdims=True)

    def zero_unless(self, condition: Array, values: Array) -> Array:
        return self.xp.where(condition, values, 0.0)

    def take_columns(self, matrix: Array, columns: np.ndarray | tuple[int, ...]) -> Array:
        return self.xp.take(matrix, self.asarray(columns, matrix), axis=matrix.ndim - 1)

    def take_rows(self, tables: Array, indices: Array) -> Array:
        """For each row of `indices`, those entries of the same row of `tables`."""
        return self.xp.take_along_axis(tables, indices, axis=-1)

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        """For each row, the entries at these places of its ascending order."""
        return self.xp.take_along_axis(self.xp.sort(values, axis=-1, stable=False), ranks, axis=-1)

    def keep_mass(self, rows: Array, mass: Array, tolerance: float) -> Array:
        """Zero all but the fewest largest entries whose squares sum to `mass`, and their ties.

        It may overwrite `rows`.
        """
        squares = self.stop_gradient(rows) ** 2
        return self.zero_unless(squares >= self._mass_cutoff(squares, mass) * (1 - tolerance), rows)

    def _mass_cutoff(self, values: Array, mass: Array) -> Array:
        return cutoff_by_bisection(self.xp, values, mass, self.iterate)

    def permuted_products(self, first: Array, second: Array, orders: Array) -> Array:
        """The inner products (..., P) of one square matrix with the other in each order (P, n)."""
        xp, stack, n = self.xp, first.shape[:-2], first.shape[-1]
        entries = xp.reshape(n * orders[:, :, None] + orders[:, None, :], (-1,))
        permuted = xp.take(xp.reshape(second, (*stack, -1)), entries, axis=len(stack))
        return (xp.reshape(permuted, (*stack, -1, n * n)) @ xp.reshape(first, (*stack, -1, 1)))[..., 0]

    def histogram(self, indices: Array, n_bins: int) -> Array:
        """Counts (..., n_bins) of the integers in each row."""
        xp, device = self.xp, self.device(indices)
        stack = indices.shape[:-1]
        size = math.prod(stack) * n_bins
        starts = xp.reshape(xp.arange(0, size, n_bins, dtype=indices.dtype, device=device), (*stack, 1))
        return xp.reshape(self._count(xp.reshape(indices + starts, (-1,)), size), (*stack, n_bins))

    def _count(self, indices: Array, size: int) -> Array:
        edges = self.xp.arange(size + 1, dtype=indices.dtype, device=self.device(indices))
        positions = self.xp.searchsorted(self.xp.sort(indices), edges)
        return positions[1:] - positions[:-1]

"""JAX."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding

from ._arrays import Array
from ._records import announce_records_to
from ._standard import Backend
from ._tasks import Partial, Task, fold
from ._tracing import SECOND_DERIVATIVE
from .forms import SETTINGS, stays_lazy
from .passes import block_width
from .tuned.triton_forms.on_jax import OnJax

_BLOCK_COLUMNS = 4096
_DEVICE_BLOCKS = 8
_LOOPED_ENTRIES = 2**21
_SORTED_LENGTH = 2**14


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _device_count(array: Array) -> int:
    """Under a trace, that of the mesh which the array's type names."""
    return max(1, jax.typeof(array).sharding.mesh.size) if _traced(array) else len(array.devices())


def _looped(task: Task, width: int, matrix: Array) -> Partial:
    """Blocks bound the temporaries, and on a CPU cache-sized ones are several times faster."""
    count, remainder = divmod(matrix.shape[-1], width)
    if count < 2:
        return task.run(matrix)

    def window(array: Array, index: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, index * width, width, axis=-1)

    def run(index: Array) -> Partial:
        part = task._replace(sliced={name: window(array, index) for name, array in task.sliced.items()})
        return part.run(window(matrix, index))

    def step(totals: dict[str, Array], index: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        partial = run(index)
        return jax.tree.map(getattr(jnp, task.combine), totals, partial.totals), partial.columns

    neutral = 0 if task.combine == "add" else -jnp.inf
    start = jax.tree.map(lambda a: jnp.full(a.shape, neutral, a.dtype), jax.eval_shape(run, 0).totals)
    totals, stacked = lax.scan(step, start, jnp.arange(count))
    columns = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stacked)
    partials = [Partial(totals, columns)]
    if remainder:
        rest = task.cut(slice(count * width, None))
        partials.append(rest.run(matrix[..., count * width :]))
    return fold(jnp, partials, task.combine)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sweep(bare: Task, facts: tuple[Any, ...], sliced: Any, shared: Any, matrix: Array) -> Partial:
    """`bare` is the task without its dictionaries. The mode of the forms is among the `facts` as a key."""
    options, may_loop, _ = facts
    task = bare._replace(options=dict(options), sliced=sliced, shared=shared)
    if not may_loop:
        return task.run(matrix)
    if task.height > matrix.shape[-2]:
        narrow = wide = block_width(task, matrix.shape, on_cpu=False)
    else:
        narrow, wide = _BLOCK_COLUMNS, max(_BLOCK_COLUMNS, matrix.shape[-1] // _DEVICE_BLOCKS)
    return lax.platform_dependent(
        matrix, cpu=functools.partial(_looped, task, narrow), default=functools.partial(_looped, task, wide)
    )


@jax.jit
def _select(values: Array, ranks: Array) -> Array:
    """Bit by bit, by counting: on a CPU, XLA's sort is ten times slower."""
    unsigned = jnp.dtype(f"u{values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(values, unsigned)
    top = 8 * unsigned.itemsize - 1
    one = jnp.ones((), unsigned)
    keys = jnp.where(bits >> top == 1, ~bits, bits | (one << top))  # in the order of the values

    def select(rank: Array) -> Array:
        def step(index: Array, found: Array) -> Array:
            trial = found | (one << (top - index).astype(unsigned))
            return jnp.where(
                jnp.sum(keys < trial, axis=-1, keepdims=True, dtype=jnp.int32) <= rank, trial, found
            )

        found = lax.fori_loop(0, top + 1, step, jnp.zeros_like(keys[..., :1]))
        return jnp.max(jnp.where(keys == found, values, -jnp.inf), axis=-1, keepdims=True)

    return jnp.concatenate([select(ranks[..., index, None]) for index in range(ranks.shape[-1])], axis=-1)


@jax.custom_jvp
def _gradient_only(array: Array) -> Array:
    return jnp.zeros_like(array)


_gradient_only.defjvp(lambda arrays, tangents: (jnp.zeros_like(arrays[0]), tangents[0]))


@jax.custom_jvp
def _once(array: Array) -> Array:
    return array


@jax.custom_jvp
def _final_one(array: Array) -> Array:
    return jnp.ones((), array.dtype)


@_final_one.defjvp
def _refuse(arrays: Any, tangents: Any) -> Any:
    raise NotImplementedError(SECOND_DERIVATIVE)


_once.defjvp(lambda arrays, tangents: (arrays[0], tangents[0] * _final_one(arrays[0])))


@functools.cache
def _jitted(function: Callable[..., Any], settings: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=settings)


class JaxBackend(Backend):
    forms = (OnJax(_device_count),)
    takes_any_shape = indexes_by_masks = False

    def adopt(self, array: Array) -> Array:
        if not _traced(array) and array.sharding.memory_kind == "pinned_host":  # It has been offloaded.
            usual = next(iter(array.devices())).default_memory().kind
            array = jax.device_put(array, array.sharding.with_memory_kind(usual))
        # On explicit axes every contraction must state its layout; the compiler should choose instead.
        sharding = jax.typeof(array).sharding if _traced(array) else array.sharding
        if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
            return array
        if _traced(array) or not jax.sharding.get_abstract_mesh().empty:
            raise TypeError(
                "X is sharded over Explicit mesh axes; under jit or set_mesh they must be Auto. Build the "
                "mesh with jax.make_mesh(..., axis_types=(jax.sharding.AxisType.Auto,))."
            )
        mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
        return jax.device_put(array, NamedSharding(mesh, sharding.spec))

    def device(self, array: Array) -> Any:
        # Arrays made with no device follow their operands, also across shards and traces.
        if _traced(array) or len(array.devices()) > 1 or not array.committed:
            return None
        return array.device

    def on_accelerator(self, array: Array) -> bool:
        return not _traced(array) and all(device.platform != "cpu" for device in array.devices())

    def prefers_numpy(self, array: Array) -> bool:
        # Outside jit, JAX compiles each operation apart, which takes far longer than the analysis.
        if _traced(array) or self.on_accelerator(array) or len(array.devices()) > 1:
            return False
        return array.dtype in (np.float32, np.float64)

    def place(self, values: np.ndarray, device: str | None) -> Array:
        platform, _, index = (device or jax.default_backend()).partition(":")
        return jax.device_put(values, jax.devices(platform)[int(index or 0)])

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        if not isinstance(values, np.ndarray):
            return super().asarray(values, like, dtype)
        # NumPy converts the type, for which JAX would compile a program. The copy is ours to keep.
        dtype = jax.dtypes.canonicalize_dtype(dtype or values.dtype.newbyteorder("="))
        return jax.device_put(values.astype(dtype), self.device(like))

    def sent(self, staged: np.ndarray, like: Array) -> tuple[Array, Callable[[], Any]]:
        array = self.asarray(staged, like)
        return array, lambda: jax.block_until_ready(array)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def synchronize(self, array: Array) -> None:
        jax.block_until_ready(array)

    def widest_float(self, like: Array) -> Any:
        return jax.dtypes.canonicalize_dtype(jnp.float64)

    def hardware(self, like: Array) -> str:
        return next(iter(like.devices())).device_kind

    def memory(self, like: Array) -> int:
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in like.devices()]
        return sum(limits) if all(limits) else super().memory(like)

    def free_memory(self, like: Array) -> int:
        used = sum((device.memory_stats() or {}).get("bytes_in_use", 0) for device in like.devices())
        return self.memory(like) - used

    def computing(self, like: Array, shape: tuple[int, ...]) -> AbstractContextManager[Any]:
        return jax.default_matmul_precision("highest")

    def readable(self, array: Array) -> bool:
        return not _traced(array)

    def tracks_gradient(self, array: Array) -> bool:
        return _traced(array)

    def stop_gradient(self, array: Array) -> Array:
        return lax.stop_gradient(array) if _traced(array) else array

    def differentiable_once(self, array: Array) -> Array:
        return _once(array)

    def iterates_without_gradient(self, array: Array) -> bool:
        return True

    def gradient_only(self, array: Array) -> Array:
        return _gradient_only(array)

    def choose(self, condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return lax.cond(condition, if_true, if_false)

    def compiled(self, function: Callable[..., Any], settings: tuple[str, ...]) -> Callable[..., Any]:
        return _jitted(function, settings)

    def call_back(self, function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
        try:
            jax.local_devices(backend="cpu")
        except RuntimeError as error:
            raise ValueError(
                "Under jit this p-value is computed on the host, for which JAX needs a CPU device. Add cpu "
                "to JAX_PLATFORMS, as in cuda,cpu, or call the test outside jit."
            ) from error

        # As raw words, since the callback's thread may have x64 off, and would then round both ways.
        def on_words(words: Array) -> np.ndarray:
            values = np.ascontiguousarray(words).view(array.dtype)[..., 0]
            return (
                np.asarray(function(values.astype(np.float64)), array.dtype)[..., None].copy().view(np.uint16)
            )

        words = lax.bitcast_convert_type(lax.stop_gradient(array), jnp.uint16)
        found = jax.pure_callback(
            on_words, jax.ShapeDtypeStruct(words.shape, words.dtype), words, vmap_method="expand_dims"
        )
        return lax.bitcast_convert_type(found, array.dtype)

    def iterate(
        self, step: Callable[[Any], Any], state: Any, count: int, done: Callable[[Any], Array] | None = None
    ) -> Any:
        while count and not _traced(state):
            if done is not None and done(state):
                return state
            state = step(state)
            count = count - 1

        # A scan, because a while loop has no reverse-mode derivative.
        def guarded(state: Any, _: None) -> tuple[Any, None]:
            return step(state) if done is None else lax.cond(done(state), lambda s: s, step, state), None

        return lax.scan(guarded, state, length=count)[0] if count else state

    def run_whole(self, task: Task, matrix: Array) -> Partial:
        entries = math.prod(matrix.shape[:-2]) * max(matrix.shape[-2], task.height) * matrix.shape[-1]
        # A loop would gather a sharded array.
        may_loop = entries >= _LOOPED_ENTRIES and _device_count(matrix) == 1
        may_loop = may_loop and not (task.is_lazy and stays_lazy(task.block(matrix)))
        bare = task._replace(options=None, sliced=None, shared=None, origin=None)  # type: ignore[arg-type]
        facts = (tuple(task.options.items()), may_loop, SETTINGS.mode)
        return _sweep(bare, facts, task.sliced, task.shared, matrix)

    def seed_from(self, generator: Any) -> list[int]:
        if _traced(generator):
            raise TypeError("rng must be known when a function is traced; close over a key or a seed.")
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.random.key_data(generator)).ravel().tolist()

    def splits_products(self, array: Array) -> bool:
        # Pieces of the features would cut across the shards, and gather them.
        return _device_count(array) == 1

    def running_minimum(self, values: Array) -> Array:
        return lax.cummin(values, values.ndim - 1)

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        if values.shape[-1] <= _SORTED_LENGTH:
            return super().order_statistics(values, ranks)
        return _select(values, ranks)

    def _count(self, indices: Array, size: int) -> Array:
        return jnp.bincount(indices, length=size)


announce_records_to(jax.tree_util.register_dataclass)
JAX = JaxBackend("jax", jnp)

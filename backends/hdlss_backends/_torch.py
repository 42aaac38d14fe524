"""PyTorch."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.utils import _pytree
from torch.utils.checkpoint import checkpoint

from . import threads
from ._arrays import Array
from ._numpy import NUMPY
from ._records import announce_records_to
from ._settings import SharedSetting
from ._standard import Backend, amended
from ._tasks import Partial, Task
from ._torch_functions import Once
from .forms import SETTINGS, stays_lazy
from .tuned.cutoffs import BySampling, BySorting
from .tuned.triton_forms.on_torch import TRITON

LIMITED_DEVICES = ("mps",)  # These have no float64 and no eigensolver, and no way to ask.
_SMALL_ENTRIES = 2**18
_MOST_WIDENED_ROWS = 1024
_LOOPS_OVER_STACKS = torch.__version__ < (2, 12)
_RECOMPUTED_ENTRIES = 2**17  # A smaller copy is not worth the time of making it again.
_NUMPY_TYPES = (
    torch.float32,
    torch.float64,
    torch.int8,
    torch.uint8,
    torch.int16,
    torch.int32,
    torch.int64,
    torch.bool,
)


def _is_limited(device: torch.device) -> bool:
    """Return whether a device lacks float64. Its small matrices are then solved on the host."""
    if device.type == "xpu":  # Intel's Arc cards lack it, and its cards for servers have it.
        return not torch.xpu.get_device_properties(device).has_fp64
    return device.type in LIMITED_DEVICES


def _reduces(switch: Any) -> bool:
    return switch.fp32_precision in ("tf32", "bf16")


@contextmanager
def _exact_float32_products() -> Iterator[None]:
    backends = torch.backends
    products = (backends.cuda.matmul, backends.mkldnn.matmul)
    with ExitStack() as undo:
        if any(map(_reduces, products)):
            undo.enter_context(
                backends.__allow_nonbracketed_mutation()
            )  # `disable_global_flags` forbids the rest.
            try:
                legacy = torch.get_float32_matmul_precision()
            except RuntimeError:  # the user has set only the newer flags
                legacy = None
            # A flag that is not set reads as its parent, so the parents are cleared while it is read.
            with ExitStack() as cleared:
                for parent in (backends, backends.cudnn):
                    cleared.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
                    parent.fp32_precision = "none"
                for switch in products:
                    undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            if legacy is not None:  # PyTorch refuses to read the older flags while they contradict the newer
                undo.callback(torch.set_float32_matmul_precision, legacy)
                torch.set_float32_matmul_precision("highest")
            for switch in products:
                switch.fp32_precision = "ieee"
        yield


def _reduces_on(device_type: str) -> bool:
    return _reduces(torch.backends.cuda.matmul if device_type == "cuda" else torch.backends.mkldnn.matmul)


def _autocasts_backward() -> bool:
    from torch._functorch import config

    return getattr(config, "backward_pass_autocast", None) != "off"


_NOTHING = nullcontext()
_PRECISION = SharedSetting(_exact_float32_products)


class _ThisThread(threading.local):
    is_blind = False  # Whether it works as under a trace, and so never waits for a value.


_local = _ThisThread()


@torch.compiler.assume_constant_result
def _call_untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@torch.compiler.disable
def _call_uncompiled(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _fresh(array: Array) -> Array:
    """A loop's state may not share memory, nor change its strides."""
    return array.clone(memory_format=torch.contiguous_format)


def _vecdot(first: Array, second: Array) -> Array:
    """Without `torch.moveaxis`, for which `torch.vmap` has no rule."""
    return (first[..., None, :] @ second[..., None])[..., 0, 0]


def _loops_over_stack(matrices: Array) -> bool:
    """Return whether a GPU would solve these one by one, at a millisecond each, where the host is faster."""
    is_stack = matrices.is_cuda and matrices.ndim > 2 and not matrices.requires_grad
    return (
        _LOOPS_OVER_STACKS and is_stack and 32 < matrices.shape[-1] <= 256 and matrices[..., 0, 0].numel() > 4
    )


def _solved_on_host(name: str, matrices: Array) -> Any:
    on_host = matrices.numpy(force=True)
    with threads.for_data(on_host.shape):
        found = NUMPY.linalg(name, on_host)
    if name == "eigvalsh":
        return torch.from_numpy(found).to(matrices.device)
    return tuple(torch.from_numpy(part).to(matrices.device) for part in found)


@functools.cache
def _pinned_constant(values: tuple[Any, ...], dtype: Any) -> Array:
    """A CUDA graph repeats its copies, so their source must be pinned, and must stay."""
    return torch.tensor(values, dtype=dtype, device="cpu").pin_memory()


def _concat(arrays: Any, *, axis: int = 0) -> Array:
    return torch.cat(arrays, axis)


def _cumulative_sum(array: Array, *, axis: int, dtype: Any = None) -> Array:
    return torch.cumsum(array, axis, dtype=dtype)


class TorchBackend(Backend):
    forms = (TRITON, BySampling(), BySorting())

    def adopt(self, array: Array) -> Array:
        if array.is_nested:
            raise TypeError(
                "X is a nested tensor, whose samples differ in length; pad them, or pool each one."
            )
        if array.layout != torch.strided:
            raise TypeError("Sparse tensors are not supported; pass a SciPy sparse array or X.to_dense().")
        if isinstance(array, torch.masked.MaskedTensor):
            raise TypeError("Masked tensors are not supported; pass X.to_tensor(nan) and missing='mean'.")
        # Under no_grad a Parameter is plain data, but its views would still ask for gradients.
        return array if torch.is_grad_enabled() or not array.requires_grad else array.detach()

    def hardware(self, like: Array) -> str:
        if like.device.type in ("cuda", "xpu"):
            return getattr(torch, like.device.type).get_device_name(like.device)
        return super().hardware(like)

    def on_cpu(self, array: Array) -> bool:
        return array.is_cpu and SETTINGS.mode != "interpret" and self.readable(array)

    def on_accelerator(self, array: Array) -> bool:
        return (not array.is_cpu or SETTINGS.mode == "interpret") and self.readable(array)

    @contextmanager
    def without_reads(self, like: Array) -> Iterator[None]:
        """On an accelerator, work as under a trace, which never waits for a value."""
        if not self.on_accelerator(like):
            yield
            return
        try:
            _local.is_blind = True
            yield
        finally:
            _local.is_blind = False

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        is_blind = like.is_cuda and not torch.compiler.is_compiling() and _local.is_blind
        if is_blind and isinstance(values, tuple):
            return _pinned_constant(values, dtype).to(like.device, non_blocking=True)
        if isinstance(values, np.ndarray):
            # A fresh copy: PyTorch takes no reversed, read-only or foreign-endian memory.
            values = np.array(values, dtype=values.dtype.newbyteorder("="), order="C")
        host = torch.as_tensor(values, dtype=dtype, device="cpu")
        if host.device == like.device:
            return host
        if like.is_cuda and (is_blind or self.readable(like)):
            # From pageable memory, a copy would wait for all the work that is queued.
            return host.pin_memory().to(like.device, non_blocking=True)
        return torch.empty(host.shape, dtype=host.dtype, device=like.device).copy_(host)

    def pinned(self, n_bytes: int, like: Array) -> np.ndarray | None:
        return (
            torch.empty(n_bytes, dtype=torch.uint8, device="cpu", pin_memory=True).numpy()
            if like.is_cuda
            else None
        )

    def sent(self, staged: np.ndarray, like: Array) -> tuple[Array, Callable[[], Any]]:
        if not like.is_cuda:
            return super().sent(staged, like)
        array = torch.from_numpy(staged).to(like.device, non_blocking=True)
        return array, torch.cuda.current_stream(like.device).record_event().synchronize

    def place(self, values: np.ndarray, device: str | None) -> Array:
        return torch.as_tensor(values, device=device)

    def to_host(self, array: Array) -> np.ndarray:
        return (array.float() if array.is_floating_point() and array.dtype.itemsize < 4 else array).numpy(
            force=True
        )

    def address(self, array: Array) -> int:
        return array.data_ptr() if self.readable(array) else id(array)

    def synchronize(self, array: Array) -> None:
        if array.device.type != "cpu":
            torch.accelerator.synchronize(array.device)

    def widest_float(self, like: Array) -> Any:
        return torch.float32 if _is_limited(like.device) else torch.float64

    def float_type(self, array: Array) -> Any:
        if array.dtype.is_floating_point:
            return torch.float64 if array.dtype == torch.float64 else torch.float32
        return super().float_type(array)

    def holds_integers(self, array: Array) -> bool:
        return not (array.dtype.is_floating_point or array.dtype.is_complex or array.dtype == torch.bool)

    def memory(self, like: Array) -> int:
        if like.device.type == "cuda":
            share = torch.cuda.get_per_process_memory_fraction(like.device)
            return int(share * torch.cuda.get_device_properties(like.device).total_memory)
        if like.device.type == "mps":
            return torch.mps.recommended_max_memory()
        if like.device.type == "xpu":
            return torch.xpu.get_device_properties(like.device).total_memory
        return super().memory(like)

    def free_memory(self, like: Array) -> int:
        device = like.device
        if device.type == "mps":
            return self.memory(like) - torch.mps.current_allocated_memory()
        if device.type not in ("cuda", "xpu"):
            return super().free_memory(like)
        module = getattr(torch, device.type)
        used = module.memory_allocated(device)
        if device.type == "xpu":  # Not every driver tells what is free.
            return self.memory(like) - used
        # The driver counts the allocator's idle blocks as taken, and other processes' memory too.
        idle = module.memory_reserved(device) - used
        return min(module.mem_get_info(device)[0] + idle, self.memory(like) - used)

    @contextmanager
    def computing(self, like: Array, shape: tuple[int, ...]) -> Iterator[None]:
        device_type = "cpu" if like.device.type == "meta" else like.device.type
        if torch.compiler.is_compiling():
            with torch.autocast(device_type, enabled=False):
                yield
            return
        casts = (
            torch.autocast(device_type, enabled=False) if torch.is_autocast_enabled(device_type) else _NOTHING
        )
        pool = _NOTHING if self.host_view(like) is None else threads.for_data(shape)
        with casts, _PRECISION.hold(), pool:
            yield

    def loses_precision(self, like: Array) -> bool:
        # A compiled graph and a backward pass both run after `computing` has ended.
        later = torch.compiler.is_compiling() or (like.requires_grad and torch.is_grad_enabled())
        if not later or like.dtype == torch.float64:
            return False
        # The backward pass of a graph keeps the autocast under which the graph was compiled.
        inherits = torch.compiler.is_compiling() and like.requires_grad and torch.is_grad_enabled()
        if inherits and torch.is_autocast_enabled(like.device.type) and _call_untraced(_autocasts_backward):
            return True
        return _call_untraced(_reduces_on, like.device.type)

    def readable(self, array: Array) -> bool:
        if torch.compiler.is_compiling() or _local.is_blind:
            return False
        if array.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(array):
            return False
        # Asking whether a tensor is fake takes longer than most operations on a minibatch.
        return (type(array) is torch.Tensor and not torch._is_functional_tensor(array)) or not is_fake(array)

    def tracks_gradient(self, array: Array) -> bool:
        if array.requires_grad and torch.is_grad_enabled():
            return True
        if not self.readable(array):
            return not torch.compiler.is_compiling()
        return forward_ad._current_level >= 0 and forward_ad.unpack_dual(array).tangent is not None

    def stop_gradient(self, array: Array) -> Array:
        return array.detach()

    def differentiable_once(self, array: Array) -> Array:
        # A compiled graph refuses a second backward pass by itself.
        return array if torch.compiler.is_compiling() else Once.apply(array)

    @contextmanager
    def for_keeping(self) -> Iterator[None]:
        # A tensor that is made in inference mode can never take part in a gradient.
        with torch.inference_mode(False), torch.no_grad():
            yield

    def seed_from(self, generator: Any) -> list[int]:
        return torch.randint(2**31, (4,), generator=generator, device=generator.device).tolist()

    def constant(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _call_untraced(function, *arguments)

    def between_graphs(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _call_uncompiled(function, *arguments)

    def iterate(
        self, step: Callable[[Any], Any], state: Any, count: int, done: Callable[[Any], Array] | None = None
    ) -> Any:
        leaves, structure = _pytree.tree_flatten(state)
        if not torch.compiler.is_compiling():
            return super().iterate(step, state, count, done)

        # A loop in the graph, since hundreds of unrolled steps take minutes to compile.
        def going(index: Array, *leaves: Array) -> Array:
            return index < count if done is None else (index < count) & ~done(structure.unflatten(leaves))

        def body(index: Array, *leaves: Array) -> tuple[Array, ...]:
            return index + 1, *map(_fresh, _pytree.tree_leaves(step(structure.unflatten(leaves))))

        start = leaves[0].new_zeros((), dtype=torch.int64)
        return structure.unflatten(torch.while_loop(going, body, (start, *map(_fresh, leaves)))[1:])

    def host_view(self, array: Array) -> np.ndarray | None:
        plain = self.on_cpu(array) and not self.tracks_gradient(array) and array.dtype in _NUMPY_TYPES
        return array.numpy(force=True) if plain else None

    def prefers_numpy(self, array: Array) -> bool:
        # On a small tensor, the overhead of each operation outweighs its arithmetic.
        if type(array) not in (torch.Tensor, torch.nn.Parameter):
            return False
        if array.layout != torch.strided or array.is_nested or not self.on_cpu(array):
            return False
        is_small = array.is_floating_point() and array.numel() <= _SMALL_ENTRIES
        return is_small and self.host_view(array) is not None

    def run_whole(self, task: Task, matrix: Array) -> Partial | None:
        is_readable = self.readable(matrix)
        if not (matrix.requires_grad and torch.is_grad_enabled()):
            return None if is_readable else task.run(matrix)
        if not is_readable and (torch.compiler.is_compiling() or not _local.is_blind):
            return task.run(matrix)
        # The backward pass of each slice would fill a whole matrix, so the data is taken whole.
        if matrix.numel() < _RECOMPUTED_ENTRIES or (task.is_lazy and stays_lazy(task.block(matrix))):
            return task.run(matrix)
        return self._run_without_keeping(task, matrix)

    def _run_without_keeping(self, task: Task, matrix: Array) -> Partial:
        """Let the backward pass centre the data again. It stops short of the last product."""
        if torch._C._are_functorch_transforms_active():
            return task.run(matrix)
        reading = self.without_reads if _local.is_blind else nullcontext

        def run(matrix: Array) -> Partial:
            with self.computing(matrix, ()), reading(matrix):
                return task.run(matrix)

        return checkpoint(run, matrix, use_reentrant=False, preserve_rng_state=False)

    def linalg(self, name: str, *arrays: Array) -> Any:
        device = arrays[0].device
        dtype = arrays[0].dtype
        limited = _is_limited(device)
        # In float32 the eigensolver fails on a CPU's matrix with many rows of zeros. On a GPU it is slower up
        # to about a thousand rows: 12.5 ms against 4.9 at 512, on an H100.
        is_small = limited or device.type == "cpu" or arrays[0].shape[-1] <= _MOST_WIDENED_ROWS
        widens = name.startswith("eig") and dtype == torch.float32 and is_small
        if name in ("solve", "cholesky") and not (
            limited or self.readable(arrays[0])
        ):  # No status is waited for.
            return getattr(torch.linalg, f"{name}_ex")(*arrays)[0]
        if name.startswith("eig") and _loops_over_stack(arrays[0]) and self.readable(arrays[0]):
            return _solved_on_host(name, arrays[0])
        if not (limited or widens):
            return super().linalg(name, *arrays)
        moved = (array.cpu() if limited else array for array in arrays)
        result = super().linalg(name, *(array.double() if widens else array for array in moved))
        if torch.is_tensor(result):
            return result.to(dtype).to(device)
        return tuple(part.to(dtype).to(device) for part in result)

    def running_minimum(self, values: Array) -> Array:
        return torch.cummin(values, -1).values

    def unsorted(self, values: Array, order: Array) -> Array:
        return values.scatter(-1, order, values)

    def order_statistics(self, values: Array, ranks: Array) -> Array:
        view = self.host_view(values)
        if view is not None:
            return torch.from_numpy(NUMPY.order_statistics(view, ranks.numpy()))
        return super().order_statistics(values, ranks)

    def take_columns(self, matrix: Array, columns: np.ndarray | tuple[int, ...]) -> Array:
        view = self.host_view(matrix)
        if view is not None:
            return torch.from_numpy(NUMPY.take_columns(view, columns))
        return super().take_columns(matrix, columns)

    def permuted_products(self, first: Array, second: Array, orders: Array) -> Array:
        if self.host_view(first) is not None:
            return torch.from_numpy(
                NUMPY.permuted_products(*(a.numpy(force=True) for a in (first, second, orders)))
            )
        return super().permuted_products(first, second, orders)

    def _count(self, indices: Array, size: int) -> Array:
        return indices.new_zeros(size).scatter_add(0, indices.long(), torch.ones_like(indices))


def _register(cls: type, arrays: list[str], static: list[str]) -> None:
    def flatten(value: Any) -> tuple[list[Any], Any]:
        # PyTorch would take None for a leaf, and `vmap` wants every leaf to be a tensor.
        present = tuple(name for name in arrays if getattr(value, name) is not None)
        return [getattr(value, name) for name in present], (
            present,
            *(getattr(value, name) for name in static),
        )

    def unflatten(leaves: Any, context: Any) -> Any:
        present, *others = context
        return cls(**dict.fromkeys(arrays) | dict(zip([*present, *static], [*leaves, *others], strict=True)))

    _pytree.register_pytree_node(cls, flatten, unflatten)


announce_records_to(_register)
TORCH = TorchBackend(
    "torch",
    amended(
        array_api_compat.torch,
        clip=torch.clamp,
        concat=_concat,
        cumulative_sum=_cumulative_sum,
        moveaxis=torch.movedim,
        vecdot=_vecdot,
    ),
)

"""The kernels as a PyTorch operator, which has gradients, compiles in one graph and heeds no TF32 switch."""

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from ..._arrays import Array
from ..._block import Block, formed
from ..._registry import backend_of
from ...forms import SETTINGS
from .calls import Call, Layout, Plan, result_shapes
from .family import OLDEST_CARD, TritonForms, why_not_triton
from .plain import coding_of

_INTERPRETED_CARD = 90
_TYPES = {name: getattr(torch, name) for name in ("float32", "float64", "float16", "bfloat16", "int32")}


@functools.cache
def _capability(device: torch.device) -> int:
    if device.type != "cuda":
        return _INTERPRETED_CARD
    major, minor = torch.cuda.get_device_capability(device)
    return 0 if torch.version.hip else 10 * major + minor


@torch.compiler.assume_constant_result
def _why_not_on(device: torch.device) -> str | None:
    if _capability(device) < OLDEST_CARD:
        return "the card is older than sm_80, or not NVIDIA's"
    return why_not_triton(needs_interpreter=device.type == "cpu")


def _launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    kernel.run(*arguments, grid=grid, warmup=False, enable_fp_fusion=True, **options)


class OnTorch(TritonForms):
    def why_not_here(self, *arrays: Array) -> str | None:
        stored = arrays[0]
        if not (stored.is_cuda or (stored.is_cpu and SETTINGS.mode == "interpret")):
            return "the data is not on a CUDA device"
        # An exported program must run without this library. The other transforms have no rule for the
        # operator.
        if (
            torch.compiler.is_exporting()
            or torch.jit.is_tracing()
            or torch._C._are_functorch_transforms_active()
        ):
            return "it takes no part in an export, or in a transform of torch.func"
        if forward_ad._current_level >= 0:
            return "it has no forward-mode derivative"
        for array in arrays:
            if array is not None and type(array) not in (torch.Tensor, torch.nn.Parameter):
                return "it takes no subclass of a tensor"
        return _why_not_on(stored.device)

    def describe(self, stored: Array, count: int) -> tuple[Any, Layout]:
        n, d = stored.shape
        row_step, column_step = stored.stride()
        return stored.device, Layout(n, d, row_step, column_step, count, _capability(stored.device))

    def place(self, values: np.ndarray, type_name: str, device: Any) -> Array:
        return torch.tensor(np.ascontiguousarray(values), device="cpu").to(device, getattr(torch, type_name))

    def may_wait(self, stored: Array) -> bool:
        return not (stored.is_cuda and torch.cuda.is_current_stream_capturing())

    def execute(self, plan: Plan, arrays: tuple[Array, ...], may_overwrite: bool) -> tuple[Array, ...]:
        stored, *others = arrays
        reuses = plan.overwrites and may_overwrite
        buffers = [stored] * reuses
        buffers += [stored.new_empty(shape, dtype=_TYPES[name]) for shape, name in plan.buffers[reuses:]]
        with torch.cuda.device(stored.device) if stored.is_cuda else nullcontext():
            plan.run(_launch, stored, *[a if a is None else a.contiguous() for a in others], *buffers)
        return plan.finish(backend_of(stored).xp, *buffers)

    def apply(self, call: Call, *arrays: Array) -> tuple[Array, ...]:
        if call.operation in ("cutoff", "peaks"):
            arrays = (arrays[0].contiguous(), *arrays[1:])
        needs_operator = torch.compiler.is_compiling()
        for array in arrays:
            needs_operator = needs_operator or (array is not None and array.requires_grad)
        # An operator takes about as long as three launches, so it serves only gradients and the compiler.
        return _kernel(*arrays, *call) if needs_operator else self.results(call, arrays, may_overwrite=True)


TRITON = OnTorch()


@torch.library.custom_op("hdlss::kernel", mutates_args=())
def _kernel(
    stored: torch.Tensor,
    centre: torch.Tensor | None,
    factors: torch.Tensor | None,
    rows: torch.Tensor | None,
    operation: str,
    has_gaps: bool,
    gap_code: float | None,
    entries: str,
    tolerance: float,
    n_packed: int,
    other_entries: str | None,
    n_tested: int,
    n_nuisance: int,
) -> list[torch.Tensor]:
    call = Call._make(
        (operation, has_gaps, gap_code, entries, tolerance, n_packed, other_entries, n_tested, n_nuisance)
    )
    stored = stored.contiguous() if operation in ("cutoff", "peaks") else stored
    arrays = tuple(None if array is None else array.detach() for array in (stored, centre, factors, rows))
    # A compiled graph and a backward pass run outside the context of the call, which a plain body needs.
    with backend_of(stored).computing(stored, ()):
        return [result.contiguous() for result in TRITON.results(call, arrays)]


@_kernel.register_fake
def _shapes(stored: Array, centre: Array, factors: Array, rows: Array, *settings: Any) -> list[Array]:
    shapes = result_shapes(Call(*settings), stored.shape, 0 if rows is None else rows.shape[0])
    return [stored.new_empty(shape, dtype=torch.float32) for shape in shapes]


def _keep_for_backward(ctx: Any, inputs: tuple[Any, ...], output: list[Array]) -> None:
    """No centred copy is kept: the backward pass reads the stored values again."""
    ctx.call = call = Call(*inputs[4:])
    needed = {"moments": output[0], "centred_gram": output[-1], "cutoff": output[-1]}.get(call.operation)
    ctx.save_for_backward(*inputs[:4], needed)


def _product(rows: Array, matrix: Array) -> Array:
    return _kernel(matrix, None, None, rows, *Call("left"))[0]


def _of_stored(call: Call, block: Block, pulled: Array, needs: Sequence[bool]) -> list[Array]:
    """Return the derivatives for the stored values, the centre and the factors, from that for Y."""
    masked = formed(block._replace(factors=None)) if needs[2] or call.has_gaps else None
    of_factors = (pulled * masked.stored).sum(0, keepdim=True) if masked and needs[2] else None
    if block.factors is not None:
        pulled = pulled * block.factors
    if masked and masked.seen is not None:
        pulled = torch.where(masked.seen, pulled, 0.0)
    return [pulled if needs[0] else None, -pulled.sum(0, keepdim=True) if needs[1] else None, of_factors]


def _backward(ctx: Any, derivatives: list[Array]) -> tuple[Array, ...]:
    """The derivative of `gram` is a `left`, and those of `left` and `right` are each other and a product."""
    call = ctx.call
    operation = call.operation
    stored, centre, factors, rows, result = ctx.saved_tensors
    derivative = derivatives[0]
    needs = [ctx.needs_input_grad[0] and call.entries == "values", *ctx.needs_input_grad[1:4]]
    block = Block(stored, coding_of(call, torch.float32), centre, factors)

    def apply(operation: str, rows: Array, centre: Array = centre) -> Array:
        return _kernel(stored, centre, factors, rows, operation, *call[1:])[0]

    found = [None, None, None]
    of_rows = None
    if operation == "cutoff":
        found[0] = torch.where(stored * stored >= result, derivative, 0.0)
    elif operation == "peaks":
        found[0] = 2 * derivative[:, 1:] * stored
    elif operation == "centred_gram":
        symmetric = derivative + derivative.T
        found[0] = apply("left", symmetric - symmetric.mean(0), result).add_(
            derivatives[1], alpha=1 / len(stored)
        )
    elif operation == "moments":
        counts, mean, lengths = result[:, None]
        units = formed(block._replace(centre=mean)).stored / torch.where(lengths > 0, lengths, 1.0)
        pulled = derivative[1] / counts.clamp(min=1) + derivative[2] * units
        found = _of_stored(call, block, pulled, needs)
    else:
        if needs[3]:
            of_rows = apply("right" if operation == "left" else "left", derivative)
        if any(needs[:3]) and operation == "gram":
            found = _of_stored(call, block, apply("left", derivative + derivative.T), needs)
        elif any(needs[:3]):
            first, second = (rows, derivative) if operation == "left" else (derivative, rows)
            found = _of_stored(call, block, _product(first.T, second), needs)
    of_stored = None if found[0] is None else found[0].to(stored.dtype)
    return of_stored, found[1], found[2], of_rows, *[None] * len(call)


_kernel.register_autograd(_backward, setup_context=_keep_for_backward)

"""The ranks of a DTensor's mesh, and the collectives that join their parts of a pass.

Every rank holds whole results and computes the same loss from them. So a sum over the ranks passes its
gradient on as it is, and a whole array that enters the ranks' own work must add their gradients up.
"""

import math
import secrets
from typing import Any

import torch
import torch.distributed as dist

from ._arrays import Array


class _Channel:
    """A mesh's collectives. Each gives its result on the device of its input, whichever device carries it."""

    def __init__(self, mesh: Any, device: torch.device) -> None:
        self._group = mesh.get_group()
        self._n_ranks = mesh.size()
        # NCCL takes only CUDA tensors, and a shard may have been offloaded to the CPU.
        served = [pair.partition(":")[0] for pair in dist.get_backend_config(self._group).split(",")]
        self._carrier = device if device.type in served else torch.device(mesh.device_type)

    def _bytes(self, array: Array) -> Array:
        """What is only moved travels as bytes, since neither NCCL nor gloo has 16-bit integers."""
        return array.to(self._carrier).contiguous().view(torch.uint8)

    def reduced(self, array: Array, operation: Any = dist.ReduceOp.SUM) -> Array:
        total = array.to(self._carrier, memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(total, operation, self._group)
        return total.to(array.device)

    def gathered(self, array: Array) -> list[Array]:
        own = self._bytes(array)
        parts = [torch.empty_like(own) for _ in range(self._n_ranks)]
        dist.all_gather(parts, own, self._group)
        return [part.view(array.dtype).to(array.device) for part in parts]

    def exchanged(self, flat: Array, sent: list[int], received: list[int]) -> Array:
        """Send so many entries to each rank, and return those that come back, in the ranks' order."""
        size = flat.element_size()
        own = self._bytes(flat)
        found = own.new_empty(size * sum(received))
        bytes_received = [size * count for count in received]
        bytes_sent = [size * count for count in sent]
        dist.all_to_all_single(found, own, bytes_received, bytes_sent, self._group)
        return found.view(flat.dtype).to(flat.device)


class _Collective(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, array: Array, forward: Any, backward: Any) -> Array:
        context.reverse = backward
        return forward(array)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Array) -> tuple[Array, None, None]:
        return context.reverse(gradient), None, None


class Ranks:
    def __init__(self, tensor: Any, axes: tuple[int, ...], subject: str) -> None:
        """Refuses a tensor that is not sharded along one of `axes`, on a mesh of one axis."""
        mesh = tensor.device_mesh
        placements = tensor.placements
        if (
            mesh.ndim != 1
            or type(placements[0]).__name__ != "Shard"
            or placements[0].dim % tensor.ndim not in axes
        ):
            raise TypeError(
                f"{subject} is a DTensor with the placements {placements} on a mesh of shape "
                f"{tuple(mesh.shape)}. Only {' or '.join(f'Shard({axis})' for axis in axes)} on a mesh of "
                "one axis is supported; redistribute it, or pass its full_tensor()."
            )
        if torch.compiler.is_compiling():
            raise TypeError("A DTensor is not supported under torch.compile; call hdlss outside the graph.")
        self.axis = placements[0].dim % tensor.ndim
        self.own = mesh.get_local_rank()
        self.count = mesh.size()
        self._channel = _Channel(mesh, tensor.device)

    def from_each(self, numbers: list[int]) -> list[list[int]]:
        return [part.tolist() for part in self._channel.gathered(torch.tensor(numbers, device="cpu"))]

    def common_seed(self) -> list[int]:
        return self.from_each([secrets.randbits(62) for _ in range(2)])[0]

    def entering(self, whole: Array) -> Array:
        if not (whole.requires_grad and torch.is_grad_enabled()):
            return whole
        return _Collective.apply(whole, torch.clone, self._channel.reduced)

    def merged(self, total: Array, combine: str) -> Array:
        if combine == "maximum":
            return self._channel.reduced(total.detach(), dist.ReduceOp.MAX)
        return _Collective.apply(total, self._channel.reduced, lambda gradient: gradient)

    def joined(self, columns: Array, widths: list[int]) -> Array:
        """The ranks' columns side by side."""

        def gather(own: Array) -> Array:
            padded = own.new_zeros((*own.shape[:-1], max(widths)))
            padded[..., : own.shape[-1]] = own
            parts = self._channel.gathered(padded)
            return torch.cat([part[..., :width] for part, width in zip(parts, widths, strict=True)], dim=-1)

        return _Collective.apply(columns, gather, lambda gradient: gradient.split(widths, dim=-1)[self.own])

    def rows_to_columns(self, rows: Array, heights: list[int], widths: list[int]) -> Array:
        """From this rank's rows with all the columns, to all the rows with its columns."""
        stack = rows.shape[:-2]
        width = widths[self.own]
        sent = [math.prod(rows.shape[:-1]) * other for other in widths]
        received = [math.prod(stack) * height * width for height in heights]
        flat = _Collective.apply(
            torch.cat([part.reshape(-1) for part in rows.split(widths, dim=-1)]),
            lambda array: self._channel.exchanged(array, sent, received),
            lambda gradient: self._channel.exchanged(gradient, received, sent),
        )
        parts = zip(flat.split(received), heights, strict=True)
        return torch.cat([part.reshape(*stack, height, width) for part, height in parts], dim=-2)

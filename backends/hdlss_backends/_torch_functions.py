"""Operations with derivatives of their own, for PyTorch."""

from typing import Any

import torch

from ._arrays import Array
from ._tracing import SECOND_DERIVATIVE


class _Final(torch.autograd.Function):
    """A first derivative, tied to the place where it was taken so that a second one must pass here."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Array, place: Array) -> Array:
        return derivative.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *derivatives: Array) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)

    jvp = backward


class Once(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(array: Array) -> Array:
        return array.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.save_for_backward(*inputs)
        context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, derivative: Array) -> Array:
        return _Final.apply(derivative, *context.saved_tensors)

    jvp = backward

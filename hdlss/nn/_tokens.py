"""A layer's output as samples, tokens and features, and the ways to reduce the tokens to rows."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import torch
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from .._types import Reduction
from ._padding import OWN_FUNCTION, masks_for, refuse_unknown_padding


class Output(NamedTuple):
    values: torch.Tensor
    is_real: torch.Tensor | None = None  # (samples, tokens), if the output itself tells its padding


def first_output(output: Any, given: Container[int] = ()) -> Output | None:
    """Return the first tensor of a layer's output. Sequences of unequal length are padded with zeros.

    Of a dict, what the layer was `given`, by its `id`, is passed over.
    """
    if isinstance(output, PackedSequence):
        values, lengths = pad_packed_sequence(output, batch_first=True)
    elif torch.is_tensor(output) and output.is_nested:
        sequences = list(output.unbind())
        values = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True)
        lengths = torch.tensor([len(sequence) for sequence in sequences])
    elif torch.is_tensor(output):
        return Output(output)
    else:
        parts = (
            [part for part in output.values() if id(part) not in given]
            if isinstance(output, Mapping)
            else output
        )
        is_container = isinstance(output, (Mapping, tuple, list))
        return next(filter(None, map(first_output, parts)), None) if is_container else None
    is_real = torch.arange(values.shape[1], device=lengths.device) < lengths[:, None]
    return Output(values, is_real.to(values.device))


def _real_tokens(
    model: torch.nn.Module, layer: str, values: torch.Tensor, inputs: Mapping[str, Any]
) -> torch.Tensor:
    """Return which tokens (samples, tokens) of the values (samples, tokens, features) are no padding."""
    masks = masks_for(model, layer, inputs)
    for mask in masks.values():
        if mask.shape == values.shape[:2]:
            return mask.to(values.device)
    for key, mask in masks.items():
        if not mask.all():
            raise ValueError(
                f"The layer {layer!r} gives the shape {tuple(values.shape)}, which does not begin with the "
                f"shape {tuple(mask.shape)} of {key}, so its padding is not known. {OWN_FUNCTION}"
            )
    return torch.ones(values.shape[:2], dtype=torch.bool, device=values.device)


def _has_channels_first(model: torch.nn.Module, values: torch.Tensor) -> bool:
    """Return whether an output of three axes is (samples, channels, time), as a convolution gives it."""
    modules = list(model.modules())
    channels = {module.out_channels for module in modules if isinstance(module, torch.nn.Conv1d)}
    sizes = ("out_features", "embedding_dim", "hidden_size")
    widths = {getattr(module, size, None) for module in modules for size in sizes}
    return values.shape[1] in channels and values.shape[2] not in widths


def _as_tokens(model: torch.nn.Module, layer: str, values: torch.Tensor, how: Reduction) -> torch.Tensor:
    """Return the values as (samples, tokens, features). Each position of a feature map is a token."""
    if values.ndim == 3:
        return values.mT if _has_channels_first(model, values) else values
    described = f"The layer {layer!r} gives the shape {tuple(values.shape)}"
    if how in ("first", "last"):
        raise ValueError(f"{described}, a feature map with no {how} token. Pass reduce='mean'.")
    if values.shape[1] == values.shape[2] != values.shape[-1]:
        raise ValueError(f"{described}, whose channels may come first or last. {OWN_FUNCTION}")
    return values.flatten(2).mT


def reduced(
    model: torch.nn.Module, layer: str, output: Output, how: Reduction, inputs: Mapping[str, Any]
) -> torch.Tensor:
    """Return one row for each sample, or with `"tokens"` one for each real token."""
    if output.values.ndim <= 2:  # The layer has pooled its tokens already.
        return output.values
    values = _as_tokens(model, layer, output.values, how)
    is_real = _real_tokens(model, layer, values, inputs) if output.is_real is None else output.is_real
    refuse_unknown_padding(model, inputs, is_real)
    if how == "tokens":
        return values[is_real]
    lengths = is_real.sum(dim=1)
    if not lengths.all():
        raise ValueError("A sample of a batch is all padding, so it has no token to keep; remove it.")
    if how == "mean":
        # Padding may hold NaN, and a sum in half precision may overflow.
        dtype = torch.promote_types(values.dtype, torch.float32)
        return values.masked_fill(~is_real[..., None], 0).sum(dim=1, dtype=dtype) / lengths[:, None]
    # Of equal entries, argmax gives the first. So padding may be on either side.
    places = is_real.byte().argmax(dim=1) if how == "first" else is_real.cumsum(dim=1).argmax(dim=1)
    return values[torch.arange(len(values), device=values.device), places]

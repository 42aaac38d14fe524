"""The padding of a model's inputs: which tokens are real, moving it to the right, and cutting it off."""

from collections.abc import Mapping
from typing import Any

import torch

OWN_FUNCTION = "Pass a function as reduce=."
_DECODER_INPUTS = ("decoder_", "tgt")
_IGNORED_LABEL = -100
_NO_PADDING_MASKS = ("special_tokens_mask", "loss_mask", "completion_mask", "label_mask")
_OF_IMAGES = ("vision", "visual", "pixel")
Inputs = Mapping[str, Any]


def _tensors(inputs: Inputs) -> dict[str, torch.Tensor]:
    return {str(key): value for key, value in inputs.items() if torch.is_tensor(value)}


def _has_two_sides(model: torch.nn.Module, inputs: Inputs) -> bool:
    """A model that is only a decoder names its inputs as an encoder does."""
    is_declared = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    has_both = hasattr(model, "encoder") and hasattr(model, "decoder")
    return is_declared or has_both or any(key.startswith(_DECODER_INPUTS) for key in _tensors(inputs))


def _of_side(model: torch.nn.Module, inputs: Inputs, in_decoder: bool) -> dict[str, torch.Tensor]:
    decoder_s = (*_DECODER_INPUTS, *["labels"] * _has_two_sides(model, inputs))
    tensors = _tensors(inputs).items()
    return {
        key: part
        for key, part in tensors
        if key.startswith(decoder_s) == in_decoder and not key.startswith(_OF_IMAGES)
    }


def _masks_among(tensors: dict[str, torch.Tensor], in_decoder: bool) -> dict[str, torch.Tensor]:
    masks = {key: part != 0 for key, part in tensors.items() if key.endswith("attention_mask")}
    masks |= {key: part == 0 for key, part in tensors.items() if key.endswith("key_padding_mask")}
    if in_decoder and not masks and "labels" in tensors and tensors["labels"].ndim == 2:
        masks["labels"] = tensors["labels"] != _IGNORED_LABEL
    return masks


def masks_for(model: torch.nn.Module, layer: str, inputs: Inputs) -> dict[str, torch.Tensor]:
    """Return the masks of a model's inputs that concern a layer, as true for a real token."""
    if any(word in layer for word in _OF_IMAGES):
        return {}
    in_decoder = _has_two_sides(model, inputs) and "decoder" in layer
    return _masks_among(_of_side(model, inputs, in_decoder), in_decoder)


def refuse_unknown_padding(model: torch.nn.Module, inputs: Inputs, is_real: torch.Tensor) -> None:
    """Refuse signs of padding or of packing that `is_real` (samples, tokens) does not account for."""
    padding_id = getattr(getattr(model, "config", None), "pad_token_id", None)
    for key, part in _of_side(model, inputs, in_decoder=False).items():
        if part.shape != is_real.shape or part.shape[1] < 2:
            continue
        part = part.to(is_real.device)
        if key == "position_ids" and torch.any(
            (part[:, 1:] <= part[:, :-1]) & is_real[:, 1:] & is_real[:, :-1]
        ):
            raise ValueError(
                "The position_ids start again within a row, so several texts are packed into it. Pad them "
                "instead, as DataCollatorWithPadding does."
            )
        if masks_for(model, "", inputs):
            continue
        is_a_mask = key.endswith("mask") and key not in _NO_PADDING_MASKS and part.min() != part.max()
        ends = torch.stack([part[:, :2], part[:, -2:]])
        if is_a_mask or (
            key == "input_ids" and padding_id is not None and (ends == padding_id).all(-1).any()
        ):
            raise ValueError(
                f"The input {key!r} shows padding, but there is no attention_mask to say which tokens are "
                f"real. Add one to the batches. Or {OWN_FUNCTION[0].lower()}{OWN_FUNCTION[1:]}"
            )


def rotated(values: torch.Tensor, shifts: torch.Tensor) -> torch.Tensor:
    """Return values (samples, tokens, ...) with each row turned to the left by its shift."""
    places = torch.arange(values.shape[1], device=values.device) + shifts.to(values.device)[:, None]
    return values[torch.arange(len(values), device=values.device)[:, None], places % values.shape[1]]


def padded_on_the_right(model: torch.nn.Module, inputs: Inputs) -> tuple[dict[str, Any], torch.Tensor | None]:
    """Return the inputs with any padding moved to the right, and each row's shift, or None if there is none.

    Every model then gives a text the positions that it has alone, however it numbers them.
    """
    tensors = _of_side(model, inputs, in_decoder=False)
    mask = tensors.get("attention_mask")
    has_past = inputs.get("past_key_values") is not None
    if mask is None or mask.ndim != 2 or "position_ids" in tensors or has_past or mask[:, 0].all():
        return dict(inputs), None
    shifts = (mask != 0).byte().argmax(dim=1)
    moved = {key: rotated(part, shifts) for key, part in tensors.items() if part.shape[:2] == mask.shape}
    return {**inputs, **moved}, shifts


def most_padded_alone(model: torch.nn.Module, inputs: Inputs) -> tuple[int, dict[str, Any]] | None:
    """Return the row with the most padding, and the inputs of that sample alone; or None if none has any."""
    sides = []
    for in_decoder in (False, True):
        tensors = _of_side(model, inputs, in_decoder)
        masks = [mask for mask in _masks_among(tensors, in_decoder).values() if mask.ndim == 2]
        sides += [(tensors, masks[0])] if masks else []
    if all(mask.all() for _, mask in sides) or len({len(mask) for _, mask in sides}) > 1:
        return None
    row = int(sum((~mask).sum(dim=1).cpu() for _, mask in sides).argmax())  # type: ignore[union-attr]
    n_samples = len(sides[0][1])
    alone = dict(inputs)
    for key, part in _tensors(inputs).items():
        if part.shape[:1] == (n_samples,):
            alone[key] = part[row : row + 1]
    for tensors, mask in sides:
        real = mask[row].nonzero()[:, 0].tolist() or [0]
        for key, part in tensors.items():
            if part.shape[:2] == mask.shape:
                alone[key] = alone[key][:, real[0] : real[-1] + 1].contiguous()
    return row, alone

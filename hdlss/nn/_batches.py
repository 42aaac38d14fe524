"""A loader's batches: what goes into a model's `forward`, and what stays out."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch.nn.utils.rnn import PackedSequence

from .._errors import warn
from ..warnings import BatchesWarning

_WRAPPERS = ("DataParallel", "DistributedDataParallel", "OptimizedModule")
_LABEL_KEYS = ("label", "labels", "target", "targets")
# An optional argument with such a name is meant to get one number for each sample.
_TAKES_NUMBERS = re.compile(r"len|size|step|time|class|cond|^[ty]$")
# And one with such a name never is, or only feeds a loss.
_TAKES_NO_NUMBERS = re.compile(r"mask|_ids$|label|target|state|past|^hx$|^return|^output")


def parameters_of(model: Any) -> Mapping[str, inspect.Parameter]:
    """Return those of the model's `forward`, inside any wrappers."""
    while type(model).__name__ in _WRAPPERS:
        model = model._orig_mod if hasattr(model, "_orig_mod") else model.module
    parameters = inspect.signature(model.forward).parameters
    if "args" in parameters and hasattr(model, "get_base_model"):  # PEFT passes them on.
        return parameters_of(model.get_base_model())
    return parameters


def home_of(model: Any) -> torch.device | None:
    """Return where a batch should be, or None to leave it. An offloaded model moves its own inputs."""
    first = next(iter(model.parameters()), None)
    return None if first is None or first.is_meta else first.device


def may_be_stopped(model: Any) -> bool:
    """Return whether a forward pass can be cut short. Offloading and sharding tidy up at its end."""
    kinds = ("DataParallel", "FSDP")
    return not any(
        hasattr(part, "_hf_hook") or any(kind in type(part).__name__ for kind in kinds)
        for part in model.modules()
    )


def moved(batch: Any, device: Any) -> Any:
    """Return a batch with its tensors on a device."""
    if isinstance(batch, (torch.Tensor, PackedSequence)):
        return batch.to(device)
    if isinstance(batch, Mapping):
        return {key: moved(part, device) for key, part in batch.items()}
    if isinstance(batch, (tuple, list)):
        rebuild = getattr(batch, "_make", list if isinstance(batch, list) else tuple)
        return rebuild(moved(part, device) for part in batch)
    return batch


def _is_one_for_each_sample(part: Any) -> bool:
    if torch.is_tensor(part):
        return part.ndim == 1
    return isinstance(part, (tuple, list)) and bool(part) and all(isinstance(entry, str) for entry in part)


def _keywords(batch: Mapping[str, Any], parameters: Mapping[str, inspect.Parameter]) -> dict[str, Any]:
    """Return the entries that `forward` takes, without labels that it can do without."""
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    taken = {}
    for key, part in batch.items():
        is_required = key in parameters and parameters[key].default is inspect.Parameter.empty
        is_label = key in _LABEL_KEYS and _is_one_for_each_sample(part)
        if (takes_any or key in parameters) and (is_required or not is_label):
            taken[key] = part
    return taken


def _arguments(batch: list[Any], parameters: Mapping[str, inspect.Parameter]) -> list[Any]:
    """Return the leading parts that `forward` takes. Labels do not fill an optional argument."""
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters.values()):
        return batch
    positional = [parameter for parameter in parameters.values() if "POSITIONAL" in parameter.kind.name]
    for place, (part, parameter) in enumerate(zip(batch, positional, strict=False)):
        is_optional = place > 0 and parameter.default is not parameter.empty
        if is_optional and _is_one_for_each_sample(part) and not _TAKES_NUMBERS.search(parameter.name):
            if not _TAKES_NO_NUMBERS.search(parameter.name):
                warn(
                    BatchesWarning,
                    f"Part {place} of each batch looks like labels, so forward's optional argument "
                    f"{parameter.name!r} does not get it. To say what goes in, pass call=, such as "
                    "lambda model, batch: model(*batch), or model(batch[0]).",
                )
            return batch[:place]
    return batch[: len(positional)]


def run_on(model: Any, batch: Any) -> None:
    """Call the model with a dict as keywords, a tuple as arguments, and texts or the like as they are."""
    if isinstance(batch, Mapping):
        parameters = parameters_of(model)
        keywords = _keywords(batch, parameters)
        first = next(iter(parameters.values()), None)
        wants_the_dict = (
            first
            and first.kind is first.POSITIONAL_OR_KEYWORD
            and first.default is first.empty
            and first.name not in batch
        )
        if keywords and not wants_the_dict:
            model(**keywords)
            return
    elif isinstance(batch, (tuple, list)) and not (
        isinstance(batch, PackedSequence) or _is_one_for_each_sample(batch)
    ):
        model(*_arguments(list(batch), parameters_of(model)))
        return
    model(batch)


def refuse_shuffled(batches: Any) -> None:
    """Refuse a loader whose sampler draws at random."""
    samplers = [
        getattr(owner, "sampler", None) for owner in (batches, getattr(batches, "batch_sampler", None))
    ]
    for sampler in samplers:
        name = type(sampler).__name__
        if "Random" in name or getattr(sampler, "shuffle", False) is True:
            raise ValueError(
                f"The loader shuffles, by its {name}, so the rows of the activations would not be in the "
                "order of the data set, of its labels or of another collection. Make the loader with "
                "shuffle=False, or fix one order with batches = list(loader)."
            )

"""The outputs of a PyTorch model's layers, as sources."""

import fnmatch
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import torch

from hdlss_backends import is_array

from .._errors import check_choice, each_warning_once
from .._names.names import listed
from .._progress import progress_bar, stage
from .._sources.networks.trees import Tree, from_batches
from .._types import Reduction
from ._batches import home_of, may_be_stopped, moved, refuse_shuffled, run_on
from ._collector import Collector, EnoughError, Reduce, watching


def _matching(names: Iterable[str], pattern: str) -> list[str]:
    """In a pattern, * stands for one part of a name."""
    return [
        name
        for name in names
        if fnmatch.fnmatchcase(name, pattern)
        and name.count(".") == pattern.count(".")
        and (name or not pattern)
    ]


def _chosen_modules(model: torch.nn.Module, layers: str | Sequence[str]) -> dict[str, torch.nn.Module]:
    every = dict(model.named_modules(remove_duplicate=False))
    # Compiling puts a part into every name, which the user need not know of.
    uncompiled = {name.replace("_orig_mod.", ""): module for name, module in every.items()}
    uncompiled.pop("_orig_mod", None)
    found: dict[str, torch.nn.Module] = {}
    for pattern in map(str, [layers] if isinstance(layers, str) else layers):
        among = uncompiled if _matching(uncompiled, pattern) else every
        names = _matching(among, pattern)
        if not names:
            raise ValueError(
                f"The model has no layer {pattern!r}. It has {listed(list(uncompiled)[1:], 12)}."
            )
        found |= {name: among[name] for name in names}
    if any(isinstance(module, torch.jit.ScriptModule) for module in found.values()):
        raise TypeError(
            "The layers of a TorchScript model take no hooks. Pass the model from before scripting."
        )
    return found


def collect_activations(
    model: Any,
    batches: Iterable[Any],
    layers: str | Sequence[str],
    *,
    reduce: Reduce = None,
    call: Callable[[Any, Any], Any] | None = None,
    device: Any = None,
    progress: bool = True,
) -> dict[str, Tree]:
    """Run a model in evaluation mode, and keep what some layers give. The model is left as it was.

    Each text gets what it would get alone: the model sees any padding on the right, and one padded sample is
    run again alone as a check. After the first batch, the forward pass ends at the last layer that is wanted.

    Args:
        model: A `torch.nn.Module`. A compiled one runs without its graph.
        batches: Any iterable. A dict goes in as keywords, and a tuple as arguments, as far as `forward` takes
            them. Labels do not fill an optional argument. Tensors are moved to the model's device.
        layers: Names as in `model.named_modules()`, or patterns such as `"blocks.*"`. Of a layer that gives a
            tuple or a dict, the first tensor that it has made is kept. Packed and nested sequences are padded
            with zeros.
        reduce: `"mean"`, `"first"` and `"last"` give one row for each sample, and `"tokens"` one for each
            token. They skip the padding that an `attention_mask` or a `*key_padding_mask` marks, on either
            side, or in a decoder labels of -100. The tokens of a feature map are its positions. A function
            gets the tensor, in the layer's own order of axes, and the batch. None keeps everything.
        call: From the model and a batch to the forward pass, if that is not the usual one.
        device: Where to keep the activations. The default is where they are made.
        progress: Whether long work shows a bar.

    Examples:
        >>> import torch
        >>> import hdlss
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 9), torch.nn.ReLU(inplace=True))
        >>> hdlss.nn.collect_activations(model, torch.ones(10, 4).split(4), ["0"])
        {'0': Tree(10 samples x 9 features)}

    References:
        Kornblith, Norouzi, Lee and Hinton (2019), Proceedings of Machine Learning Research 97.
    """
    if is_array(batches) or isinstance(batches, Mapping):
        raise TypeError("batches must be an iterable of batches; pass [batch], or X.split(64).")
    if reduce is not None and not callable(reduce):
        check_choice("reduce", reduce, Reduction)
    collector = Collector(model, _chosen_modules(model, layers), reduce, device)
    refuse_shuffled(batches)
    home = home_of(model)
    may_stop = may_be_stopped(model) and not collector.sequence_first
    # A loader of an iterable data set has a length that raises.
    has_length = isinstance(batches, Sized) and isinstance(getattr(batches, "dataset", batches), Sized)
    n_batches = len(batches) if has_length else 0  # type: ignore[arg-type]

    with (
        each_warning_once(),
        watching(model, collector),
        progress_bar(progress),
        stage("Activations") as report,
    ):
        for count, batch in enumerate(batches, 1):
            collector.start(batch if home is None else moved(batch, home))
            with suppress(EnoughError):
                (call or run_on)(model, collector.batch)
            collector.finish(count)
            # The first pass runs to its end, to show whether a layer is used twice.
            collector.stops_early = may_stop
            collector.check_one_alone(call or run_on)
            report(1 / n_batches if n_batches else 0.0)
    return {name: from_batches(outputs) for name, outputs in collector.kept.items()}

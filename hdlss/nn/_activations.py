"""The outputs of a PyTorch model's layers, as sources."""

import fnmatch
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from contextlib import ExitStack
from typing import Any

from hdlss_backends import is_array

from .._errors import import_extra
from .._names.names import listed
from .._progress import progress_bar, stage
from .._sources.networks.leaves import leaves_of, map_leaves
from .._sources.networks.trees import Tree, from_batches


def _modules(model: Any, layers: str | Sequence[str]) -> dict[str, Any]:
    """In a pattern, * stands for one part of a name."""
    every = dict(model.named_modules(remove_duplicate=False))
    found = dict[str, Any]()
    for pattern in [layers] if isinstance(layers, str) else layers:
        depth = str(pattern).count(".")
        names = [
            name
            for name in fnmatch.filter(every, str(pattern))
            if name.count(".") == depth and (name or not pattern)
        ]
        if not names:
            raise ValueError(f"The model has no layer {pattern!r}. It has {listed(list(every)[1:], 12)}.")
        found |= {name: every[name] for name in names}
    return found


def _run(model: Any, batch: Any) -> None:
    """With as much of the batch as `forward` takes, so that the labels of a loader's pairs stay out."""
    inner = model
    while type(inner).__name__ in ("DataParallel", "DistributedDataParallel", "OptimizedModule"):
        inner = getattr(inner, "_orig_mod", None) or inner.module
    parameters = inspect.signature(inner.forward).parameters
    kinds = [parameter.kind.name for parameter in parameters.values()]
    if isinstance(batch, Mapping):
        taken = {key: value for key, value in batch.items() if "VAR_KEYWORD" in kinds or key in parameters}
        model(**taken) if taken else model(batch)
    elif isinstance(batch, (tuple, list)):
        model(*batch[: None if "VAR_POSITIONAL" in kinds else sum("POSITIONAL" in kind for kind in kinds)])
    else:
        model(batch)


def _first_array(tree: Any) -> Any:
    return next(filter(is_array, leaves_of(tree).values()), None)


def collect_activations(
    model: Any,
    batches: Iterable[Any],
    layers: str | Sequence[str],
    *,
    reduce: Callable[[Any, Any], Any] | None = None,
    call: Callable[[Any, Any], Any] | None = None,
    device: Any = None,
    progress: bool = True,
) -> dict[str, Tree]:
    """Run a model in evaluation mode, and keep what some layers give. The model is left as it was.

    Args:
        model: A `torch.nn.Module`.
        batches: Any iterable. A dict goes in as keywords, and a tuple as arguments, as far as `forward` takes
            them. Tensors are moved to the model's device.
        layers: Names as in `model.named_modules()`, or patterns such as `"blocks.*"`. Of a layer that gives a
            tuple or a dict, the first tensor is kept.
        reduce: From that tensor and the batch to what is kept, such as a mean over the tokens.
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
    torch = import_extra("torch", "torch")
    if is_array(batches) or isinstance(batches, Mapping):
        raise TypeError("batches must be an iterable of batches; pass [batch], or X.split(64).")
    modules = _modules(model, layers)
    home = next(iter(model.parameters()), None)
    kept: dict[str, list[Any]] = {name: [] for name in modules}

    def hook(name: str) -> Callable[..., None]:
        def keep(module: Any, inputs: Any, output: Any) -> None:
            values = _first_array(output)
            if values is None:
                raise TypeError(f"The layer {name!r} gives no tensor.")
            given = _first_array(batch)
            if reduce is None and given is not None and values.shape[:1] != given.shape[:1]:
                raise ValueError(
                    f"The layer {name!r} gives the shape {tuple(values.shape)} for {len(given)} samples. "
                    "Pass reduce=, to put the samples first."
                )
            # A copy, since a later step may work in place.
            kept[name].append(
                (values if reduce is None else reduce(values, batch))
                .detach()
                .to(device or values.device, copy=True)
            )

        return keep

    with ExitStack() as undo, torch.no_grad(), progress_bar(progress), stage("Activations") as report:
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
        for name, module in modules.items():
            undo.callback(module.register_forward_hook(hook(name)).remove)
        model.eval()
        for count, batch in enumerate(batches, 1):
            if home is not None:
                batch = map_leaves(
                    lambda _, leaf: leaf.to(home.device) if torch.is_tensor(leaf) else leaf, batch
                )
            (call or _run)(model, batch)
            for name, outputs in kept.items():
                if len(outputs) != count:
                    raise ValueError(
                        f"The layer {name!r} ran {len(outputs) - count + 1} times for one batch, and not "
                        "once. Choose another, such as the block around it."
                    )
                if outputs[-1].shape[1:] != outputs[0].shape[1:]:
                    raise ValueError(
                        f"The layer {name!r} gives {tuple(outputs[0].shape[1:])} features in one batch and "
                        f"{tuple(outputs[-1].shape[1:])} in another. Pass reduce=, such as a mean over the "
                        "tokens."
                    )
            report(
                1 / len(batches)
                if isinstance(batches, Sized) and hasattr(getattr(batches, "dataset", batches), "__len__")
                else 0.0
            )
    return {name: from_batches(outputs) for name, outputs in kept.items()}

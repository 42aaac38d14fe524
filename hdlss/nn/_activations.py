"""The outputs of a PyTorch model's layers, as sources."""

import fnmatch
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from hdlss_backends import is_array

from .._errors import check_choice, each_warning_once
from .._names.names import listed
from .._progress import progress_bar, stage
from .._sources.networks.trees import Tree, from_batches
from .._types import Reduction
from ._batches import moved, parameters_of, refuse_shuffled, run_on
from ._tokens import Output, first_output, reduced

Reduce = Reduction | Callable[[Any, Any], Any] | None
# Everything inside one of these has the order of axes that its `batch_first` says.
_SEQUENCE_MODULES = (
    torch.nn.RNNBase,
    torch.nn.MultiheadAttention,
    torch.nn.TransformerEncoderLayer,
    torch.nn.TransformerDecoderLayer,
    torch.nn.TransformerEncoder,
    torch.nn.TransformerDecoder,
)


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


def _puts_sequence_first(module: torch.nn.Module) -> bool:
    return any(getattr(inner, "batch_first", True) is False for inner in module.modules())


class _Collector:
    """The hooks' side of a collection: what the current batch has shown, and what has been kept."""

    def __init__(
        self, model: torch.nn.Module, layers: str | Sequence[str], reduce: Reduce, device: Any
    ) -> None:
        self.model = model
        self.modules = _chosen_modules(model, layers)
        self.reduce = reduce
        self.device = device
        self.kept: dict[str, list[torch.Tensor]] = {name: [] for name in self.modules}
        self.sequence_first = [
            module
            for module in model.modules()
            if isinstance(module, _SEQUENCE_MODULES) and _puts_sequence_first(module)
        ]
        self.start(None)

    def start(self, batch: Any) -> None:
        self.batch = batch
        self.inputs: dict[str, Any] = dict(batch) if isinstance(batch, Mapping) else {}
        self.steps_and_samples: set[tuple[int, ...]] = set()  # as the modules in `sequence_first` saw them
        self.waiting: list[tuple[str, Output]] = []

    def note_inputs(
        self, model: torch.nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        """Learn the names under which the model got its inputs, and so which of them are masks."""
        self.inputs |= dict(zip(parameters_of(model), arguments, strict=False)) | keywords

    def note_sequence(self, module: torch.nn.Module, arguments: Any, output: Any) -> None:
        found = first_output(output)
        if found is not None and found.values.ndim == 3:
            # A packed sequence has been padded with its samples first.
            first, second = found.values.shape[:2]
            self.steps_and_samples.add((first, second) if found.is_real is None else (second, first))

    def note_output(self, name: str, module: torch.nn.Module, arguments: Any, output: Any) -> None:
        found = first_output(output)
        if found is None:
            raise TypeError(f"The layer {name!r} gives no tensor.")
        if self.sequence_first and not callable(self.reduce):
            # A later module may be the first to show which axis holds the samples.
            self.waiting.append((name, found._replace(values=found.values.clone())))
        else:
            self._keep(name, found)

    def _with_samples_first(self, name: str, output: Output) -> Output:
        shape = tuple(output.values.shape)
        counts = {n_samples for _, n_samples in self.steps_and_samples}
        if output.is_real is not None or len(shape) < 3 or shape[1] not in counts:
            return output
        if shape[0] == shape[1] and shape[:2] not in self.steps_and_samples:
            return output
        is_inside = any(self.modules[name] in outer.modules() for outer in self.sequence_first)
        if shape[0] == shape[1] and shape[0] > 1 and not is_inside:
            raise ValueError(
                f"The model has parts with batch_first=False, and the layer {name!r} gives the shape "
                f"{shape}, in which either axis could hold the samples. Use another size of batch."
            )
        return Output(output.values.transpose(0, 1))

    def _check_samples(self, name: str, values: torch.Tensor) -> None:
        given = first_output(self.batch)
        if given is None:
            return
        counts = {*given.values.shape[:1], *(n_samples for _, n_samples in self.steps_and_samples)}
        if not counts & set(values.shape[:1]):
            raise ValueError(
                f"The layer {name!r} gives the shape {tuple(values.shape)} for {len(given.values)} samples. "
                "Pass a function as reduce=, to put the samples first."
            )

    def _keep(self, name: str, output: Output) -> None:
        values = output.values
        if callable(self.reduce):
            values = self.reduce(values, self.batch)
        else:
            if output.is_real is None:  # Padding has put the samples of any other output first.
                self._check_samples(name, values)
            if self.reduce is not None:
                values = reduced(self.model, name, output, self.reduce, self.inputs)
        # It is copied, since a later step may work in place.
        self.kept[name].append(values.detach().to(self.device or values.device, copy=True))

    def finish(self, n_batches: int) -> None:
        """Keep what is waiting, and check that each layer has given one output like its earlier ones."""
        for name, output in self.waiting:
            self._keep(name, self._with_samples_first(name, output))
        for name, outputs in self.kept.items():
            if len(outputs) != n_batches:
                raise ValueError(
                    f"The layer {name!r} ran {len(outputs) - n_batches + 1} times for one batch, and not "
                    "once. Choose another, such as the block around it."
                )
            if outputs[-1].shape[1:] != outputs[0].shape[1:]:
                raise ValueError(
                    f"The layer {name!r} gives {tuple(outputs[0].shape[1:])} features in one batch and "
                    f"{tuple(outputs[-1].shape[1:])} in another. Pass reduce='mean', or another reduction."
                )


@contextmanager
def _watching(model: torch.nn.Module, collector: _Collector) -> Iterator[None]:
    """Put the model in evaluation mode with the collector's hooks, and undo all that afterwards."""
    with ExitStack() as undo:
        # A graph that was compiled earlier would skip the new hooks.
        undo.enter_context(torch.compiler.set_stance("force_eager"))
        undo.enter_context(torch.no_grad())
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
            # Nested tensors would give each batch a length of its own, which its mask does not have.
            if isinstance(module, torch.nn.TransformerEncoder) and module.use_nested_tensor:
                undo.callback(setattr, module, "use_nested_tensor", True)
                module.use_nested_tensor = False
        inner = getattr(model, "_orig_mod", model)
        undo.enter_context(inner.register_forward_pre_hook(collector.note_inputs, with_kwargs=True))
        for module in collector.sequence_first:
            undo.enter_context(module.register_forward_hook(collector.note_sequence))
        for name, module in collector.modules.items():
            undo.enter_context(module.register_forward_hook(functools.partial(collector.note_output, name)))
        model.eval()
        yield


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

    Args:
        model: A `torch.nn.Module`. A compiled one runs without its graph.
        batches: Any iterable. A dict goes in as keywords, and a tuple as arguments, as far as `forward` takes
            them. Labels do not fill an optional argument. Tensors are moved to the model's device.
        layers: Names as in `model.named_modules()`, or patterns such as `"blocks.*"`. Of a layer that gives a
            tuple or a dict, the first tensor is kept. Packed and nested sequences are padded with zeros.
        reduce: `"mean"`, `"first"` and `"last"` give one row for each sample, and `"tokens"` one for each
            token. They skip the padding that an `attention_mask` or a `*key_padding_mask` marks, on either
            side. The tokens of a feature map are its positions. A function gets the tensor, in the layer's
            own order of axes, and the batch. None keeps everything.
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
    collector = _Collector(model, layers, reduce, device)
    refuse_shuffled(batches)
    home = next(iter(model.parameters()), None)
    # A loader of an iterable data set has a length that raises.
    has_length = isinstance(batches, Sized) and isinstance(getattr(batches, "dataset", batches), Sized)
    n_batches = len(batches) if has_length else 0  # type: ignore[arg-type]

    with (
        each_warning_once(),
        _watching(model, collector),
        progress_bar(progress),
        stage("Activations") as report,
    ):
        for count, batch in enumerate(batches, 1):
            collector.start(batch if home is None else moved(batch, home.device))
            (call or run_on)(model, collector.batch)
            collector.finish(count)
            report(1 / n_batches if n_batches else 0.0)
    return {name: from_batches(outputs) for name, outputs in collector.kept.items()}

"""The hooks that watch a model's forward pass, and what they keep of it."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from .._types import Reduction
from ._batches import home_of, parameters_of
from ._padding import OWN_FUNCTION, masks_for, most_padded_alone, padded_on_the_right, rotated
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


# A sample alone may differ from itself in a batch by this share of its length: in half precision, and else.
_HALF_TOLERANCE, _TOLERANCE = 0.1, 0.01


class EnoughError(BaseException):
    """Ends a forward pass once every wanted layer has run. No handler of a model's own catches it."""


def _puts_sequence_first(module: torch.nn.Module) -> bool:
    return any(getattr(inner, "batch_first", True) is False for inner in module.modules())


class Collector:
    """The hooks' side of a collection: what the current batch has shown, and what has been kept."""

    def __init__(
        self, model: torch.nn.Module, modules: dict[str, torch.nn.Module], reduce: Reduce, device: Any
    ) -> None:
        self.model = model
        self.modules = modules
        self.reduce = reduce
        self.device = device
        self.kept: dict[str, list[torch.Tensor]] = {name: [] for name in self.modules}
        self.sequence_first = [
            module
            for module in model.modules()
            if isinstance(module, _SEQUENCE_MODULES) and _puts_sequence_first(module)
        ]
        self.stops_early = False
        self.is_checked = False  # Whether a padded sample has been compared with itself alone.
        self.start(None)

    def start(self, batch: Any) -> None:
        self.batch = batch
        self.inputs: dict[str, Any] = dict(batch) if isinstance(batch, Mapping) else {}
        self.steps_and_samples: set[tuple[int, ...]] = set()  # as the modules in `sequence_first` saw them
        self.waiting: list[tuple[str, Output]] = []
        self.to_come = set(self.modules)
        self.passed_on: set[int] = set()  # The entries of the dict that the running layer was given.
        self.shifts: torch.Tensor | None = None  # By which the padding has been moved to the right.
        self.run_again: Callable[[dict[str, Any]], Any] | None = (
            None  # It takes other inputs of the same names.
        )
        self.is_half = False

    def note_inputs(
        self, model: torch.nn.Module, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        """Learn the names of the model's inputs, and so which are masks. Move any padding to the right."""
        is_one_dict = len(arguments) == 1 and isinstance(arguments[0], Mapping)
        names = [*parameters_of(model)][: len(arguments)]
        names += [f"argument {place}" for place in range(len(names), len(arguments))]
        named = dict(arguments[0]) if is_one_dict else dict(zip(names, arguments, strict=True)) | keywords

        def as_given(named: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
            if is_one_dict:
                return (named,), keywords
            return tuple(named[name] for name in names), {key: named[key] for key in keywords}

        def run_again(named: dict[str, Any]) -> None:
            arguments, keywords = as_given(named)
            model(*arguments, **keywords)

        self.inputs |= named
        self.run_again = run_again
        named, self.shifts = padded_on_the_right(self.model, named)
        return None if self.shifts is None else as_given(named)

    def note_dict(self, module: torch.nn.Module, arguments: tuple[Any, ...]) -> None:
        """Some modules return the dict that they were given, with their own output added."""
        is_given_dict = arguments and isinstance(arguments[0], Mapping)
        self.passed_on = set(map(id, arguments[0].values())) if is_given_dict else set()
        self._held = [*arguments[0].values()] if is_given_dict else []  # No other object may take an ID.

    def note_sequence(self, module: torch.nn.Module, arguments: Any, output: Any) -> None:
        found = first_output(output)
        if found is not None and found.values.ndim == 3:
            # A packed sequence has been padded with its samples first.
            first, second = found.values.shape[:2]
            self.steps_and_samples.add((first, second) if found.is_real is None else (second, first))

    def note_output(self, name: str, module: torch.nn.Module, arguments: Any, output: Any) -> None:
        found = first_output(output, self.passed_on)
        if found is None:
            raise TypeError(f"The layer {name!r} gives no tensor.")
        self.is_half |= found.values.dtype.itemsize < 4
        mask = masks_for(self.model, name, self.inputs).get("attention_mask")
        if (
            self.shifts is not None
            and mask is not None
            and found.values.shape[:2] == mask.shape
            and found.values.ndim > 2
        ):
            found = Output(rotated(found.values, -self.shifts))
        if self.sequence_first and not callable(self.reduce):
            # A later module may be the first to show which axis holds the samples.
            self.waiting.append((name, found._replace(values=found.values.clone())))
        else:
            self._keep(name, found)
        self.to_come.discard(name)
        if self.stops_early and not self.to_come:
            raise EnoughError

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

    def _alone(self, run: Callable[[dict[str, Any]], Any], inputs: dict[str, Any]) -> dict[str, torch.Tensor]:
        """Return what each layer gives for other inputs, without keeping it."""
        kept = self.kept
        self.kept = {name: [] for name in kept}
        self.start(inputs)
        with suppress(EnoughError):
            run(inputs)
        self.finish(1)
        found, self.kept = self.kept, kept
        return {name: outputs[0] for name, outputs in found.items()}

    def check_one_alone(self, call: Callable[[Any, Any], Any]) -> None:
        """Refuse if the batch's most padded sample gives something else alone.

        That covers unknown formats.
        """
        is_pooled = isinstance(self.reduce, str) and not self.sequence_first
        found = most_padded_alone(self.model, self.inputs) if is_pooled and not self.is_checked else None
        if found is None:
            return
        self.is_checked = True
        row, inputs = found
        run = self.run_again or functools.partial(call, self.model)
        tolerance = (
            _HALF_TOLERANCE if self.is_half or torch.is_autocast_enabled(self._device_type()) else _TOLERANCE
        )
        masks = {name: masks_for(self.model, name, self.inputs) for name in self.kept}
        for name, alone in self._alone(run, inputs).items():
            together = self.kept[name][-1]
            starts = [int(mask[:row].sum()) for mask in masks[name].values() if len(together) == mask.sum()]
            start = starts[0] if self.reduce == "tokens" and starts else row * len(alone)
            error = _difference(together[start : start + len(alone)], alone)
            # A model that draws random numbers differs from itself too.
            if error > tolerance and error > 3 * _difference(self._alone(run, inputs)[name], alone):
                raise ValueError(
                    f"The layer {name!r} gives sample {row} of a batch another vector than that sample gets "
                    f"alone, by {min(error, 9.99):.0%} of its length, so the padding is not what its mask "
                    "says, or the model does not heed it. Use batches of one, or of equal lengths. "
                    f"{OWN_FUNCTION}"
                )

    def _device_type(self) -> str:
        return (home_of(self.model) or torch.device("cpu")).type


def _difference(first: torch.Tensor, second: torch.Tensor) -> float:
    """Return the distance over the second's length. It is infinite if the shapes differ."""
    if first.shape != second.shape:
        return math.inf
    return float((first.float() - second.float()).norm() / second.float().norm().clamp(min=1e-30))


@contextmanager
def watching(model: torch.nn.Module, collector: Collector) -> Iterator[None]:
    """Put the model in evaluation mode with the collector's hooks, and undo all that afterwards."""
    with ExitStack() as undo:
        # A graph that was compiled earlier would skip the new hooks.
        undo.enter_context(torch.compiler.set_stance("force_eager"))
        undo.enter_context(torch.no_grad())
        # A module's own train() may do more than set the flag. Parents go first, since they set their
        # children.
        for module in reversed([*model.modules()]):
            undo.callback(module.train, module.training)
            # Nested tensors would give each batch a length of its own, which its mask does not have.
            if isinstance(module, torch.nn.TransformerEncoder) and module.use_nested_tensor:
                undo.callback(setattr, module, "use_nested_tensor", True)
                module.use_nested_tensor = False
        inner = getattr(model, "_orig_mod", model)
        undo.enter_context(inner.register_forward_pre_hook(collector.note_inputs, with_kwargs=True))
        for module in collector.sequence_first:
            undo.enter_context(module.register_forward_hook(collector.note_sequence))
        for name, module in collector.modules.items():
            undo.enter_context(module.register_forward_pre_hook(collector.note_dict))
            undo.enter_context(module.register_forward_hook(functools.partial(collector.note_output, name)))
        model.eval()
        yield

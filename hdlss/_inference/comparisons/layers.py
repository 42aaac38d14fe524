"""The similarity of every pair of layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from hdlss_backends import Array, backend_of, record, to_host

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import each_warning_once, import_extra, warn
from ..._matrix import opened
from ..._names.names import listed
from ..._options import SCALING, ScalingOptions
from ..._progress import progress_bar, stage
from ..._results import STATIC, Result
from ..._samples.paths import warn_of_path
from ..._types import Data, Frame
from ...warnings import DeadLayerWarning
from .similarity import NEEDS, UNRELATED_RUNS, Layer, naming
from .unbiased import LargeRows, cosine


@record
@dataclass(frozen=True, eq=False, repr=False)
class SimilarityMatrix(Result):
    """The result of `similarity_matrix`.

    Attributes:
        estimate: (..., layers, others), as `similarity` gives each entry; NaN for a layer that does not vary.
        names: Of the layers, which are the rows.
        other_names: Of the columns.
    """

    estimate: Array
    names: tuple[Any, ...] = field(metadata=STATIC)
    other_names: tuple[Any, ...] = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape[:-2])

    def table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame, labelled by the layers' names, which are always as they were given."""
        self._require_one("A table holds")
        return import_extra("pandas", "pandas").DataFrame(
            to_host(self.estimate), list(self.names), list(self.other_names)
        )


def _named(layers: Any, subject: str) -> Mapping[Any, Any]:
    if not isinstance(layers, (Mapping, Sequence)) or isinstance(layers, str) or not layers:
        raise TypeError(
            f"{subject} must be a dict or a list of layers, and not empty, as collect_activations gives."
        )
    return layers if isinstance(layers, Mapping) else dict(enumerate(layers))


def _read_layers(named: list[tuple[Any, Data]], options: ScalingOptions) -> list[Layer]:
    """Read each layer once, and put the samples of all in the order of the first that has names."""
    layers = []
    with progress_bar(options.get("progress", True)), stage("Layers") as report:
        for name, X in named:
            with naming(f"layer {name!r}"), opened(X, options, replace(NEEDS, keywords=SCALING)) as data:
                layers.append(Layer(data, f"layer {name!r}", may_be_tall=True))
            report(1 / len(named))

    reference = next((layer for layer in layers if layer.samples.shown is not None), layers[0])
    for (name, _), layer in zip(named, layers, strict=True):
        with naming(f"layer {name!r}"), backend_of(layer.like).on_device(layer.like):
            layer.align_with(reference)
    if sum(layer.is_path for layer in layers) > 1:
        warn_of_path("several layers", UNRELATED_RUNS)
    return layers


def _warn_of_dead_layers(is_dead: Array, names: list[Any]) -> None:
    if happens(is_dead):
        places = np.flatnonzero(to_host(is_dead).reshape(-1, len(names)).any(axis=0))
        warn(
            DeadLayerWarning,
            f"The layers {listed([names[place] for place in places])} give every sample the same output, so "
            "their similarities are NaN. Leave them out, or choose other tokens.",
        )


@documented()
def similarity_matrix(layers: Any, others: Any = None, **options: Unpack[ScalingOptions]) -> SimilarityMatrix:
    """`similarity` for every pair of layers, within one model or between two, reading each layer once.

    Args:
        layers: A dict or a list of data of any kind, all of the same samples. The options apply to each.
        others: The same for the columns. The default is `layers`.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.load_leukemia().X
        >>> hdlss.similarity_matrix({"even": X[:, ::2], "odd": X[:, 1::2]}).table().round(1)
              even  odd
        even   1.0  1.0
        odd    1.0  1.0

    References:
        Kornblith, Norouzi, Lee and Hinton (2019), Proceedings of Machine Learning Research 97.
    """
    rows = _named(layers, "layers")
    columns = {} if others is None else _named(others, "others")
    with each_warning_once():
        layers = _read_layers([*rows.items(), *columns.items()], options)
    backend = backend_of(layers[0].like)
    xp = backend.xp
    ours = slice(len(rows))
    theirs = slice(len(rows), None) if columns else ours
    with backend.computing(layers[0].like, ()):
        if any(layer.tall is not None for layer in layers):
            by_row = [xp.stack([a.similarity(b) for b in layers[theirs]], axis=-1) for a in layers[ours]]
            estimate = xp.stack(by_row, axis=-2)
            sizes = xp.stack(xp.broadcast_arrays(*(layer.similarity(layer) for layer in layers)), axis=-1)
        else:
            flat = [xp.reshape(layer.matrix(), (*layer.stack, -1)) for layer in layers]
            flat = xp.stack(xp.broadcast_arrays(*flat), axis=-2)
            estimate = backend.row_products(flat[..., ours, :], flat[..., theirs, :])
            spreads, excess, weights = (
                xp.stack(xp.broadcast_arrays(*parts), axis=-2)
                for parts in zip(*((layer.spread[..., None], *layer.large) for layer in layers), strict=True)
            )
            left, right = spreads[..., ours, :], spreads[..., theirs, :].mT
            of_rows = LargeRows(excess[..., ours, None, :], weights[..., ours, None, :])
            of_columns = LargeRows(excess[..., None, theirs, :], weights[..., None, theirs, :])
            estimate = cosine(estimate * left * right, (left**2, right**2), of_rows, of_columns)
            sizes = spreads[..., 0] + xp.sum(weights, axis=-1)

        # A loss must stay finite, so there a layer that has collapsed keeps the similarity 0.
        if backend.readable(estimate) and not getattr(estimate, "requires_grad", False):
            is_dead = sizes == 0
            _warn_of_dead_layers(is_dead, [*rows, *columns])
            estimate = xp.where(is_dead[..., ours, None] | is_dead[..., None, theirs], xp.nan, estimate)
        return SimilarityMatrix(
            xp.astype(estimate, layers[0].input_type), tuple(rows), tuple(columns or rows)
        )

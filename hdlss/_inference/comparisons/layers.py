"""The similarity of every pair of layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

from hdlss_backends import Array, backend_of, record, to_host

from ..._docstrings import documented
from ..._errors import each_warning_once, import_extra
from ..._matrix import centred
from ..._options import ScalingOptions
from ..._progress import progress_bar, stage
from ..._results import STATIC, Result
from ..._types import Frame
from ..assumptions import warn_of_trajectory
from .similarity import NEEDS, Layer


@record
@dataclass(frozen=True, eq=False, repr=False)
class SimilarityMatrix(Result):
    """The result of `similarity_matrix`.

    Attributes:
        estimate: (..., layers, others), as `similarity` gives each entry.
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
    read = list[Layer]()
    with each_warning_once(), progress_bar(options.get("progress", True)), stage("Layers") as report:
        for name, X in (*rows.items(), *columns.items()):
            try:
                with centred(X, options, NEEDS) as data:
                    read.append(Layer(data, f"layer {name!r}", may_be_tall=True))
                    read[-1].align_with(read[0])
            except ValueError as error:
                error.args = (f"In layer {name!r}: {error}",)
                raise
            report(1 / (len(rows) + len(columns)))
        if sum(layer.is_trajectory for layer in read) > 1:
            warn_of_trajectory("several layers")
    ours = read[: len(rows)]
    theirs = read[len(rows) :] or read
    backend = backend_of(read[0].like)
    xp = backend.xp
    with backend.computing(read[0].like, ()):
        if any(layer.tall is not None for layer in read):
            estimate = xp.stack([xp.stack([a.similarity(b) for b in theirs], axis=-1) for a in ours], axis=-2)
        else:
            flat = [xp.reshape(layer.matrix(), (*layer.stack, -1)) for layer in read]
            flat = xp.stack(xp.broadcast_arrays(*flat), axis=-2)
            estimate = backend.row_products(flat[..., : len(ours), :], flat[..., -len(theirs) :, :])
        return SimilarityMatrix(xp.astype(estimate, read[0].input_type), tuple(rows), tuple(columns or rows))

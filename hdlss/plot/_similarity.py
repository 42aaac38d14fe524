"""The similarities of layers."""

from hdlss_backends import to_host

from .._inference.comparisons.layers import SimilarityMatrix
from ._shared import Axes, as_text, axes_or_new

_MOST_NAMES = 24


def similarity(result: SimilarityMatrix, *, ax: Axes | None = None) -> Axes:
    """A heat map of the similarities between layers, from 0 to 1.

    Args:
        result: Of `similarity_matrix`.
        ax: Matplotlib axes.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.load_leukemia().X
        >>> ax = hdlss.plot.similarity(hdlss.similarity_matrix([X[:, :50], X[:, 50:100], X]))

    References:
        Kornblith, Norouzi, Lee and Hinton (2019), Proceedings of Machine Learning Research 97.
    """
    if not isinstance(result, SimilarityMatrix):
        raise TypeError(f"Pass the result of hdlss.similarity_matrix, not a {type(result).__name__}.")
    result._require_one("Plot")
    ax = axes_or_new(ax)
    image = ax.imshow(to_host(result.estimate), vmin=0, vmax=1, cmap="magma")
    for axis, names, rotation in ((ax.yaxis, result.names, 0), (ax.xaxis, result.other_names, 90)):
        shown = range(0, len(names), -(-len(names) // _MOST_NAMES))
        axis.set_ticks(shown, [as_text(names[place]) for place in shown], rotation=rotation, fontsize="small")
    ax.figure.colorbar(image, ax=ax, label="Similarity")
    return ax

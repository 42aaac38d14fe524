"""Read a saved fit."""

import os
from typing import TYPE_CHECKING

import numpy as np

from hdlss_backends import Array, backend_of, is_array

from ._decomposition.results import BiasAdjustedResult, IterativeResult, PCAResult
from ._matrix.reporting import split_mean
from ._prediction.covariance_model import CovarianceModel
from ._saving.reading import read_fit
from .genotypes._result import AncestryResult

_RESULTS = {
    result.__name__: result
    for result in (PCAResult, IterativeResult, BiasAdjustedResult, AncestryResult, CovarianceModel)
}


if TYPE_CHECKING:

    class Loaded(AncestryResult, IterativeResult, CovarianceModel):
        """Whatever was saved. A type checker accepts the fields of every kind, and catches any other."""


def load(path: str | os.PathLike[str], like: Array | None = None) -> "Loaded":
    """Read a decomposition or a covariance model that its `save` wrote on any backend.

    Args:
        path: The file.
        like: An array whose library and device the fit takes; the default is NumPy. The floating type
            is the saved one, or float32 on a device that has no float64.

    Raises:
        ValueError: The file is damaged, is not a saved fit, or comes from a newer version.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> hdlss.pca(X, 2).save("fit.npz")
        >>> print(hdlss.load("fit.npz").transform(X[:5]).shape)
        (5, 2)

    References:
        The manual, under "Saving a fit".
    """
    if like is not None and not is_array(like):
        raise TypeError(
            f"like must be an array of the library and device to use, not a {type(like).__name__}."
        )
    result, arrays, static = read_fit(path, _RESULTS)
    if like is not None:
        backend = backend_of(like)
        widest = backend.widest_float(like)
        mean = arrays["mean"]
        arrays = {
            name: backend.asarray(array, like, widest if array.dtype == np.float64 else None)
            for name, array in arrays.items()
        }
        if mean.dtype == np.float64 and widest == backend.xp.float32:
            with backend.on_device(like):
                if result is CovarianceModel:
                    scale = result(**arrays, **static)._scale
                    unit = scale.shape[-1] ** 0.5
                else:
                    scale = arrays["scale"]
                    unit = backend.xp.sqrt(
                        arrays["eigenvalues"][..., :1] / arrays["contribution_ratio"][..., :1]
                    )
                arrays["mean"], arrays["mean_remainder"] = split_mean(mean, 0 * arrays["mean"], scale, unit)
    return result(**arrays, **static)

"""Read a saved fit."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hdlss_backends import Array, backend_of

from ._decomposition.results import BiasAdjustedResult, IterativeResult, PCAResult
from ._matrix.reporting import split_mean
from ._moving import check_like
from ._prediction.covariance_model import CovarianceModel
from ._prediction.saved_classifier import SavedClassifier
from ._saving.reading import read_fit
from ._types import Data
from .genotypes._result import AncestryResult

_RESULTS = {
    result.__name__: result
    for result in (
        PCAResult,
        IterativeResult,
        BiasAdjustedResult,
        AncestryResult,
        CovarianceModel,
        SavedClassifier,
    )
}


if TYPE_CHECKING:

    class _Classifier:
        """A classifier's own members. Its real class is scikit-learn's, and would let any name pass."""

        classes_: np.ndarray
        coef_: Array
        intercept_: Array
        feature_importances_: Array
        feature_names_in_: np.ndarray
        n_features_in_: int
        leave_one_out_errors_: int
        leave_one_out_predictions_: Array
        decision_function: Callable[[Data], Array]
        predict: Callable[[Data], Array]
        predict_log_proba: Callable[[Data], Array]
        predict_proba: Callable[[Data], Array]
        score: Callable[..., float]
        get_params: Callable[..., dict[str, Any]]

    class Loaded(AncestryResult, IterativeResult, CovarianceModel, _Classifier):
        """Whatever was saved. A type checker accepts the fields of every kind, and catches any other."""


def _spread_of(fit: Any) -> tuple[np.ndarray, np.ndarray | float]:
    """Return the features' scales and the unit by which a fit on the host judges the rounding of a mean."""
    if isinstance(fit, CovarianceModel):
        return fit._scale, fit._scale.shape[-1] ** 0.5
    if isinstance(fit, SavedClassifier):  # Its logits change by about one over this distance.
        return fit.scale, 1 / max(float(np.linalg.norm(fit.components, axis=-1).max()), 1e-30)
    return fit.scale, np.sqrt(fit.eigenvalues[..., :1] / fit.contribution_ratio[..., :1])


def _placed(fit: Any, arrays: dict[str, np.ndarray], like: Array) -> dict[str, Array]:
    """Return a fit's arrays beside `like`. On a device with no float64, a large mean keeps its remainder."""
    backend = backend_of(like)
    widest = backend.widest_float(like)
    placed = {
        name: backend.asarray(array, like, widest if array.dtype == np.float64 else None)
        for name, array in arrays.items()
    }
    if fit.mean.dtype == np.float64 and widest == backend.xp.float32:
        scale, unit = (backend.asarray(part, like, widest) for part in _spread_of(fit))
        with backend.on_device(like):
            placed["mean"], placed["mean_remainder"] = split_mean(fit.mean, 0 * placed["mean"], scale, unit)
    return placed


def load(path: str | os.PathLike[str], like: Array | None = None) -> "Loaded":
    """Read a decomposition, a covariance model or a classifier that its `save` wrote on any backend.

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
    if like is not None:
        check_like(like)
    result, arrays, static = read_fit(path, _RESULTS)
    if like is not None:
        arrays = _placed(result(**arrays, **static), arrays, like)
    loaded = result(**arrays, **static)
    if not isinstance(loaded, SavedClassifier):
        return loaded
    from .estimators import DiscriminantClassifier  # Only a classifier needs scikit-learn.

    return cast("Loaded", DiscriminantClassifier._from_saved(loaded))

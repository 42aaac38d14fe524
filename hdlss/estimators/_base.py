"""The scikit-learn interface that all the estimators share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from hdlss_backends import Array

from .._sources.frames import is_frame


def _conventional(X: Any) -> Any:
    """Plain arrays and lists get scikit-learn's checks and messages; other storage passes untouched."""
    if type(X) is np.ndarray or not (hasattr(X, "shape") or is_frame(X)):
        return check_array(X, dtype="numeric", ensure_all_finite=False)
    if len(getattr(X, "shape", (0, 0))) != 2:
        raise ValueError(
            f"Estimators take X of shape (n_samples, n_features), not {tuple(X.shape)}. Reshape your data."
        )
    return X


@dataclass(eq=False, repr=False, kw_only=True)
class Estimator(BaseEstimator):
    """Calls `_function` with the estimator's parameters, and keeps what it returns as `result_`."""

    _function: ClassVar[Callable[..., Any]]

    # As fields, these reach every signature, and an old pickle finds the defaults of new ones on its class.
    standardize: bool = False
    missing: str = "raise"
    progress: bool = True

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the rows of `X`; `y` is ignored."""
        X = _conventional(X)
        result = self._result(X)
        validate_data(self, X, skip_check_array=True)
        self.result_ = result
        return self

    def _result(self, X: Any) -> Any:
        return type(self)._function(X, **self.get_params(deep=False))

    def _new_samples(self, X: Any) -> Any:
        check_is_fitted(self)
        X = _conventional(X)
        # Named columns are matched by the fit itself, in any order.
        if not (is_frame(X) and hasattr(self, "feature_names_in_")):
            validate_data(self, X, reset=False, skip_check_array=True)
        return X

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "mean"
        return tags


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Each field of `result_` is also an attribute with a trailing underscore, such as `components_`."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the rows of `X`; `y` is ignored."""
        result = super().fit(X).result_
        for name, value in vars(result).items():
            if name not in ("method", "missing", "feature_names"):
                setattr(self, f"{name}_", value)
        self.support_size_ = result.support_size
        self.n_components_ = self._n_features_out = result.n_components
        if hasattr(result, "n_iterations"):
            self.n_iter_ = result.n_iterations
        return self

    def transform(self, X: Any) -> Array:
        """The scores of new samples."""
        X = self._new_samples(X)
        return self.result_.transform(X)

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the training scores."""
        self.fit(X)
        if self.missing == "mean":
            return self.result_.transform(X)  # so that incomplete samples are scored as new ones will be
        return 1 * self.result_.scores  # a copy, which a later step may overwrite

    def inverse_transform(self, X: Any) -> Array:
        """The samples in the span of the components that have these scores."""
        check_is_fitted(self)
        return self.result_.inverse_transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

"""The scikit-learn interface that all the estimators share."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from hdlss_backends import Array, backend_of, is_instance, namespace, to_host

from .._labels.lookup import Samples
from .._labels.tables import as_index
from .._matrix import open_new_samples
from .._matrix.opening import samples_of
from .._matrix.prepared import Prepared
from .._moving import MovableEstimator
from .._names.names import Names, index_labels
from .._options import DEFAULTS
from .._sources.annotated import is_anndata
from .._sources.arrays import real_numbers
from .._sources.frames import is_frame
from .._sources.request import Request
from .._sources.rows import is_list, open_list
from .._sources.table import is_known, may_carry_names
from .._types import Assume, Data, Missing, Sheet, Solver, Standardize


def _is_bare(X: Data) -> bool:
    """Whether it is a host array with no names and no mask, or something that NumPy must make one of."""
    return type(X) is np.ndarray or not (is_known(X) or hasattr(X, "shape"))


def conventional(X: Data, new_samples: bool = False) -> Any:
    """Bare host arrays get the checks and messages that scikit-learn's conventions ask for."""
    if is_list(X):
        opened = open_list(X, Request())
        X = opened.values if opened.features is None else X
    if _is_bare(X):
        if getattr(X, "dtype", None) == np.dtype(object):
            with suppress(TypeError):
                X = real_numbers(X)
        return check_array(X, dtype="numeric", ensure_all_finite=False)
    n_axes = len(getattr(X, "shape", (0, 0)))
    if (
        n_axes != 2
        and not isinstance(X, Prepared)
        and not (n_axes == 1 and new_samples and may_carry_names(X))
    ):
        raise ValueError(
            f"Estimators take X of shape (n_samples, n_features), not {tuple(X.shape)}. Reshape your data."
        )
    return X


def conventional_new_samples(estimator: BaseEstimator, X: Data, features: Names) -> Any:
    X = conventional(X, new_samples=True)
    # Named features are matched by the fit itself, in any order.
    if features.own() is None if is_frame(X) else not (isinstance(X, Prepared) or may_carry_names(X)):
        validate_data(estimator, X, reset=False, skip_check_array=True)
    return X


def samples_in(X: Data) -> Samples:
    """Return the names and the sheet that `X` carries, in whatever container."""
    if is_anndata(X):  # It may have its values in any layer.
        return Samples(Names.of(index_labels(X.obs_names)), X.shape[0], getattr(X, "obs", None))
    if isinstance(X, Prepared) or may_carry_names(X):
        return samples_of(*open_new_samples(X, {}))
    return Samples(Names(), np.shape(X)[0])


@dataclass(eq=False, repr=False, kw_only=True)
class Estimator(MovableEstimator, BaseEstimator):
    """Calls `_function` with the estimator's parameters, and keeps what it returns as `result_`."""

    _function: ClassVar[Callable[..., Any]]

    # As fields, these reach every signature, and an old pickle finds the defaults of new ones on its class.
    weights: Any = None
    standardize: Standardize = False
    missing: Missing = "raise"
    missing_value: float | None = None
    solver: Solver = "auto"
    calibrate: bool = False
    assume: Assume = None
    progress: bool = True

    def fit(self, X: Data, y: Any = None, *, covariates: Sheet = None, weights: Any = None) -> Self:
        """Fit to the rows of `X`; `y` is ignored. `weights` here replace the estimator's own."""
        X = conventional(X)
        result = self._result(
            X,
            self.get_params(deep=False)
            | {"covariates": covariates}
            | ({} if weights is None else {"weights": weights}),
        )
        validate_data(self, X, skip_check_array=True)
        names = getattr(result, "pca", result).feature_names
        if isinstance(names, tuple) and not is_frame(X):
            self.feature_names_in_ = np.array(names, object)
        self.result_ = result
        return self

    def _result(self, X: Data, arguments: dict[str, Any]) -> Any:
        if isinstance(X, Prepared):  # an estimator cannot leave a parameter out
            arguments = {
                name: value
                for name, value in arguments.items()
                if value is not DEFAULTS.get(name, ...)
                and not (isinstance(value, str) and value == DEFAULTS.get(name))
            }
        return type(self)._function(X, **arguments)

    def _new_samples(self, X: Data) -> Any:
        check_is_fitted(self)
        return conventional_new_samples(self, X, getattr(self.result_, "pca", self.result_)._features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Each field of `result_` is also an attribute with a trailing underscore, such as `components_`."""

    _rescores_gaps = True

    center: bool = True
    whiten: bool = False

    def fit(self, X: Data, y: Any = None, *, covariates: Sheet = None, weights: Any = None) -> Self:
        """Fit to the rows of `X`; `y` is ignored. `weights` here replace the estimator's own."""
        result = super().fit(X, covariates=covariates, weights=weights).result_
        for field in fields(result):
            self.__dict__.pop(f"{field.name}_", None)
            if getattr(result, field.name) is not None and not field.metadata.get("static"):
                setattr(self, f"{field.name}_", getattr(result, field.name))
        self.support_size_ = result.support_size
        self.n_components_ = self._n_features_out = result.n_components
        if hasattr(result, "n_iterations"):
            self.n_iter_ = result.n_iterations
        return self

    def transform(self, X: Data, *, covariates: Sheet = None) -> Array:
        """The scores of new samples."""
        X = self._new_samples(X)
        return self._named(self.result_.transform(X, covariates=covariates, assume=self.assume), X)

    def _named(self, scores: Array, X: Data) -> Any:
        """For pandas output.

        scikit-learn would take a Series' features for its rows, and lose other names.
        """
        wanted = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        if wanted != "pandas" or is_instance(X, "pandas", "DataFrame"):
            return scores
        import pandas as pd

        names = samples_in(X).names.shown
        index = None if names is None else as_index(names, getattr(names, "kind", None))
        return pd.DataFrame(to_host(scores), index)

    def fit_transform(
        self, X: Data, y: Any = None, *, covariates: Sheet = None, weights: Any = None
    ) -> Array:
        """Fit, and return the training scores, which need no correction."""
        self.fit(X, covariates=covariates, weights=weights)
        rescored = None
        if self.result_.missing == "mean" and self._rescores_gaps:
            # So that incomplete samples are scored as new ones will be.
            rescored = self.result_.transform(
                conventional(X), covariates=covariates, adjust=False, assume=self.assume
            )
        scores = self.result_.scores
        given = self.result_.weights
        with backend_of(scores).on_device(scores):
            if rescored is None:
                rescored = 1 * scores  # a copy, which a later step may overwrite
            elif given is not None:
                rescored = namespace(scores).where(given[:, None] > 0, rescored, scores)
        return self._named(rescored, X)

    def inverse_transform(self, X: Data) -> Array:
        """The samples in the span of the components that have these scores."""
        check_is_fitted(self)
        return self.result_.inverse_transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

"""The classifier."""

from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from hdlss_backends import NUMPY, Array, backend_of, is_array, to_host

from .._errors import check_choice
from .._inference.distances import criterion, fit_classes, squared_distances
from .._labels.columns import aligned, encode, labels_of
from .._matrix import Needs, centred
from .._options import READING
from .._sources.names import Names
from ._base import conventional, conventional_new_samples


class DistanceClassifier(ClassifierMixin, BaseEstimator):
    """The nearest class mean, less the bias that small and spread-out classes have in wide data.

    It is the classifier of Aoshima and Yata (2014), and runs in the library and on the device of `X`.

    Args:
        rule: `"distance"`, or `"geometric"`, which also uses differences in the classes' spread.
        missing: `"raise"`, or `"mean"` to put each feature's overall mean in its gaps.
        missing_value: A code that stands for a gap.
        progress: Whether long work shows a bar.

    Attributes:
        classes_: The labels, sorted.
        means_: The class means (k, d).
        leave_one_out_predictions_: The label that each training sample gets from the others alone.
        leave_one_out_errors_: How many of those are wrong.
    """

    def __init__(
        self,
        rule: str = "distance",
        *,
        missing: str = "raise",
        missing_value: float | None = None,
        progress: bool = True,
    ) -> None:
        self.rule = rule
        self.missing = missing
        self.missing_value = missing_value
        self.progress = progress

    def _options(self) -> dict[str, Any]:
        check_choice("missing", self.missing, ("raise", "mean"))
        return {"missing": self.missing, "missing_value": self.missing_value, "progress": self.progress}

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of `X` and their labels, which are matched by name."""
        check_choice("rule", self.rule, ("distance", "geometric"))
        X = conventional(X)
        if y is None:
            raise ValueError("DistanceClassifier requires y to be passed, but the target y is None.")
        if is_array(y) or not hasattr(y, "__len__") or isinstance(y, list):
            y = column_or_1d(to_host(y), warn=True)
        with centred(X, self._options(), Needs(READING)) as data:
            codes, labels = encode(y, data.samples, data.n_samples, "y")
            check_classification_targets(classes := np.array(labels))
            if len(labels) < 2:
                raise ValueError(f"y has only one class, {labels[0]!r}; a classifier needs at least two.")
            fitted, left_out = fit_classes(data, X, self._options(), codes, self.rule)
        validate_data(self, X, skip_check_array=True)
        self.classes_, self._fitted = (
            classes.astype(y.dtype) if isinstance(y, np.ndarray) else classes,
            fitted,
        )
        with self._device():
            self.means_ = fitted.fit.mean + fitted.fit.components
            self.leave_one_out_predictions_ = self._labels(left_out)
        self.leave_one_out_errors_ = int(np.sum(to_host(left_out) != codes))
        return self

    def _device(self) -> AbstractContextManager[Any]:
        check_is_fitted(self)
        return backend_of(self._fitted.sizes).on_device(self._fitted.sizes)

    def _labels(self, codes: Array) -> Array:
        """On the data's device if they are numbers."""
        backend = backend_of(codes)
        if backend is NUMPY or self.classes_.dtype.kind not in "biu":
            return self.classes_[to_host(codes)]
        return backend.xp.take(backend.asarray(self.classes_, codes), codes, axis=0)

    def _criterion(self, X: Any) -> Array:
        fit, sizes, traces = self._fitted
        distances = squared_distances(conventional_new_samples(self, X, fit.features), fit, self._options())
        return criterion(distances, sizes, traces, self.rule)

    def decision_function(self, X: Any) -> Array:
        """The larger, the likelier each class (n, k); for two classes (n,), positive for the second."""
        with self._device():
            values = self._criterion(X)
            return values[:, 0] - values[:, 1] if values.shape[1] == 2 else -values

    def predict(self, X: Any) -> Array:
        """The class of each new sample."""
        with self._device():
            values = self._criterion(X)
            return self._labels(backend_of(values).xp.argmin(values, axis=-1))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of right predictions."""
        found, samples = to_host(self.predict(X)), Names.of(labels_of(X))
        right = found == np.array(aligned(y, samples, len(found), "y"))
        return float(np.average(right, weights=None if sample_weight is None else to_host(sample_weight)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

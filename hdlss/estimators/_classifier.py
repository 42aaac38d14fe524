"""The classifier."""

from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from hdlss_backends import Array, backend_of, to_host

from .._errors import check_choice
from .._matrix import Needs, opened, read
from .._options import READING
from .._prediction.distances import criterion, fit_classes, squared_distances
from .._types import Assume, Data, DistanceRule, Filling
from ._base import conventional, conventional_new_samples
from ._classes import Classifier


class DistanceClassifier(Classifier):
    """The nearest class mean, less the bias that small and spread-out classes have in wide data.

    It is the classifier of Aoshima and Yata (2014), and runs in the library and on the device of `X`.

    Args:
        rule: `"distance"`, or `"geometric"`, which also uses differences in the classes' spread.
        missing: `"raise"`, or `"mean"` to put each feature's overall mean in its gaps.
        missing_value: A code that stands for a gap.
        assume: What you know of the data, to pass a refusal that rests on a guess.
        progress: Whether long work shows a bar.

    Attributes:
        classes_: The labels, sorted.
        means_: The class means (k, d).
        leave_one_out_predictions_: The label that each training sample gets from the others alone.
        leave_one_out_errors_: How many of those are wrong.
    """

    def __init__(
        self,
        rule: DistanceRule = "distance",
        *,
        missing: Filling = "raise",
        missing_value: float | None = None,
        assume: Assume = None,
        progress: bool = True,
    ) -> None:
        self.rule = rule
        self.missing = missing
        self.missing_value = missing_value
        self.assume = assume
        self.progress = progress

    def fit(self, X: Data, y: Any) -> Self:
        """Fit to the rows of `X` and their labels, which are matched by name."""
        check_choice("rule", self.rule, DistanceRule)
        X = conventional(X)
        with opened(X, self._options(), Needs(READING, gaps="filled")) as data:
            codes, classes = self._read_classes(data, y)
            fitted, left_out = fit_classes(read(data, gram=False), X, self._options(), codes, self.rule)
        validate_data(self, X, skip_check_array=True)
        self.classes_ = classes
        self._fitted = fitted
        with self._device():
            self.means_ = fitted.fit.mean + fitted.fit.components
            self.leave_one_out_predictions_ = self._labels(left_out)
        self.leave_one_out_errors_ = int(np.sum(to_host(left_out) != codes))
        return self

    def _device(self) -> AbstractContextManager[Any]:
        check_is_fitted(self)
        return backend_of(self._fitted.sizes).on_device(self._fitted.sizes)

    def _criterion(self, X: Data) -> Array:
        fit, sizes, traces = self._fitted
        distances = squared_distances(conventional_new_samples(self, X, fit.features), fit, self._options())
        return criterion(distances, sizes, traces, self.rule)

    def decision_function(self, X: Data) -> Array:
        """The larger, the likelier each class (n, k); for two classes (n,), positive for the second."""
        with self._device():
            values = self._criterion(X)
            return values[:, 0] - values[:, 1] if values.shape[1] == 2 else -values

    def predict(self, X: Data) -> Array:
        """The class of each new sample."""
        with self._device():
            values = self._criterion(X)
            return self._labels(backend_of(values).xp.argmin(values, axis=-1))

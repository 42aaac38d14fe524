"""What the classifiers share: reading labels, and giving them back."""

import traceback
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from hdlss_backends import NUMPY, Array, backend_of, is_array, to_host

from .._errors import check_choice
from .._labels.columns import label_key, labels_of
from .._labels.lookup import encode, one_column
from .._matrix import DataMatrix
from .._moving import MovableEstimator
from .._types import Assume, Data, Filling
from ._base import conventional, samples_in


def _is_permuted() -> bool:
    """scikit-learn permutes a Series with its index.

    Only the caller tells that from a sheet in another order.
    """
    return any(frame.f_code.co_name == "_permutation_test_score" for frame, _ in traceback.walk_stack(None))


def _flat(y: Any) -> Any:
    """A frame keeps its names."""
    if labels_of(y) is not None and _is_permuted():
        y = np.asarray(y)
    unnamed = (is_array(y) and labels_of(y) is None) or not hasattr(y, "__len__") or isinstance(y, list)
    return column_or_1d(to_host(y), warn=True) if unnamed else y


class Classifier(MovableEstimator, ClassifierMixin, BaseEstimator):
    classes_: np.ndarray
    missing: Filling
    missing_value: float | None
    assume: Assume = None  # A classifier that was pickled without it finds this.
    progress: bool

    def _options(self) -> dict[str, Any]:
        check_choice("missing", self.missing, Filling)
        return {name: getattr(self, name) for name in ("missing", "missing_value", "assume", "progress")}

    def _read_classes(self, data: DataMatrix, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's class, and the sorted labels."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = _flat(y)
        roll = data.cohort.roll
        codes, labels = encode(one_column(y, roll, "y"), roll, "y")
        check_classification_targets(classes := np.array(labels))
        if len(labels) < 2:
            raise ValueError(f"y has only one class, {labels[0]!r}; a classifier needs at least two.")
        return codes, classes.astype(y.dtype) if isinstance(y, np.ndarray) else classes

    def _labels(self, codes: Array) -> Array:
        """On the data's device if they are numbers."""
        backend = backend_of(codes)
        if backend is NUMPY or self.classes_.dtype.kind not in "biu":
            return self.classes_[to_host(codes)]
        return backend.xp.take(backend.asarray(self.classes_, codes), codes, axis=0)

    def score(self, X: Data, y: Any, sample_weight: Any = None) -> float:
        """The share of right predictions. `y` and the weights are matched to the samples by name."""
        found = to_host(self.predict(X)).tolist()
        samples = samples_in(conventional(X, True))._replace(size=len(found))
        truth = one_column(_flat(y), samples, "y")
        right = [label_key(a) == label_key(b) for a, b in zip(found, truth, strict=True)]
        if sample_weight is not None:
            sample_weight = one_column(sample_weight, samples, "sample_weight", entries="entries")
        return float(np.average(right, weights=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

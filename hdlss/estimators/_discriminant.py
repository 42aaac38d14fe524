"""The classifier for features that are uneven and correlated."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from hdlss_backends import Array, backend_of

from .._matrix import Needs, centred, project_new_samples
from .._names.names import listed
from .._options import SCALING
from .._prediction.discriminant import fit_discriminant, probabilities
from .._types import Data, Filling
from ._base import conventional, conventional_new_samples
from ._classes import Classifier


@dataclass(eq=False, repr=False)
class DiscriminantClassifier(Classifier):
    """The nearest class mean, looking away from what varies within the classes, with nothing to tune.

    It gives every class the same prior, and runs in the library and on the device of `X`. It takes no
    covariates or weights.

    Args:
        screen: Whether to average it with rules on the features that differ most, which gains much where few
            features tell the classes apart.
        missing: `"raise"`, or `"mean"` to put each feature's overall mean in its gaps.
        missing_value: A code that stands for a gap.
        progress: Whether long work shows a bar.

    Attributes:
        classes_: The labels, sorted.
        feature_importances_: Each feature's share (d,) of the variance that it adds to the logits alone.
        leave_one_out_predictions_: The label that each training sample gets from the others. Screened rules
            are judged on ten folds, each with its own ranking.
        leave_one_out_errors_: How many of those are wrong.
    """

    screen: bool = True
    _: KW_ONLY
    missing: Filling = "raise"
    missing_value: float | None = None
    progress: bool = True

    def fit(self, X: Data, y: Any) -> Self:
        """Fit to the rows of `X` and their labels, which are matched by name."""
        if self.screen not in (True, False):
            raise TypeError(f"screen must be True or False, not {self.screen!r}.")
        X = conventional(X)
        with centred(X, self._options(), Needs(SCALING, variances=True)) as data:
            codes, classes = self._read_classes(data, y)
            alone = classes[np.bincount(codes) == 1].tolist()
            if alone:
                raise ValueError(
                    f"y has only 1 sample of {listed(alone)}, so its noise cannot be told from its mean. Add "
                    "samples of that class, or remove it."
                )
            found, held_out, importances = fit_discriminant(data, codes, self.screen)
            validate_data(self, X, skip_check_array=True)
            self.classes_ = classes
            self._fitted = found
            self.feature_importances_ = importances
            self.leave_one_out_predictions_ = self._labels(
                data.backend.asarray(held_out.argmax(axis=1), importances)
            )
        self.leave_one_out_errors_ = int(np.sum(held_out.argmax(axis=1) != codes))
        return self

    def predict_proba(self, X: Data) -> Array:
        """The probabilities (n, k) of the classes. They are cautious."""
        check_is_fitted(self)
        fit = self._fitted.fit
        fills = self.missing != "raise"
        with backend_of(fit.mean).on_device(fit.mean):
            scores = project_new_samples(
                conventional_new_samples(self, X, fit.features), fit, self._options(), fills
            )
            return probabilities(scores[:, : fit.components.shape[0]], self._fitted)

    def predict(self, X: Data) -> Array:
        """The likeliest class of each new sample."""
        found = self.predict_proba(X)
        with backend_of(found).on_device(found):
            return self._labels(backend_of(found).xp.argmax(found, axis=-1))

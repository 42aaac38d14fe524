"""The classifier for features that are uneven and correlated."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from hdlss_backends import Array, backend_of, namespace, to_host

from .._errors import check_switch
from .._matrix import Needs, opened, read
from .._names.names import listed
from .._options import SCALING, checked_code, read_assumptions
from .._prediction.discriminant import fit_discriminant, mixed_log_probabilities, model_logits
from .._prediction.saved_classifier import SavedClassifier, provenance_fields
from .._results import on_its_device
from .._saving.writing import write_fit
from .._types import Assume, Data, Filling, Rescaling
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
        standardize: Whether to divide each feature by sqrt(v + the median v), where v is its variance.
            `"auto"` does so where features in large units drown the rest, as in a language model.
        missing: `"raise"`, or `"mean"` to put each feature's overall mean in its gaps.
        missing_value: A code that stands for a gap.
        assume: What you know of the data, to pass a refusal that rests on a guess.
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
    standardize: Rescaling = "auto"
    missing: Filling = "raise"
    missing_value: float | None = None
    assume: Assume = None
    progress: bool = True

    def fit(self, X: Data, y: Any) -> Self:
        """Fit to the rows of `X` and their labels, which are matched by name."""
        check_switch("screen", self.screen)
        if self.standardize not in (True, False, "auto"):
            raise TypeError(f"standardize must be True, False or 'auto', not {self.standardize!r}.")
        standardize = self.standardize if self.standardize == "auto" else bool(self.standardize)
        X = conventional(X)
        with opened(X, self._options(), Needs(SCALING, variances=True, gaps="filled")) as data:
            if not data.cohort.readable:
                raise ValueError(
                    "The classifier chooses its rules by the data's values, so it cannot be traced."
                )
            codes, classes = self._read_classes(data, y)
            alone = classes[np.bincount(codes) == 1].tolist()
            if alone:
                raise ValueError(
                    f"y has only 1 sample of {listed(alone)}, so its noise cannot be told from its mean. Add "
                    "samples of that class, or remove it."
                )
            found, held_out, importances = fit_discriminant(
                read(data, gram=standardize is not True and not data.is_tall), codes, self.screen, standardize
            )
            validate_data(self, X, skip_check_array=True)
            self.classes_ = classes
            self._fitted = found
            self.feature_importances_ = importances
            self.leave_one_out_predictions_ = self._labels(
                data.backend.asarray(held_out.argmax(axis=1), importances)
            )
        self.leave_one_out_errors_ = int(np.sum(held_out.argmax(axis=1) != codes))
        return self

    @property
    def _like(self) -> Array:
        check_is_fitted(self)
        return self._fitted.fit.mean

    def _logits(self, X: Data) -> Array:
        X = conventional_new_samples(self, X, self._fitted.fit.features)
        return model_logits(X, self._fitted, self._options())

    @on_its_device
    def predict_log_proba(self, X: Data) -> Array:
        """The log probabilities (n, k) of the classes. They stay finite where a probability underflows."""
        return mixed_log_probabilities(self._logits(X), self._fitted.shares)

    @on_its_device
    def predict_proba(self, X: Data) -> Array:
        """The probabilities (n, k) of the classes. They are cautious."""
        logs = self.predict_log_proba(X)
        return namespace(logs).exp(logs)

    @on_its_device
    def decision_function(self, X: Data) -> Array:
        """The log probabilities (n, k) less their mean; for two classes, the log odds (n,) of the second.

        With `screen=False`, that is `X @ coef_.T + intercept_`.
        """
        logs = self.predict_log_proba(X)
        if len(self.classes_) == 2:
            return logs[:, 1] - logs[:, 0]
        return logs - namespace(logs).mean(logs, axis=-1, keepdims=True)

    @on_its_device
    def predict(self, X: Data) -> Array:
        """The likeliest class of each new sample."""
        logs = self.predict_log_proba(X)
        return self._labels(namespace(logs).argmax(logs, axis=-1))

    def _of_linear_rule(self, rows: Array) -> Array:
        """Return rows of the classes in scikit-learn's form, which has their difference if they are two."""
        if self._fitted.shares.shape[0] > 1:
            raise AttributeError(
                "A screened classifier averages the probabilities of several linear rules, so it has no "
                "coef_ or intercept_. Pass screen=False, or see feature_importances_."
            )
        return rows[1:, ...] - rows[:1, ...] if len(self.classes_) == 2 else rows

    @property
    @on_its_device
    def coef_(self) -> Array:
        """With `screen=False`, the slopes (k, d) of `decision_function`, or (1, d) for two classes."""
        fit = self._fitted.fit
        return self._of_linear_rule(fit.components / fit.scale)

    @property
    @on_its_device
    def intercept_(self) -> Array:
        """With `screen=False`, the constants (k,) of `decision_function`, or (1,) for two classes."""
        fit = self._fitted.fit
        at_mean = self._of_linear_rule(-self._fitted.offsets[0, :])
        return at_mean - namespace(at_mean).sum(self.coef_ * fit.mean, axis=-1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the classifier to one `.npz` file at exactly this path, atomically. `hdlss.load` reads it."""
        check_is_fitted(self)
        fit, offsets, shares = self._fitted
        about = {
            "classes": self.classes_.astype(str if self.classes_.dtype.kind in "SMm" else object).tolist(),
            "type": self.classes_.dtype.str,
            "errors": self.leave_one_out_errors_,
            "parameters": {name: getattr(self, name) for name in ("screen", "standardize", "progress")},
        }
        if self.assume is not None:
            about["assumed"] = list(read_assumptions(self.assume))
        code_of = {label: code for code, label in enumerate(self.classes_.tolist())}
        saved = SavedClassifier(
            components=fit.components,
            mean=fit.mean,
            scale=fit.scale,
            mean_remainder=fit.mean_remainder,
            offsets=to_host(offsets).ravel(),
            shares=to_host(shares).repeat(len(self.classes_)),
            importances=self.feature_importances_,
            left_out=np.array(
                [code_of[label] for label in to_host(self.leave_one_out_predictions_).tolist()]
            ),
            missing=self.missing,
            missing_value=checked_code(self.missing_value),
            feature_names=fit.features.shown,
            feature_keys=fit.features.keys,
            classifier=about,
            **provenance_fields(fit.provenance),
        )
        write_fit(saved, path)

    @classmethod
    def _from_saved(cls, saved: SavedClassifier) -> Self:
        about = saved.classifier
        backend = backend_of(saved.mean)
        settings: dict[str, Any] = {"missing": saved.missing, "missing_value": saved.missing_value}
        model = cls(**about["parameters"], **settings, assume=about.get("assumed"))
        model.classes_ = np.array(about["classes"], about["type"])
        model.n_features_in_ = saved.mean.shape[0]
        if isinstance(saved.feature_names, tuple) and isinstance(saved.feature_names[0], str):
            model.feature_names_in_ = np.array(saved.feature_names, object)
        model.feature_importances_ = saved.importances
        model.leave_one_out_errors_ = about["errors"]
        with backend.on_device(saved.mean):
            model._fitted = saved.discriminant(backend.xp)
            model.leave_one_out_predictions_ = model._labels(saved.left_out)
        return model

"""What a decomposition returns."""

import os
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from hdlss_backends import Array, backend_of, is_array, namespace, record, to_host

from .._conditions import check_memory, happens
from .._errors import check_integer
from .._labels import tables
from .._labels.designs import Design
from .._linalg.spectrum import pseudo_inverse
from .._linalg.vectors import inner_products, sqrt_or_zero, squared_norms
from .._matrix import Fitted, check_same_place, project_new_samples
from .._matrix.fitted import as_rows, is_mapped_sample
from .._names.choices import read_choice
from .._names.names import Labels, Names
from .._results import STATIC, on_its_device
from .._saving.exports import Exports
from .._saving.writing import write_fit
from .._sources.frames import is_frame
from .._types import Assume, Choice, Data, Frame, Missing, NameList, Sheet


@record
@dataclass(frozen=True, eq=False, repr=False)
class PCAResult(Exports):
    """A fitted decomposition of n samples and d features into m components.

    Arrays have the library, device and floating type of the input, and its leading axes. What the fit
    remembers of its source is in the fields of `Provenance`.

    Attributes:
        components: Directions (..., m, d). The entry of largest magnitude in each row is positive.
        eigenvalues: The method's own estimates (..., m), in the units of the (standardised) data.
        scores: The centred training data times the components, (..., n, m). A sample of weight 0 has the
            score that `transform` gives it.
        contribution_ratio: Eigenvalues over the total variance; it estimates the population's share.
        explained_variance_ratio: The share of the sample variance that each component adds to the
            earlier ones (Zou, Hastie and Tibshirani 2006).
        mean: Feature means (..., d), weighted, and at the average covariates.
        scale: Feature standard deviations (..., d); one where not standardised or constant.
        method: The name of the function that made the fit.
        missing: How `transform` treats NaN unless told otherwise.
        feature_names: A tuple of d names, or None.
        sample_names: A tuple of n names, or None.
        weights: The samples' precisions (..., n), as given or as estimated; None if there are none.
        calibration: With `calibrate=True`, the factors (..., m) that `transform` divides by.
        design: If there are covariates, `design.readings` says how each column was read.
        coefficients: The covariates' effects (..., r, d), on the basis that `design` makes of them.
        missing_value: The code that `transform` reads as a gap unless told otherwise.
        mean_remainder: What float32 rounds off a mean that is very large beside the spread; else None.
        feature_keys: The data's own labels of the features, if those are not `feature_names`.
        sample_keys: The same for the samples.
        center: Whether the means were subtracted. If not, `mean` holds zeros.
        whitening: With `whiten=True`, the standard deviations (..., m) that all scores are divided by.
    """

    components: Array
    eigenvalues: Array
    scores: Array
    contribution_ratio: Array
    explained_variance_ratio: Array
    mean: Array
    scale: Array
    method: str = field(metadata=STATIC)
    missing: Missing = field(metadata=STATIC)
    feature_names: Labels | None = field(metadata=STATIC)
    # An object that was pickled without these fields finds their defaults on its class.
    _: KW_ONLY
    sample_names: Labels | None = field(default=None, metadata=STATIC)
    weights: Array | None = None
    calibration: Array | None = None
    design: Design | None = field(default=None, metadata=STATIC)
    coefficients: Array | None = None
    missing_value: float | None = field(default=None, metadata=STATIC)
    mean_remainder: Array | None = field(default=None, repr=False)
    feature_keys: Labels | None = field(default=None, repr=False, metadata=STATIC)
    sample_keys: Labels | None = field(default=None, repr=False, metadata=STATIC)
    center: bool = field(default=True, repr=False, metadata=STATIC)
    whitening: Array | None = None

    @property
    def _samples(self) -> Names:
        return Names(self.sample_names, self.sample_keys)

    @property
    def _features(self) -> Names:
        return Names(self.feature_names, self.feature_keys)

    @property
    def _correction(self) -> Array | None:
        """What `transform` divides by."""
        return self.calibration

    @property
    def _like(self) -> Array:
        return self.components

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.components.shape[:-2])

    @property
    def n_components(self) -> int:
        """The number of components, m."""
        return int(self.components.shape[-2])

    @property
    @on_its_device
    def support_size(self) -> Array:
        """The number of non-zero entries in each component, (..., m)."""
        return namespace(self.components).count_nonzero(self.components, axis=-1)

    @property
    @on_its_device
    def loadings(self) -> Array:
        """Each component times the root of its eigenvalue, (..., m, d).

        `components` has the plain entries.
        """
        return sqrt_or_zero(self.eigenvalues)[..., None] * self.components

    @on_its_device
    def transform(
        self,
        X: Data,
        *,
        covariates: Sheet = None,
        adjust: bool = True,
        feature_names: NameList | None = None,
        missing: Missing | None = None,
        missing_value: float | None = None,
        sheet: Sheet = None,
        layer: str | None = None,
        like: Array | None = None,
        assume: Assume = None,
        progress: bool = True,
    ) -> Array:
        """Scores (..., n, m) of new samples. The training samples already have `scores`.

        Args:
            X: Samples in rows, in the fit's library, or one sample as a Series. Features are matched by
                name; extra ones are ignored, and absent ones count as missing.
            covariates: Those of the new samples, if the fit removed any. By default they are taken from the
                sheet, under the names that they had in the fit.
            adjust: Whether to undo the shrinkage of new samples, if the fit has estimated it. The training
                samples were not shrunken, so they need `adjust=False`.
            feature_names: The names of the columns of a bare array.
            missing: Unless `"raise"`, a sample with gaps is fitted on the features that it has, and keeps
                its scale. The default is the fit's own setting.
            missing_value: A code that stands for a gap. The default is the fit's own.
            sheet: A table of the new samples. The default is an AnnData's `obs`.
            layer: Which of an AnnData's layers holds the values. The default is the fit's own.
            like: Pass `fit.components` to send host data to the fit's device, a block at a time.
            assume: What you know of the data, to pass a refusal that rests on a guess.
            progress: Whether long work shows a bar.
        """
        rows, covariates = as_rows(X, covariates)
        options = {
            "covariates": covariates,
            "feature_names": feature_names,
            "missing": self.missing if missing is None else missing,
            "missing_value": self.missing_value if missing_value is None else missing_value,
            "sheet": sheet,
            "layer": layer,
            "like": like,
            "assume": assume,
            "progress": progress,
        }
        fitted = Fitted(
            self.components,
            self.mean,
            self.scale,
            self._features,
            self.mean_remainder,
            self.design,
            self.coefficients,
            provenance=self,
        )
        plain = project_new_samples(rows, fitted, options)
        scores = self._on_training_scale(plain, adjust)
        if adjust and self._correction is not None and self._knows_its_samples:
            scores = self._sparing_the_fitted(X, self._on_training_scale(plain, False), scores)
        return scores[..., 0, :] if is_mapped_sample(X) else scores

    def _sparing_the_fitted(self, X: Data, plain: Array, adjusted: Array) -> Array:
        """A person of the fit has not shrunken. Their ID may be another's, so their scores must agree too."""
        places = self._places_among_fitted(X, self._fitted_rows)
        if (places < 0).all():
            return adjusted
        backend = backend_of(plain)
        xp = backend.xp
        own = xp.astype(backend.take_columns(self.scores.mT, np.maximum(places, 0)).mT, plain.dtype)
        is_nearer = squared_norms(plain - own) < squared_norms(adjusted - own)
        return xp.where(is_nearer & backend.asarray(places[:, None] >= 0, plain), plain, adjusted)

    def _on_training_scale(self, scores: Array, adjust: bool) -> Array:
        """Whiten plain projections, and with `adjust` undo their shrinkage, as far as the fit does either."""
        for divisor in (self.whitening, self._correction if adjust else None):
            if divisor is not None:
                scores = scores / namespace(scores).astype(divisor[..., None, :], scores.dtype)
        return scores

    @on_its_device
    def inverse_transform(self, scores: Array) -> Array:
        """The samples (..., n, d) in the span of the components that have these scores.

        Components need not be orthonormal, so this is more than their product with the scores. Covariates
        are not added back. A frame's columns are matched by their names, such as `component_0`.
        """
        backend = backend_of(self.components)
        xp = backend.xp
        if not is_array(scores):
            scores = tables.scores_by_name(scores, self.n_components) if is_frame(scores) else scores
            scores = backend.asarray(np.array(scores, float), self.components, self.components.dtype)
        check_same_place("scores", scores, self.components)
        if scores.ndim < 2 or scores.shape[-1] != self.n_components:
            raise ValueError(
                f"scores must have shape (..., n, {self.n_components}), not {tuple(scores.shape)}."
            )
        if backend.float_type(scores) is None or happens(~xp.isfinite(scores)):
            raise ValueError("scores must be finite real numbers.")
        with backend.computing(self.components, ()):
            projections = xp.astype(scores, self.components.dtype)
            if self.whitening is not None:
                projections = projections * self.whitening[..., None, :]
            coefficients = projections @ pseudo_inverse(inner_products(self.components, self.components))
            samples = coefficients @ self.components * self.scale[..., None, :] + self.mean[..., None, :]
        return xp.astype(samples, backend.float_type(scores), copy=False)

    @on_its_device
    def top_features(self, component: int = 0, count: int = 10) -> list[Any]:
        """Up to `count` features with non-zero entries in a component, the largest magnitude first.

        They are names if the fit has names, and else column indices. A stack gives nested lists.
        """
        count = check_integer("count", count, 1)
        if check_integer("component", component, -self.n_components) >= self.n_components:
            raise ValueError(
                f"component must be below {self.n_components}, counting from 0, not {component}."
            )
        xp = namespace(self.components)
        magnitudes = xp.abs(self.components[..., component, :])
        order = xp.argsort(-magnitudes, axis=-1, stable=True)[..., : min(count, magnitudes.shape[-1])]

        def listed(indices: np.ndarray, used: np.ndarray) -> list[Any]:
            if indices.ndim > 1:
                return [listed(*pair) for pair in zip(indices, used, strict=True)]
            return [self.feature_names[i] if self.feature_names else i for i in indices[used].tolist()]

        return listed(to_host(order), to_host(xp.take_along_axis(magnitudes, order, axis=-1) > 0))

    @on_its_device
    def signal_covariance(self, features: Choice) -> Array:
        """The low-rank part (..., k, k) of the covariance on some features (Yata and Aoshima, A.2).

        `features` holds names, column indices, or a boolean mask. Units are those of `eigenvalues`.
        """
        indices = read_choice(features, self._features, self.components.shape[-1], "features")
        if not len(indices):
            raise ValueError("features must be a non-empty list of names or indices, or a boolean mask.")
        backend = backend_of(self.components)
        check_memory(
            self.components, (*self._stack, len(indices), len(indices)), 1, "Ask for fewer features."
        )
        with backend.computing(self.components, ()):
            chosen = backend.take_columns(self.components, indices)
            return chosen.mT @ (self.eigenvalues[..., None] * chosen)

    def sample_table(self, *, as_given: bool = False) -> Frame:
        """The scores, and any weights, as a pandas frame, indexed by the samples' names.

        With `as_given`, names that were numbers or dates are so again, and not their text.
        """
        self._require_one("A table holds")
        weights = {} if self.weights is None else {"weight": self.weights}
        return tables.table(
            tables.component_columns(to_host(self.scores).T) | weights,
            self.sample_names,
            "sample",
            None,
            as_given,
        )

    def feature_table(self, *, as_given: bool = False) -> Frame:
        """The `loadings` of the features that the fit uses, as a pandas frame indexed by their names.

        Each is the feature's entry in `components`, times the root of that component's eigenvalue.
        """
        self._require_one("A table holds")
        used = np.flatnonzero(to_host(self.components).any(axis=0))
        return tables.table(
            tables.component_columns(to_host(self.loadings)), self.feature_names, "feature", used, as_given
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one `.npz` file at exactly this path, atomically. `hdlss.load` reads it."""
        write_fit(self, path)


@record
@dataclass(frozen=True, eq=False, repr=False)
class IterativeResult(PCAResult):
    """A decomposition found by iteration.

    Attributes:
        n_iterations: The steps taken, for each problem.
        converged: Whether the stopping rule was met, for each problem.
    """

    n_iterations: Array
    converged: Array


@record
@dataclass(frozen=True, eq=False, repr=False)
class BiasAdjustedResult(PCAResult):
    """A PCA whose `transform` puts new samples on the scale of the training scores.

    Attributes:
        shrinkage: The factors (..., m) that `transform` divides by, in (0, 1].
        raw_shrinkage: The method's factors as its formula gives them, before close components are pooled,
            values above one are capped, and undetected components are left alone. The jackknife gives 1 for
            an undetected component after the tenth.
        direction_cosine: The estimated cosine between each sample direction and the population's. For a
            mixed component, it is the cosine with the span of the directions that it mixes.
        score_correlation: The same for the correlation between sample and population scores.
        detected: Whether each component is above the detection edge.
        mixed: Whether sampling mixes each component with a neighbour of nearly the same eigenvalue. Their
            scores are sound, and their span is, but they should be read together.
    """

    shrinkage: Array
    raw_shrinkage: Array
    direction_cosine: Array
    score_correlation: Array
    detected: Array
    mixed: Array | None = field(default=None, kw_only=True)

    @property
    def _correction(self) -> Array:
        return self.shrinkage

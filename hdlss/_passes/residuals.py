"""The data less its fitted values, scaled: the passes over the storage that a fit makes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task

from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, divide_or_zero, sqrt_or_zero, zero_unless
from .._samples.model import SampleModel
from .._sources.storage import Storage
from . import faults, kernels
from .first_pass import Request, first_pass, thin_width
from .moments import Moments

# A regression on what is observed trusts no less than this part of the average observed share.
_LEAST_SHARE = 0.25


class Residuals:
    """Unweighted residuals of `model`, standardised on request, in the unit that makes their variance one.

    Nothing is read until it is first needed.
    """

    def __init__(
        self, storage: Storage, model: SampleModel, standardize: bool | str, missing: str, variances: bool
    ) -> None:
        self.storage, self.model, self.dtype = storage, model, model.dtype
        self.backend, self.xp = storage.backend, storage.backend.xp
        self.standardize, self.missing = standardize, missing
        self.wants_variances = variances
        self.wants_gram = missing == "pairwise"
        self.refuses_constant = True
        self._moments: Moments | None = None
        self._gram: Array | None = None
        self._pair_factors: Array | None = None
        self._small_means = False
        self._finer: Residuals | None = None

    @property
    def moments(self) -> Moments:
        return self._moments or self._scan(self.wants_gram)

    @property
    def has_gram(self) -> bool:
        return self._gram is not None or (self._finer is not None and self._finer.has_gram)

    @property
    def has_gaps(self) -> bool:
        return self.missing != "raise" and self.moments.sample_shares is not None

    @property
    def is_pairwise(self) -> bool:
        return self.missing == "pairwise" and self.has_gaps

    def rounded(self, model: SampleModel) -> "Residuals":
        """The same in the narrower type of `model`, sharing the first pass and the Gram matrix."""
        other = Residuals(self.storage, model, self.standardize, self.missing, self.wants_variances)
        other._finer, other.wants_gram = self, self.wants_gram
        return other

    def _round(self, array: Array | None) -> Array | None:
        return None if array is None else self.xp.astype(array, self.dtype)

    def _scan(self, gram: bool) -> Moments:
        if (finer := self._finer) is not None:
            self._moments = Moments(*map(self._round, finer._moments or finer._scan(gram)))
            self._pair_factors, self._small_means = self._round(finer._pair_factors), finer._small_means
        else:
            request = Request(
                self.standardize, self.missing, gram, self.wants_variances, self.refuses_constant
            )
            self._moments, self._gram, self._pair_factors, self._small_means = first_pass(
                self.storage, self.model, request
            )
        return self._moments

    # Products

    def factors(self, features: Array | None = None) -> Array:
        """What each feature is multiplied by, (..., 1, d); zero for those that are not marked true."""
        moments = self.moments
        factors = self.xp.ones_like(moments.mean) if moments.scale is None else 1 / moments.scale
        return (factors if features is None else zero_unless(features[..., None, :], factors)) / moments.unit[
            ..., None
        ]

    def task(
        self,
        kernel: Callable[..., Partial],
        sliced: dict[str, Array],
        shared: dict[str, Array],
        linear: bool = False,
    ) -> Task:
        """A `linear` result can lose the covariates afterwards, unless gaps must be filled around them."""
        moments, sliced = self.moments, {**sliced, "mean": self.moments.mean}
        if moments.coefficients is not None and (self.has_gaps or not linear):
            sliced, shared = (
                {**sliced, "coefficients": moments.coefficients},
                {**shared, "basis": self.model.design[1:, :].mT},
            )
        options = (
            {"missing": self.has_gaps, "raw": True}
            if linear and self._small_means
            else {"missing": self.has_gaps}
        )
        return Task(
            kernel,
            self.dtype,
            options=options,
            sliced=sliced,
            shared=shared,
            width=thin_width(self.storage, self._small_means) if linear else None,
        )

    def scaled(self, rows: Array) -> Array:
        return rows if self.moments.scale is None else rows / self.moments.scale

    def sums(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples in the data's units, for weights that sum to zero."""
        task = self.task(kernels.combine_samples, {}, {"weights": weights}, linear=True)
        return self.storage.sweep(task, "Loadings")["product"]

    def combine(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples, for weights that are orthogonal to the design."""
        return self.scaled(self.sums(weights / self.moments.unit[..., None]))

    def _floor(self) -> Array:
        shares = self.moments.sample_shares
        return _LEAST_SHARE * self.xp.mean(shares, axis=-1, keepdims=True)[..., None]

    def regress(self, regressors: Array, root: Array) -> Array:
        """Each feature's coefficients (..., k, d) on orthonormal rows, over the samples that have it."""
        shared = {
            "regressors": regressors,
            "root": root / self.moments.unit[..., None],
            "floor": self._floor(),
        }
        return self.scaled(
            self.storage.sweep(
                self.task(kernels.regress_observed, {}, shared)._replace(
                    width=thin_width(self.storage, True)
                ),
                "Loadings",
            )["product"]
        )

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Scores (..., m, n), from which a model must still remove its design."""
        sliced, unit = {"directions": self.scaled(directions)}, self.moments.unit[..., None]
        if not self.is_pairwise:
            if self._small_means and support is not None and len(support) > self.storage.shape[-1] // 12:
                support = None  # gathering them would cost more than a raw product with all
            return (
                self.storage.sweep(self.task(kernels.project, sliced, {}, linear=True), "Scores", support)[
                    "product"
                ]
                / unit
            )
        # As `transform` does it: each sample is fitted to the directions on the features that it has.
        complete = directions @ directions.mT
        inverse = divide_or_zero(1.0, sqrt_or_zero(diagonal(complete)))[..., None]
        task = self.task(kernels.project_observed, {**sliced, "components": directions * inverse}, {})
        found = self.storage.sweep(task, "Scores", support)
        floor = _LEAST_SHARE * self.moments.sample_shares[..., None, :]  # type: ignore[index]
        return complete @ (inverse * solve_each(found["overlap"], found["product"] * inverse, floor)) / unit

    def gram_times(self, vectors: Array, features: Array | None = None) -> Array:
        """Vectors that are orthogonal to the design, times the Gram matrix, without forming it."""
        task = self.task(
            kernels.gram_times, {"factors": self.factors(features)}, {"vectors": vectors}, linear=True
        )
        return self.storage.sweep(task, "Iterating")["product"]

    def gram(self, features: Array | None = None) -> Array:
        """The n x n inner products of the samples, on all features or on those marked true."""
        faults.check_square(self.storage, self.model.n_samples)
        if features is None and self._moments is None:
            self._scan(gram=True)
        if features is None and self._gram is None and self._finer is not None:
            self._gram = self._round(self._finer.gram())
        if features is None and self._gram is not None:
            return self._gram
        columns = None if features is None else self.storage.support(features)
        task = self.task(kernels.weighted_gram, {"factors": self.factors(features)}, {})
        gram = self.storage.sweep(task, "Gram matrix", columns)["gram"]
        if features is not None:
            return gram if self._pair_factors is None else gram * self._pair_factors
        # Centred again, which cancels the rounding of the stored means.
        self._gram = self.model.residuals(self.model.residuals(gram).mT)
        return self._gram

    def columns(self, features: Array, columns: np.ndarray) -> Array:
        """A few features as rows (..., k, n)."""
        task = self.task(kernels.weighted_columns, {"factors": self.factors(features)}, {})
        return self.storage.sweep(task, "Columns", columns)["columns"].mT

    def _arrays_of(self, model: SampleModel) -> dict[str, Array]:
        root = model.weigh(self.xp.ones_like(model.design[:1, :]))
        return {
            "design": model.design_of_all,
            "estimator": model.spread(model.estimator),
            "root": model.spread(root),
        }

    def variances_under(self, model: SampleModel) -> Array:
        task = self.task(kernels.weighted_squares, {"factors": self.factors()}, self._arrays_of(model))
        variances = self.storage.sweep(task, "Variances")["squares"][..., 0, :] / model.degrees
        return variances / self.moments.feature_shares if self.is_pairwise else variances

    def covariance_under(self, model: SampleModel) -> Array:
        """The d x d covariance of tall data."""
        faults.check_square(self.storage, self.storage.shape[-1])
        task = self.task(kernels.scatter, {"factors": self.factors()}, {})
        per_sample = {**self._arrays_of(model), **{name: array.mT for name, array in task.shared.items()}}
        found = self.storage.transposed().sweep(
            task._replace(sliced=per_sample, shared=task.sliced), "Covariance"
        )
        return (found["products"] - found["sums"].mT @ found["coefficients"]) / model.degrees

    def reduce_features(
        self,
        kernel: Callable[..., Partial],
        options: dict[str, Any],
        shared: dict[str, Array],
        combine: str,
        width: int | None,
    ) -> dict[str, Array]:
        """Combine `kernel(columns, **options, **shared)` over blocks of standardised columns."""
        sliced = {"mean": self.moments.mean, "scale": self.moments.scale}
        options = {"kernel": kernel, "missing": self.has_gaps, **options}
        task = Task(
            kernels.on_standardized,
            self.dtype,
            options=options,
            sliced=sliced,
            shared=shared,
            combine=combine,
            width=width,
        )
        return self.storage.sweep(task, "Features")

"""The centred matrix: the few products through which every method sees its data."""

import copy
from typing import Any

import numpy as np

from hdlss_backends import Array

from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import count_true, diagonal, identity, orthonormal_rows, zero_unless
from .._passes import faults
from .._passes.moments import Moments
from .._passes.residuals import Residuals
from .._samples.model import Rows, SampleModel
from .._samples.study import Plan
from .._sources.storage import Storage
from . import solvers


class CentredMatrix:
    """The data under a model of its samples, divided by `unit` so that its total variance is near one.

    Working in that unit keeps every method's squares and thresholds in range, whatever the data's size.
    Vectors are rows throughout, and those over the samples are weighted. The covariance is the matrix's
    own product over `degrees`.
    """

    def __init__(self, base: Residuals, model: SampleModel, plan: Plan, options: dict[str, Any]) -> None:
        self.base, self.model, self.plan, self.options = base, model, plan, options
        self.storage: Storage = base.storage
        self.backend, self.xp, self.dtype = base.backend, base.xp, base.dtype
        self.batch, self.n_features = self.storage.shape[:-2], self.storage.shape[-1]
        self.samples, self.features = self.storage.samples, self.storage.features
        self.n_samples, self.degrees = model.n_samples, model.degrees
        # The papers' n: as many plain samples have these degrees of freedom.
        self.n_effective = self.degrees + 1
        self.max_rank = min(self.degrees, self.n_features)
        self.is_tall = self.n_samples > self.n_features and base.missing != "pairwise"
        self.needs_spectrum = False  # a method that will ask for `eigenvalues` says so before `eigenpairs`
        self.said_no_signal = False  # so that one call says it once
        self.cache: dict[Any, Any] = {}

    def under(self, model: SampleModel) -> "CentredMatrix":
        """The same data under another model, which reuses the passes made so far."""
        return CentredMatrix(self.base, model, self.plan, self.options)

    def detached(self) -> "CentredMatrix":
        """A copy whose results this one does not keep, since those of a traced branch must not leave it."""
        return CentredMatrix(copy.copy(self.base), self.model, self.plan, self.options)

    def subset(self, rows: Rows) -> "CentredMatrix":
        return self.under(self.model.subset(rows))

    def map_to(self, subset: "CentredMatrix", rows: Rows) -> Array:
        """The matrix (..., n, k) that takes a vector over these samples to one over a subset of them."""
        chosen = self.backend.take_columns(
            self.model.unweigh(identity(self.n_samples, self.model.design)), rows
        )
        return subset.model.weigh(subset.model.residuals(chosen))

    def cached(self, key: str, compute: Any) -> Any:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def require_samples(self, count: int, purpose: str) -> None:
        if self.n_effective < count:
            raise ValueError(
                f"{purpose} needs at least {count} samples, but X has {self.describe_samples()}."
            )

    def describe_samples(self) -> str:
        lost = self.n_samples - self.n_effective
        return f"n_samples={self.n_samples}" + (f", of which the covariates take {lost}" if lost else "")

    def require_room_for(self, n_directions: int) -> None:
        faults.check_room(self.storage, n_directions)

    def asarray(self, values: Any) -> Array:
        """Host numbers, in the working type and on the data's device."""
        return self.backend.asarray(values, self.storage.like, self.dtype)

    def output(self, values: Array) -> Array:
        """Values in the input's floating type; a single one as a scalar, if the library has those."""
        values = self.xp.astype(values, self.storage.dtype, copy=False)
        return values if values.ndim else values[()]

    # Moments

    @property
    def _is_scanned_model(self) -> bool:
        return self.model is self.base.model

    @property
    def unit(self) -> Array:
        """(..., 1), with no gradient."""
        return self.base.moments.unit

    @property
    def total_variance(self) -> Array:
        if self._is_scanned_model and not self.base.is_pairwise:
            return self.base.moments.total_variance
        if self.base.has_gram:
            return self.xp.sum(diagonal(self.gram()), axis=-1, keepdims=True) / self.degrees
        return self.xp.sum(self.variances, axis=-1, keepdims=True)

    def variance_of(self, features: Array | None) -> Array:
        """The total (..., 1) over the features marked true, or over all."""
        if features is None:
            return self.total_variance
        return self.xp.sum(zero_unless(features, self.variances), axis=-1, keepdims=True)

    @property
    def variances(self) -> Array:
        """Each feature's variance. Ask `centred` for them, and they come with the first pass."""
        scanned = self.base.moments.variances
        if self._is_scanned_model and scanned is not None:
            return scanned
        variances = self.cached("variances", lambda: self.base.variances_under(self.model))
        return variances if scanned is None else zero_unless(scanned > 0, variances)

    @property
    def n_varying(self) -> Array:
        """The number (..., 1) of features that are not constant, as a float."""
        scanned = self.base.moments.variances
        return self.cached(
            "n_varying", lambda: count_true((self.variances if scanned is None else scanned) > 0, self.dtype)
        )

    @property
    def loading_variances(self) -> Array | float:
        """The noise variance of each feature's entry in `combine_samples`, over that with no gaps."""
        return 1 / self.base.moments.feature_shares if self.base.is_pairwise else 1.0  # type: ignore[operator]

    @property
    def fitted_moments(self) -> Moments:
        """With the mean and the coefficients of this model."""
        moments = self.base.moments
        if self._is_scanned_model:
            return moments
        sums = self.cached("regression", lambda: self.base.sums(self._change_of_estimator()))
        coefficients = None if moments.coefficients is None else moments.coefficients + sums[..., 1:, :]
        return moments._replace(mean=moments.mean + sums[..., :1, :], coefficients=coefficients)

    def _change_of_estimator(self) -> Array:
        """Orthogonal to the design, as the difference of two estimators of one regression is."""
        return self.xp.broadcast_to(
            self.model.estimator - self.base.model.estimator, (*self.batch, *self.model.design.shape)
        )

    # Products

    def combine_samples(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples, for weights (..., m, n)."""
        model, xp = self.model, self.xp
        if self.base.is_pairwise:
            return self._regress_on(model.remove(weights))
        # Weights that are orthogonal to the design cancel the rounding of the stored means.
        weights = model.adjoint(weights)
        if (
            self._is_scanned_model
            or model.rows
            or "regression" in self.cache
            or not self.backend.readable(weights)
        ):
            return self.base.combine(weights)
        # This model's regression rides along, which saves `fitted_moments` a pass.
        count, estimator = weights.shape[-2], self._change_of_estimator()
        sums = self.base.sums(xp.concat([weights / self.unit[..., None], estimator], axis=-2))
        self.cache["regression"] = sums[..., count:, :]
        return self.base.scaled(sums[..., :count, :])

    def _regress_on(self, weights: Array) -> Array:
        """What `combine_samples` would give with no gaps, from each feature's regression on the weights."""
        model, xp = self.model, self.xp
        design = xp.broadcast_to(model.weigh(model.design), (*weights.shape[:-2], *model.design.shape))
        regressors = orthonormal_rows(xp.concat([design, weights], axis=-2))
        root = model.weigh(xp.ones_like(model.design[:1, :]))
        coefficients = self.base.regress(model.spread(regressors), model.spread(root))
        return weights @ regressors[..., model.n_terms :, :].mT @ coefficients[..., model.n_terms :, :]

    def support(self, directions: Array) -> np.ndarray | None:
        """The features that any direction uses, if they are few enough to be worth reading alone."""
        return self.storage.support(directions)

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Scores (..., m, n) on directions (..., m, d). With their `support`, only that is read."""
        return self.model.forward(self.base.project(directions, support))

    def times_covariance(self, directions: Array, sparse: bool = False) -> Array:
        return self.combine_samples(
            self.project(directions, self.support(directions) if sparse else None) / self.degrees
        )

    # Second moments

    def gram(self, features: Array | None = None) -> Array:
        """The n x n inner products of the samples, on all features or on those marked true."""
        if features is not None:
            return self.model.sandwich(self.base.gram(features))
        gram = self.base.gram()
        if self._is_scanned_model and self.model.is_plain and not self.base.is_pairwise:
            return gram
        return self.cached("gram", lambda: self.model.sandwich(gram))

    def covariance(self) -> Array:
        """The d x d covariance of tall data."""
        return self.cached("covariance", lambda: self.base.covariance_under(self.model))

    def eigenvalues(self) -> Array:
        """All `max_rank` sample eigenvalues, descending, with exact zeros past the rank."""
        return self.cached("eigenvalues", lambda: solvers.all_eigenvalues(self))

    def sum_of_squared_eigenvalues(self, features: Array | None = None) -> tuple[Array, bool]:
        """The sum (..., 1) that the last solver left for all the features or for some, and if it is exact."""
        return self.cache["squares", features is None]

    def eigenpairs(self, count: int, features: Array | None = None) -> Eigenpairs:
        """Leading sample eigenvalues and their unit score vectors (..., count, n).

        `features` restricts the data to those marked true.
        """
        if features is not None:
            return solvers.leading_pairs(self, count, features)
        known = self.cache.get("eigenpairs")
        if known is None or known.values.shape[-1] < count:
            known = self.cache["eigenpairs"] = solvers.leading_pairs(self, count, None)
        return Eigenpairs(known.values[..., :count], known.vectors[..., :count, :])

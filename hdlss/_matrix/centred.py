"""The centred matrix: the products that read the data."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdlss_backends import Array, DType, Partial, Task

from .._linalg.vectors import count_true, orthonormal_rows, trace, zero_unless
from .._memory import Memo, Memory
from .._options import Options
from .._passes import faults, kernels
from .._passes.moments import Moments, new_origin
from .._passes.residuals import Residuals
from .._passes.shortcuts import Scan
from .._samples.cohort import Cohort
from .._samples.model import Rows, SampleModel
from .._samples.study import Study
from .._sources.storage import Storage
from .._sources.wrappers import SomeColumns
from .needs import Needs

Value = TypeVar("Value")


class Context(NamedTuple):
    """What all the matrices of one call share."""

    whole: Storage  # It has the samples of weight 0 too.
    study: Study
    options: Options
    needs: Needs


class CentredMatrix:
    """The data under a model of its samples, divided by `unit` so that its total variance is near one.

    Working in that unit keeps every method's squares and thresholds in range, whatever the data's size.
    Vectors are rows throughout, and those over the samples are weighted. The covariance is the matrix's
    own product over `degrees`.

    What is known of the samples is in `cohort`. For n x n mathematics, `spaces.py` makes a sample space.
    """

    def __init__(
        self,
        residuals: Residuals,
        model: SampleModel,
        context: Context,
        memory: Memory | None = None,
        name: str = "",
    ) -> None:
        # These are for this folder alone. A method asks the matrix for what it means.
        self.residuals = residuals
        self.context = context
        self.storage = storage = residuals.storage
        self.options = context.options
        self.memo = Memo(memory, (name, str(residuals.dtype), residuals.request.allows_constant))
        self._name = name

        self.model = model
        self.cohort = Cohort(
            model=model,
            study=context.study,
            all_samples=context.whole.samples,
            n_all_samples=context.whole.shape[-2],
            samples=storage.samples,
            stack=storage.shape[:-2],
            n_features=storage.shape[-1],
            input_type=storage.dtype,
            resolution=storage.resolution,
            common_seed=storage.common_seed,
        )
        self.features = storage.features
        self.backend = residuals.backend
        self.xp = residuals.xp
        self.dtype = residuals.dtype
        self.like = storage.like

        # These are the symbols of the formulas.
        self.stack = self.cohort.stack
        self.n_samples = model.n_samples
        self.n_features = self.cohort.n_features
        self.degrees = model.degrees
        self.is_tall = self.n_samples > self.n_features and self.options.missing != "pairwise"

    # Other views of the same data

    def under(self, model: SampleModel, name: str | None = None) -> "CentredMatrix":
        """Return the data under another model. Prepared data remembers a view that has a `name`."""
        memory = self.memo.memory if name else None
        return CentredMatrix(self.residuals, model, self.context, memory, name or "")

    def subset(self, rows: Rows) -> "CentredMatrix":
        """Return some of the samples, with a regression of their own. No pass is repeated."""
        return self.under(self.model.subset(rows))

    def in_type(self, dtype: DType) -> "CentredMatrix":
        """Return the data in another floating type, in which it is read again."""
        residuals = self.residuals.in_type(dtype)
        model = residuals.model if self.has_scanned_model else self.model.changed(dtype=dtype)
        return CentredMatrix(residuals, model, self.context, self.memo.memory, self._name)

    def standardized(self, model: SampleModel, with_gram: bool) -> "CentredMatrix":
        """Return each feature over its spread under `model`, with zeros in the gaps. It takes a pass."""
        request = Scan(True, "raise" if self.options.missing == "raise" else "mean", with_gram, False)
        return CentredMatrix(Residuals(self.storage, model, request), model, self.context)

    def detached(self) -> "CentredMatrix":
        """Return a copy whose results this one does not keep, as those of a traced branch must not
        leave it.
        """
        return CentredMatrix(copy.copy(self.residuals), self.model, self.context)

    def on_features(self, kept: np.ndarray) -> "CentredMatrix":
        """Return the matrix restricted to the features marked true.

        The Gram matrix is updated, not remade.
        """
        whole = SomeColumns(self.context.whole, np.flatnonzero(kept))
        return CentredMatrix(self.residuals.on_features(kept), self.model, self.context._replace(whole=whole))

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute a value once for this call, and with prepared data once for all calls."""
        if self.memo.memory is not None:
            self.residuals.scan()  # Its checks and warnings belong to every call.
        return self.memo.get(key, compute)

    # What the first pass has found

    @property
    def has_scanned_model(self) -> bool:
        """Whether this is the model under which the first pass was made."""
        return self.model is self.residuals.model

    @property
    def has_gaps(self) -> bool:
        return self.residuals.has_gaps

    @property
    def is_pairwise(self) -> bool:
        """Whether there are gaps, and two samples are compared on the features that both have."""
        return self.residuals.is_pairwise

    def require_filled_gaps(self, purpose: str) -> None:
        if self.is_pairwise:
            raise ValueError(
                f"{purpose} weighs each feature, which missing='pairwise' cannot; pass missing='mean'."
            )

    @property
    def has_gram(self) -> bool:
        """Whether `gram` takes no pass of its own."""
        return self.residuals.has_gram

    @property
    def unit(self) -> Array:
        """What the data has been divided by, (..., 1). It has no gradient."""
        return self.residuals.moments.unit

    @property
    def total_variance(self) -> Array:
        """The sum (..., 1) of the features' variances."""
        if self.has_scanned_model and not self.is_pairwise:
            return self.residuals.moments.total_variance
        if self.has_gram:
            return trace(self.gram()) / self.degrees
        return self.xp.sum(self.variances, axis=-1, keepdims=True)

    @property
    def variances(self) -> Array:
        """Each feature's variance (..., d). With `Needs.variances` they come with the first pass."""
        scanned = self.residuals.moments.variances
        if self.has_scanned_model and scanned is not None:
            return scanned
        variances = self.cached("variances", lambda: self.residuals.variances_under(self.model))
        return variances if scanned is None else zero_unless(scanned > 0, variances)

    @property
    def n_varying(self) -> Array:
        """The number (..., 1) of features that are not constant, as a float."""
        counted = self.residuals.scan().n_varying
        if counted is not None:
            return counted
        return self.cached("n_varying", lambda: count_true(self.variances > 0, self.dtype))

    @property
    def loading_variances(self) -> Array | float:
        """The noise variance of each feature's entry in `combine_samples`, over that with no gaps."""
        shares = self.residuals.moments.feature_shares
        return 1 / shares if shares is not None and self.is_pairwise else 1.0

    @property
    def fitted_moments(self) -> Moments:
        """The moments of the first pass, with the mean and the coefficients of this model."""
        moments = self.residuals.moments
        if self.has_scanned_model:
            return moments
        changes = self.cached("regression", lambda: self.residuals.sums(self._change_of_estimator()))
        coefficients = None if moments.coefficients is None else moments.coefficients + changes[..., 1:, :]
        return moments._replace(mean=moments.mean + changes[..., :1, :], coefficients=coefficients)

    def _change_of_estimator(self) -> Array:
        """Return this model's estimator less the scanned one's, whose rows are orthogonal to the design."""
        change = self.model.estimator - self.residuals.model.estimator
        return self.xp.broadcast_to(change, (*self.stack, *self.model.design.shape))

    # Products

    def combine_samples(self, weights: Array) -> Array:
        """Return weighted sums (..., m, d) of the samples, for weights (..., m, n)."""
        if self.is_pairwise:
            return self._regress_on(self.model.remove(weights))
        # Weights that are orthogonal to the design cancel the rounding of the stored means.
        weights = self.model.adjoint(weights)
        needs_regression = not (self.has_scanned_model or self.model.rows or "regression" in self.memo.known)
        if not needs_regression or not self.backend.readable(weights):
            return self.residuals.combine(weights)

        # The same pass finds this model's regression, which saves `fitted_moments` one of its own.
        count = weights.shape[-2]
        both = self.xp.concat([weights / self.unit[..., None], self._change_of_estimator()], axis=-2)
        sums = self.residuals.sums(both)
        self.memo.known["regression"] = sums[..., count:, :]
        return self.residuals.scaled(sums[..., :count, :])

    def _regress_on(self, weights: Array) -> Array:
        """Return what `combine_samples` would give with no gaps, by regressing each feature on the
        weights.
        """
        model = self.model
        design = self.xp.broadcast_to(model.weigh(model.design), (*weights.shape[:-2], *model.design.shape))
        regressors = orthonormal_rows(self.xp.concat([design, weights], axis=-2))
        root = model.weigh(self.xp.ones_like(model.design[:1, :]))
        coefficients = self.residuals.regress(model.spread(regressors), model.spread(root))
        return weights @ regressors[..., model.n_terms :, :].mT @ coefficients[..., model.n_terms :, :]

    def support(self, directions: Array, worth_a_read: bool = False) -> np.ndarray | None:
        """Return the features that any direction uses, if they are few enough to be worth reading alone."""
        return self.storage.support(directions, worth_a_read)

    def project_plainly(self, directions: Array) -> Array:
        """Return scores (..., m, n) with no weights, from which a model must still remove its design."""
        return self.residuals.project(directions, self.support(directions))

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Return scores (..., m, n) on directions (..., m, d). With their `support`, only that is read."""
        return self.model.forward(self.residuals.project(directions, support))

    def times_covariance(self, directions: Array, sparse: bool = False) -> Array:
        """Return directions (..., m, d) times the covariance, in two passes."""
        scores = self.project(directions, self.support(directions) if sparse else None)
        return self.combine_samples(scores / self.degrees)

    def gram(self) -> Array:
        """Return the inner products (..., n, n) of the samples, on the data's device."""
        gram = self.residuals.gram()
        if self.has_scanned_model and self.model.is_plain and not self.is_pairwise:
            return gram
        return self.cached("gram", lambda: self.model.sandwich(gram))

    def rescaled_gram(self, factors: Array) -> Array:
        """Return the Gram matrix with each feature multiplied by its factor (..., d). Gaps hold the mean."""
        faults.check_square(self.storage, self.n_samples)
        sliced = {"factors": self.residuals.factors() * factors[..., None, :]}
        task = self.residuals.task(kernels.weighted_gram, sliced, {})
        return self.model.sandwich(self.storage.sweep(task, "Gram matrix")["gram"])

    def covariance(self) -> Array:
        """Return the d x d covariance of tall data."""
        return self.cached("covariance", lambda: self.residuals.covariance_under(self.model))

    # A kernel for each feature, and copies of a few

    def for_each_feature(
        self,
        kernel: Callable[..., Partial],
        settings: dict[str, Any],
        shared: dict[str, Array],
        sliced: dict[str, Array] | None = None,
        combine: str = "add",
        width: int | None = None,
    ) -> dict[str, Array]:
        """Run `kernel(block, **settings, **shared, **sliced)` on the data as it is, with NaN in its gaps.

        Each feature may have been shifted, by what the kernel's column `"level"` gets back.
        """
        origin = new_origin(self.storage)
        task = Task(kernel, self.storage.dtype, settings, sliced or {}, shared, combine, width, origin=origin)
        found = self.storage.sweep(task, "Features")
        if origin is not None and "level" in found:
            found["level"] = found["level"] + self.backend.asarray(
                origin.values, self.like, self.storage.dtype
            )
        return found

    def for_each_standardized(
        self,
        kernel: Callable[..., Partial],
        settings: dict[str, Any],
        shared: dict[str, Array],
        combine: str,
        width: int | None,
    ) -> dict[str, Array]:
        """Run `kernel(block, **settings, **shared)` on standardised features, with zeros in the gaps."""
        return self.residuals.reduce_features(kernel, settings, shared, combine, width)

    def for_each_centred(
        self, kernel: Callable[..., Partial], shared: dict[str, Array], sliced: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """Run `kernel(block, **shared, **sliced)` on centred features, with zeros in the gaps.

        The block is not weighted, so rows that multiply it must have been through `model.adjoint`.
        """
        task = self.residuals.task(
            kernels.on_centred, {**(sliced or {}), "factors": self.residuals.factors()}, shared
        )
        return self.storage.sweep(task._replace(options={**task.options, "kernel": kernel}), "Features")

    def columns(self, positions: np.ndarray | None = None) -> Array:
        """Return a copy of the features at ascending `positions`, or of all, as rows (..., k, n)."""
        return self.model.forward(self.residuals.columns(None, positions))

    def values_of_sets(self, members: np.ndarray) -> Array:
        """Return the unweighted residuals (sets, n, width) of each row of feature positions.

        The position -1 is padding, and gives zeros, as gaps do.
        """
        xp = self.xp
        wanted = np.unique(members[members >= 0])
        rows = self.residuals.columns(None, wanted)
        padded = xp.concat([rows, xp.zeros_like(rows[:1, :])])
        places = np.where(members >= 0, np.searchsorted(wanted, members), len(wanted))
        chosen = xp.take(padded, self.backend.asarray(places.ravel(), rows), axis=0)
        return xp.reshape(chosen, (*members.shape, -1)).mT

    def raw_features(self, positions: np.ndarray) -> Array:
        """Return some features (..., n, k) as they are, with NaN in their gaps, each up to a constant."""
        return self.storage.values(positions, new_origin(self.storage))

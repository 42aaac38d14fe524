"""The centred matrix: the products that read the data."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from hdlss_backends import Array, DType, Partial

from .._host import send
from .._linalg.vectors import count_true, orthonormal_rows, trace, zero_unless
from .._memory import Memo, Memory
from .._passes.gaps import describe_filling
from .._passes.moments import Moments
from .._passes.residuals import Residuals, first_pass
from .._samples.model import Rows, SampleModel
from .._sources.wrappers import SomeColumns
from .unread import Context, DataMatrix, Plan

Value = TypeVar("Value")


class CentredMatrix(DataMatrix):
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
        request = residuals.request
        super().__init__(
            Plan(residuals.storage, residuals.model, request, residuals.later.memory), model, context
        )
        self.residuals = residuals
        self.memo = Memo(memory, (name, str(model.dtype), request.allows_constant))
        self._name = name

        self.unit = residuals.moments.unit  # (..., 1): what the data has been divided by. It has no gradient.
        self.has_gaps = residuals.has_gaps
        self.is_pairwise = residuals.is_pairwise
        self.has_scanned_model = model is residuals.model  # Whether the first pass was made under this model.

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
        storage, scanned, request, memory = self.plan
        residuals = first_pass(storage, scanned.changed(dtype=dtype), request, memory)
        model = residuals.model if self.has_scanned_model else self.model.changed(dtype=dtype)
        return CentredMatrix(residuals, model, self.context, self.memo.memory, self._name)

    def detached(self) -> "CentredMatrix":
        """Return a copy whose results this one does not keep, as those of a traced branch must not
        leave it.
        """
        return CentredMatrix(self.residuals._replace(later=Memo()), self.model, self.context)

    def on_features(self, kept: np.ndarray) -> "CentredMatrix":
        """Return the matrix restricted to the features marked true.

        The Gram matrix is updated, not remade.
        """
        whole = SomeColumns(self.context.whole, np.flatnonzero(kept))
        return CentredMatrix(self.residuals.on_features(kept), self.model, self.context._replace(whole=whole))

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute a value once for this call, and with prepared data once for all calls."""
        return self.memo.get(key, compute)

    # What the first pass has found

    def require_filled_gaps(self, purpose: str) -> None:
        if self.is_pairwise:
            raise ValueError(
                f"{purpose} weighs each feature, which missing='pairwise' cannot; pass missing='mean'."
            )

    @property
    def is_biased_by_filling(self) -> bool:
        shares = self.residuals.moments.sample_shares
        return shares is not None and describe_filling(shares, self.storage, is_strict=False) is not None

    @property
    def has_gram(self) -> bool:
        """Whether `gram` takes no pass of its own."""
        return self.residuals.request.gram or "gram" in self.residuals.later.known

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
        counted = self.residuals.first.samples.n_varying
        if counted is not None:
            return send(counted, self.like)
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
            return self.residuals.sums(weights / self.unit[..., None], is_scaled=True)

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

    def support(self, directions: Array) -> np.ndarray | None:
        """Return the features that any direction uses, if they are few enough to be worth reading alone."""
        return self.storage.support(directions)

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
        return self.model.sandwich(self.residuals.products(self.residuals.factors() * factors[..., None, :]))

    def covariance(self) -> Array:
        """Return the d x d covariance of tall data."""
        return self.cached("covariance", lambda: self.residuals.covariance_under(self.model))

    # A kernel for each feature, and copies of a few

    def for_each_centred(
        self,
        kernel: Callable[..., Partial],
        shared: dict[str, Array],
        sliced: dict[str, Array] | None = None,
        **facts: Any,
    ) -> dict[str, Array]:
        """Run `kernel(block, **shared, **sliced)` on blocks of this matrix. `facts` are fields of the task.

        A block is not weighted, so rows that multiply it must have been through `model.adjoint`.
        """
        task = self.residuals.task(
            kernel, {**(sliced or {}), "factors": self.residuals.factors()}, shared, **facts
        )
        return self.storage.sweep(task, "Features")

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

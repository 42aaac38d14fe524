"""The centred matrix: the few products through which every method sees its data."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdlss_backends import NUMPY, Array, Partial, Task, backend_of

from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import count_true, diagonal, identity, orthonormal_rows, squared_norms, zero_unless
from .._memory import Memory
from .._options import Options
from .._passes import faults, kernels
from .._passes.fetched import Fetched, on_host
from .._passes.first_pass import Scan, is_worth_fetching
from .._passes.moments import Moments, in_data_units, new_origin
from .._passes.residuals import Residuals
from .._samples.model import Rows, SampleModel, with_zeros
from .._samples.study import Study
from .._sources.genotypes.relatedness import kinship_matrix
from .._sources.mistakes import looks_like_read_counts
from .._sources.storage import Storage
from .._sources.wrappers import SomeColumns, SomeRows
from . import solvers
from .needs import Needs

Value = TypeVar("Value")


class Context(NamedTuple):
    """What all the matrices of one call share."""

    whole: Storage  # with the samples of weight 0
    study: Study
    options: Options
    needs: Needs
    viewed: Array | None = None  # the user's array, if a NumPy view of it is read


class CentredMatrix:
    """The data under a model of its samples, divided by `unit` so that its total variance is near one.

    Working in that unit keeps every method's squares and thresholds in range, whatever the data's size.
    Vectors are rows throughout, and those over the samples are weighted. The covariance is the matrix's
    own product over `degrees`.
    """

    def __init__(
        self,
        residuals: Residuals,
        model: SampleModel,
        context: Context,
        memory: Memory | None = None,
        name: str = "",
    ) -> None:
        # For this package alone. A method asks the matrix for what it means.
        self.residuals, self.context, self.storage, self.options = (
            residuals,
            context,
            residuals.storage,
            context.options,
        )
        self._memory, self._name = memory, name
        self._known: dict[Hashable, Any] = {}

        self.model, self.study = model, context.study
        self.backend, self.xp, self.dtype = residuals.backend, residuals.xp, residuals.dtype
        self.like, self.readable = self.storage.like, self.backend.readable(self.storage.like)
        self.stack, self.n_features = self.storage.shape[:-2], self.storage.shape[-1]
        self.samples, self.features, self.alleles = (
            self.storage.samples,
            self.storage.features,
            self.storage.alleles,
        )
        self.n_samples, self.degrees = model.n_samples, model.degrees
        # As the user passed them, with those of weight 0.
        self.all_samples, self.n_all_samples = context.whole.samples, context.whole.shape[-2]
        self.panel = context.whole.panel  # the `Genotypes`, if it is those
        # The papers' n: as many plain samples have these degrees of freedom.
        self.n_effective = self.degrees + 1
        self.max_rank = min(self.degrees, self.n_features)
        self.is_tall = self.n_samples > self.n_features and self.options.missing != "pairwise"
        self.calibrates, self.estimates_weights = (
            self.options.calibrate,
            isinstance(self.options.weights, str),
        )

    # Other views of the same data

    def under(self, model: SampleModel, name: str | None = None) -> "CentredMatrix":
        """With another model, and the passes made so far. Prepared data remembers a view with a `name`."""
        return CentredMatrix(self.residuals, model, self.context, self._memory if name else None, name or "")

    def nearby(self) -> "CentredMatrix":
        """For n x n mathematics alone: on the host if the data is on an accelerator, and else itself."""
        exact = self.backend.widest_float(self.like) != self.xp.float32
        if not (exact and is_worth_fetching(self.storage)) or self.is_tall:
            return self
        if "nearby" not in self._known:
            residuals = Fetched(self.residuals)
            model = residuals.model if self._is_scanned_model else on_host(self.model, residuals.dtype)
            context = self.context._replace(needs=replace(self.context.needs, variances=False))
            self._known["nearby"] = CentredMatrix(residuals, model, context)
        return self._known["nearby"]

    def returned(self, value: Value) -> Value:
        """An array or a result of `nearby`, on the data's device."""
        if self.backend is NUMPY:
            return value
        if is_dataclass(value):
            return replace(value, **{name: self.returned(part) for name, part in vars(value).items()})  # type: ignore[type-var]
        return (
            self.backend.asarray(np.array(value), self.like)
            if isinstance(value, (np.ndarray, np.generic))
            else value
        )

    def in_given_library(self, value: Any) -> Any:
        if (viewed := self.context.viewed) is None or not isinstance(value, np.ndarray):
            return value
        return backend_of(viewed).asarray(value, viewed)

    def in_type(self, dtype: Any) -> "CentredMatrix":
        residuals = self.residuals.in_type(dtype)
        model = residuals.model if self._is_scanned_model else self.model.changed(dtype=dtype)
        return CentredMatrix(residuals, model, self.context, self._memory, self._name)

    def standardized(self, model: SampleModel, with_gram: bool) -> "CentredMatrix":
        """With each feature divided by its spread under `model`, and zeros in the gaps. It takes a pass."""
        request = Scan(True, "raise" if self.options.missing == "raise" else "mean", with_gram, False)
        return CentredMatrix(Residuals(self.storage, model, request), model, self.context)

    def _detached(self) -> "CentredMatrix":
        """A copy whose results this one does not keep, since those of a traced branch must not leave it."""
        return CentredMatrix(copy.copy(self.residuals), self.model, self.context)

    def subset(self, rows: Rows) -> "CentredMatrix":
        return self.under(self.model.subset(rows))

    def on_features(self, kept: np.ndarray) -> "CentredMatrix":
        """On those marked true, with no new Gram product of them. It takes `Needs.drops_features`."""
        whole = SomeColumns(self.context.whole, np.flatnonzero(kept))
        return CentredMatrix(self.residuals.on_features(kept), self.model, self.context._replace(whole=whole))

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

    def map_to(self, subset: "CentredMatrix", rows: Rows) -> Array:
        """The matrix (..., n, k) that takes a vector over these samples to one over a subset of them."""
        chosen = self.backend.take_columns(
            self.model.unweigh(identity(self.n_samples, self.model.design)), rows
        )
        return subset.model.weigh(subset.model.residuals(chosen))

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """For this call, and with prepared data for later ones. Nobody may change the value."""
        if key not in self._known:
            if self._memory is None:
                self._known[key] = compute()
            else:
                self.residuals.scan()  # whose checks belong to every call
                scope = (key, self._name, str(self.dtype), self.context.needs.allows_constant)
                self._known[key] = self._memory.recall(scope, compute)
        return self._known[key]

    # Words and checks

    def describe_rows(self, rows: list[int]) -> str:
        return self.storage.describe_rows(rows)

    def looks_like_read_counts(self) -> bool:
        return looks_like_read_counts(self.context.whole)

    def require_memory(self, shape: tuple[int, ...], copies: int, fix: str) -> None:
        """For `copies` arrays of this shape in each problem of the stack."""
        faults.check_memory(self.storage, (*self.stack, *shape), copies, fix)

    def require_samples(self, count: int, purpose: str) -> None:
        if self.n_effective < count:
            raise ValueError(
                f"{purpose} needs at least {count} samples, but X has {self.describe_samples()}."
            )

    def describe_samples(self) -> str:
        lost = self.n_samples - self.n_effective
        return f"n_samples={self.n_samples}" + (f", of which the covariates take {lost}" if lost else "")

    def require_filled_gaps(self, purpose: str) -> None:
        if self.is_pairwise:
            raise ValueError(
                f"{purpose} weighs each feature, which missing='pairwise' cannot; pass missing='mean'."
            )

    def require_room_for(self, n_directions: int) -> None:
        faults.check_room(self.storage, n_directions)

    def shared_rng(self, rng: Any) -> Any:
        """With no `rng`, the processes that share the data still draw the same numbers."""
        return self.storage.common_seed() if rng is None else rng

    def asarray(self, values: Any) -> Array:
        """Host numbers, in the working type and on the data's device."""
        return self.backend.asarray(values, self.like, self.dtype)

    def output(self, values: Array) -> Array:
        """Values in the input's floating type; a single one as a scalar, if the library has those."""
        values = self.xp.astype(values, self.storage.dtype, copy=False)
        return values if values.ndim else values[()]

    def among_all_samples(self, values: Array) -> Array:
        """Values (..., n) of the samples, with zeros for those of weight 0."""
        return values if self.study.kept is None else with_zeros(values, self.study.kept, self.n_all_samples)

    @property
    def input_type(self) -> Any:
        return self.storage.dtype

    @property
    def resolution(self) -> float:
        """Values that differ by less than this share of their size are equal up to rounding."""
        return self.storage.resolution

    # Moments

    @property
    def has_gaps(self) -> bool:
        return self.residuals.has_gaps

    @property
    def is_pairwise(self) -> bool:
        """Whether there are gaps, and two samples are compared on the features that both have."""
        return self.residuals.is_pairwise

    @property
    def has_gram(self) -> bool:
        """Whether `gram` takes no pass of its own."""
        return self.residuals.has_gram

    @property
    def is_standardized(self) -> bool:
        return bool(self.options.standardize)

    @property
    def may_iterate(self) -> bool:
        """Whether the user has asked for no Gram matrix."""
        return self.options.solver == "krylov"

    @property
    def knows_variances(self) -> bool:
        """Whether `variances` takes none, with prepared data or without."""
        return self.context.needs.variances or self.is_tall

    @property
    def observed_shares(self) -> Array | None:
        """How much (..., n) of each sample is observed, if there are gaps."""
        return self.residuals.moments.sample_shares

    @property
    def _is_scanned_model(self) -> bool:
        return self.model is self.residuals.model

    @property
    def unit(self) -> Array:
        """(..., 1), with no gradient."""
        return self.residuals.moments.unit

    @property
    def total_variance(self) -> Array:
        if self._is_scanned_model and not self.is_pairwise:
            return self.residuals.moments.total_variance
        if self.has_gram:
            return self.xp.sum(diagonal(self.gram()), axis=-1, keepdims=True) / self.degrees
        return self.xp.sum(self.variances, axis=-1, keepdims=True)

    def variance_of(self, features: Array | None) -> Array:
        """The total (..., 1) over the features marked true, or over all."""
        if features is None:
            return self.total_variance
        return self.xp.sum(zero_unless(features, self.variances), axis=-1, keepdims=True)

    @property
    def variances(self) -> Array:
        """Each feature's variance. With `Needs.variances` they come with the first pass."""
        scanned = self.residuals.moments.variances
        if self._is_scanned_model and scanned is not None:
            return scanned
        variances = self.cached("variances", lambda: self.residuals.variances_under(self.model))
        return variances if scanned is None else zero_unless(scanned > 0, variances)

    @property
    def n_varying(self) -> Array:
        """The number (..., 1) of features that are not constant, as a float."""
        scanned = self.residuals.moments.variances
        return self.cached(
            "n_varying", lambda: count_true((self.variances if scanned is None else scanned) > 0, self.dtype)
        )

    @property
    def loading_variances(self) -> Array | float:
        """The noise variance of each feature's entry in `combine_samples`, over that with no gaps."""
        return 1 / self.residuals.moments.feature_shares if self.is_pairwise else 1.0  # type: ignore[operator]

    @property
    def means(self) -> Array:
        """Each feature's mean (..., d), in the data's units."""
        return in_data_units(self.residuals.moments)[0]

    @property
    def fitted_moments(self) -> Moments:
        """With the mean and the coefficients of this model."""
        moments = self.residuals.moments
        if self._is_scanned_model:
            return moments
        sums = self.cached("regression", lambda: self.residuals.sums(self._change_of_estimator()))
        coefficients = None if moments.coefficients is None else moments.coefficients + sums[..., 1:, :]
        return moments._replace(mean=moments.mean + sums[..., :1, :], coefficients=coefficients)

    def _change_of_estimator(self) -> Array:
        """Orthogonal to the design, as the difference of two estimators of one regression is."""
        return self.xp.broadcast_to(
            self.model.estimator - self.residuals.model.estimator, (*self.stack, *self.model.design.shape)
        )

    # Products

    def combine_samples(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples, for weights (..., m, n)."""
        model, xp = self.model, self.xp
        if self.is_pairwise:
            return self._regress_on(model.remove(weights))
        # Weights that are orthogonal to the design cancel the rounding of the stored means.
        weights = model.adjoint(weights)
        if (
            self._is_scanned_model
            or model.rows
            or "regression" in self._known
            or not self.backend.readable(weights)
        ):
            return self.residuals.combine(weights)
        # This model's regression rides along, which saves `fitted_moments` a pass.
        count, estimator = weights.shape[-2], self._change_of_estimator()
        sums = self.residuals.sums(xp.concat([weights / self.unit[..., None], estimator], axis=-2))
        self._known["regression"] = sums[..., count:, :]
        return self.residuals.scaled(sums[..., :count, :])

    def _regress_on(self, weights: Array) -> Array:
        """What `combine_samples` would give with no gaps, from each feature's regression on the weights."""
        model, xp = self.model, self.xp
        design = xp.broadcast_to(model.weigh(model.design), (*weights.shape[:-2], *model.design.shape))
        regressors = orthonormal_rows(xp.concat([design, weights], axis=-2))
        root = model.weigh(xp.ones_like(model.design[:1, :]))
        coefficients = self.residuals.regress(model.spread(regressors), model.spread(root))
        return weights @ regressors[..., model.n_terms :, :].mT @ coefficients[..., model.n_terms :, :]

    def support(self, directions: Array, worth_a_read: bool = False) -> np.ndarray | None:
        """The features that any direction uses, if they are few enough to be worth reading alone."""
        return self.storage.support(directions, worth_a_read)

    def project_plainly(self, directions: Array) -> Array:
        """Scores (..., m, n) with no weights, from which a model must still remove its design."""
        return self.residuals.project(directions, self.support(directions))

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Scores (..., m, n) on directions (..., m, d). With their `support`, only that is read."""
        return self.model.forward(self.residuals.project(directions, support))

    def times_covariance(self, directions: Array, sparse: bool = False) -> Array:
        return self.combine_samples(
            self.project(directions, self.support(directions) if sparse else None) / self.degrees
        )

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
        task = Task(kernel, self.input_type, settings, sliced or {}, shared, combine, width, origin=origin)
        found = self.storage.sweep(task, "Features")
        if origin is not None and "level" in found:
            found["level"] = found["level"] + self.backend.asarray(origin.values, self.like, self.input_type)
        return found

    def for_each_standardized(
        self,
        kernel: Callable[..., Partial],
        settings: dict[str, Any],
        shared: dict[str, Array],
        combine: str,
        width: int | None,
    ) -> dict[str, Array]:
        """The same on centred and standardised features, with zeros in the gaps."""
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
        """A copy of some features, in ascending order, or of all, as rows (..., k, n)."""
        return self.model.forward(self.residuals.columns(None, positions))

    def host_copy(self, positions: np.ndarray) -> np.ndarray:
        """Return some features (..., n, k) as they are, with NaN in their gaps, each up to a constant."""
        values = self.storage.values(positions, new_origin(self.storage))
        return self.backend.to_host(values).astype(float)

    def kinship_among(self, rows: list[int], most_markers: int) -> np.ndarray:
        """Of a few people of genotypes, on evenly spaced markers."""
        some = SomeColumns(self.storage, np.arange(0, self.n_features, 1 + self.n_features // most_markers))
        return self.backend.to_host(kinship_matrix(SomeRows(some, rows)))

    # Second moments

    def unweighted_gram(self) -> Array:
        return (
            self.gram()
            if self.model.root is None
            else self.model.changed(weights=None).sandwich(self.residuals.gram())
        )

    def gram(self, features: Array | None = None) -> Array:
        """The n x n inner products of the samples, on all features or on those marked true."""
        if features is not None:
            return self.model.sandwich(self.residuals.gram(features))
        gram = self.residuals.gram()
        if self._is_scanned_model and self.model.is_plain and not self.is_pairwise:
            return gram
        return self.cached("gram", lambda: self.model.sandwich(gram))

    def rescaled_gram(self, factors: Array) -> Array:
        """With each feature multiplied by its factor (..., d). Gaps hold the mean."""
        faults.check_square(self.storage, self.n_samples)
        task = self.residuals.task(
            kernels.weighted_gram, {"factors": self.residuals.factors() * factors[..., None, :]}, {}
        )
        return self.model.sandwich(self.storage.sweep(task, "Gram matrix")["gram"])

    def covariance(self) -> Array:
        """The d x d covariance of tall data."""
        return self.cached("covariance", lambda: self.residuals.covariance_under(self.model))

    def eigenvalues(self) -> Array:
        """All `max_rank` sample eigenvalues, descending, with exact zeros past the rank."""

        def solve() -> Array:
            found = self._known.get(("solution", True))
            if found is not None and found.pairs.values.shape[-1] == self.max_rank and self._memory is None:
                return solvers.without_rounding(found.pairs.values)
            square = self.covariance() if self.is_tall else self.gram() / self.degrees
            return solvers.all_eigenvalues(square, self.max_rank)

        return self.cached("eigenvalues", solve)

    def largest_eigenvalue(self, features: Array | None = None) -> solvers.Largest:
        """With the sum of the squares of all, from the last solution for all the features or for some."""
        if features is None and "eigenvalues" in self._known:
            values = self.xp.astype(self.eigenvalues(), self.backend.widest_float(self.like))
            return solvers.Largest(self.eigenvalues()[..., :1], squared_norms(values), True)
        if ("solution", features is None) not in self._known:
            self.eigenpairs(1, features)
        pairs, squares, is_exact = self._known["solution", features is None]
        return solvers.Largest(pairs.values[..., :1], squares, is_exact)

    def eigenpairs(self, count: int, features: Array | None = None) -> Eigenpairs:
        """Leading sample eigenvalues and their unit score vectors (..., count, n).

        `features` restricts the data to those marked true.
        """
        found = self._known.get(("solution", True))
        if features is not None:
            found = self._solve(count, features)
        elif found is None or found.pairs.values.shape[-1] < count:
            key = ("eigenpairs", count, self.options.solver, self.context.needs.spectrum)
            found = self.cached(key, lambda: self._solve(count, None))
        self._known["solution", features is None] = found
        return Eigenpairs(found.pairs.values[..., :count], found.pairs.vectors[..., :count, :])

    def _solve(self, count: int, features: Array | None) -> solvers.Solution:
        columns = None if features is None or self.is_pairwise else self.support(features)
        if columns is not None and count <= len(columns) < self.n_samples:
            few = self.model.forward(self.residuals.columns(features, columns))
            return solvers.through_features(few @ few.mT / self.degrees, count, lambda rows: rows @ few)
        is_free = self.has_gram or "covariance" in self._known or self.context.needs.spectrum
        passes = (
            None if is_free else solvers.affordable_passes(self.storage, self.n_samples, count, self.options)
        )
        if passes is None:
            return self._solve_directly(count, features)

        def times(vectors: Array) -> Array:
            return (
                self.model.forward(self.residuals.gram_times(self.model.adjoint(vectors), features))
                / self.degrees
            )

        vector = self.xp.broadcast_to(self.unit, (*self.stack, self.n_samples))
        directly = self if self.backend.readable(vector) else None
        return solvers.iteratively(
            solvers.Operator(times, vector, lambda: self.variance_of(features), self.storage.shape),
            count,
            passes,
            lambda: (directly or self._detached())._solve_directly(count, features),
        )

    def _solve_directly(self, count: int, features: Array | None) -> solvers.Solution:
        if not self.is_tall:
            return solvers.directly(self.gram(features) / self.degrees, count)
        covariance = self.covariance()
        if features is not None:
            covariance = zero_unless(features[..., None, :] & features[..., :, None], covariance)
        return solvers.through_features(covariance, count, self.project)

"""The data less its fitted values, scaled: the passes over the storage that a fit makes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdlss_backends import Array, DType, Partial, Task

from .._host import fetch, is_small
from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, divide_or_zero, inner_products, sqrt_or_zero, zero_unless
from .._memory import Memory
from .._samples.model import SampleModel
from .._sources.storage import Storage
from .._sources.wrappers import SomeColumns
from . import faults, kernels
from .first_pass import Scanned, Sums, first_pass, measure
from .moments import Moments
from .shortcuts import Scan

# A regression on what is observed trusts no less than this part of the average observed share.
_LEAST_SHARE = 0.25
_TOTALS = ("gram", "features", "observed")  # The first pass adds these up over the features.


class Residuals:
    """Unweighted residuals of `model`, standardised on request, in the unit that makes their variance one.

    Nothing is read until it is first needed. The first pass makes the Gram matrix too if `request` says so,
    or if that is what is needed first. With a `memory` it is made once, in the widest type.
    """

    def __init__(
        self,
        storage: Storage,
        model: SampleModel,
        request: Scan,
        memory: Memory | None = None,
        sums: Sums | None = None,
    ) -> None:
        self.storage = storage
        self.model = model
        self.request = request
        self.dtype = model.dtype
        self.backend = storage.backend
        self.xp = storage.backend.xp
        self._memory = memory
        self._sums = sums
        self._scanned: Scanned | None = None
        self._gram: Array | None = None
        self._fetched: dict[str, Array | None] | None = None

    def scan(self, gram: bool = False) -> Scanned:
        """Make the first pass, if it has not been made.

        With `gram`, it would then make the Gram matrix too.
        """
        if self._scanned is None:
            sums = self._sums
            if sums is not None:
                self._scanned = first_pass(self.storage, self.model, self.request, lambda: sums)
            elif self._memory is not None:
                self._scanned = first_pass(self.storage, self.model, self.request, self._recalled_sums)
            else:
                request = self.request.with_gram() if gram else self.request
                self._scanned = first_pass(self.storage, self.model, request)
            self._gram = self._scanned.gram
        return self._scanned

    def _recalled_sums(self) -> Sums:
        def read() -> Sums:
            widest = self.model.changed(dtype=self.backend.widest_float(self.storage.like))
            return measure(self.storage, widest, self.request)

        assert self._memory is not None
        arrays, origin = self._memory.recall("first pass", read)
        # Copies, since some become fields of a result, which its owner may change.
        return Sums({name: self.xp.astype(a, self.dtype, copy=True) for name, a in arrays.items()}, origin)

    def on_features(self, kept: np.ndarray) -> "Residuals":
        """Return the residuals of the features marked true, for a model without pairwise gaps.

        Their sums are these less those of the other features, so only the others are read.
        """
        request = self.request.with_gram()
        scanned = self.scan(gram=True)
        whole = {**scanned.sums.arrays, "gram": self.gram() * scanned.moments.unit[..., None] ** 2}
        others = measure(SomeColumns(self.storage, np.flatnonzero(~kept)), self.model, request).arrays
        columns = np.flatnonzero(kept)
        arrays = {
            name: array - others[name] if name in _TOTALS else self.backend.take_columns(array, columns)
            for name, array in whole.items()
            if name in others
        }
        return Residuals(SomeColumns(self.storage, columns), self.model, request, sums=Sums(arrays, None))

    def in_type(self, dtype: DType) -> "Residuals":
        return Residuals(self.storage, self.model.changed(dtype=dtype), self.request, self._memory)

    @property
    def moments(self) -> Moments:
        return self.scan().moments

    @property
    def has_gram(self) -> bool:
        return self._gram is not None or self.request.gram

    @property
    def has_gaps(self) -> bool:
        return self.request.missing != "raise" and self.moments.sample_shares is not None

    @property
    def is_pairwise(self) -> bool:
        return self.request.missing == "pairwise" and self.has_gaps

    def small_arrays(self) -> dict[str, Array | None]:
        """Return what a sample space is made of: on the host if it is small, and else beside the data."""
        gram = self.gram()
        scanned = self.scan()
        arrays = {
            "gram": gram,
            "unit": scanned.moments.unit,
            "n_varying": scanned.n_varying,
            "shares": scanned.moments.sample_shares,
        }
        if not is_small(gram):
            return arrays
        if self._fetched is None:
            absent = {name: array for name, array in arrays.items() if name not in scanned.fetched}
            needs_read = any(array is not None for array in absent.values())
            found = dict(zip(absent, fetch(*absent.values()), strict=True)) if needs_read else absent
            self._fetched = {**scanned.fetched, **found}
        return self._fetched

    # Products

    def factors(self, features: Array | None = None) -> Array:
        """Return what each feature is multiplied by, (..., 1, d), with zeros for those not marked true."""
        moments = self.moments
        factors = self.xp.ones_like(moments.mean) if moments.scale is None else 1 / moments.scale
        if features is not None:
            factors = zero_unless(features[..., None, :], factors)
        return factors / moments.unit[..., None]

    def task(
        self,
        kernel: Callable[..., Partial],
        sliced: dict[str, Array],
        shared: dict[str, Array],
        linear: bool = False,
    ) -> Task:
        """Return the task of a kernel, with the arguments by which `kernels.residuals` centres a block.

        A result that is `linear` in the data can lose the covariates afterwards, unless gaps must be filled
        around them. If the means are small, it needs no centring at all.
        """
        moments = self.moments
        small_means = self.scan().small_means
        sliced = {**sliced, "mean": moments.mean}
        if moments.coefficients is not None and (self.has_gaps or not linear):
            sliced["coefficients"] = moments.coefficients
            shared = {**shared, "basis": self.model.design[1:, :].mT}
        options = {"missing": self.has_gaps}
        if linear and small_means:
            options["raw"] = True
        return Task(
            kernel,
            self.dtype,
            options=options,
            sliced=sliced,
            shared=shared,
            width=self.storage.thin_width(small_means) if linear else None,
            origin=moments.origin,
            only_products="raw" in options,
        )

    def scaled(self, rows: Array) -> Array:
        return rows if self.moments.scale is None else rows / self.moments.scale

    def sums(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples in the data's units, for weights that sum to zero."""
        task = self.task(kernels.combine_samples, {}, {"weights": weights}, linear=True)
        return self.storage.sweep(task, "Loadings")["product"]

    def combine(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the samples, for weights that are orthogonal to the design."""
        sums = self.sums(weights / self.moments.unit[..., None])
        if self.moments.scale is not None and isinstance(sums, np.ndarray):
            sums /= self.moments.scale  # in place, since fresh memory costs more than the division
            return sums
        return self.scaled(sums)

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
        task = self.task(kernels.regress_observed, {}, shared)
        return self.scaled(self.storage.sweep(task, "Loadings")["product"])

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Return scores (..., m, n), from which a model must still remove its design."""
        sliced = {"directions": self.scaled(directions)}
        unit = self.moments.unit[..., None]
        if not self.is_pairwise:
            if (
                self.scan().small_means
                and support is not None
                and len(support) > self.storage.shape[-1] // 12
            ):
                support = None  # Gathering so many would cost more than a raw product with all.
            task = self.task(kernels.project, sliced, {}, linear=True)
            return self.storage.sweep(task, "Scores", support)["product"] / unit

        # Each sample is fitted to the directions on the features that it has, as `transform` does it.
        overlaps = inner_products(directions, directions)
        inverse_lengths = divide_or_zero(1.0, sqrt_or_zero(diagonal(overlaps)))[..., None]
        task = self.task(kernels.project_observed, {**sliced, "components": directions * inverse_lengths}, {})
        found = self.storage.sweep(task, "Scores", support)
        floor = _LEAST_SHARE * self.moments.sample_shares[..., None, :]  # type: ignore[index]
        coefficients = solve_each(found["overlap"], found["product"] * inverse_lengths, floor)
        return overlaps @ (inverse_lengths * coefficients) / unit

    def gram_times(self, vectors: Array, features: Array | None = None) -> Array:
        """Vectors that are orthogonal to the design, times the Gram matrix, without forming it."""
        task = self.task(
            kernels.gram_times, {"factors": self.factors(features)}, {"vectors": vectors}, linear=True
        )
        return self.storage.sweep(task, "Iterating")["product"]

    def gram(self, features: Array | None = None) -> Array:
        """The n x n inner products of the samples, on all features or on those marked true."""
        faults.check_square(self.storage, self.model.n_samples)
        pair_factors = self.scan(gram=features is None).pair_factors
        if features is not None:
            gram = self._products(features)
            return gram if pair_factors is None else gram * pair_factors
        if self._gram is None:
            key = ("gram", str(self.dtype), self.request.allows_constant)
            gram = self._products() if self._memory is None else self._memory.recall(key, self._products)
            self._gram = self._centred_again(gram)
        return self._gram

    def _centred_again(self, gram: Array) -> Array:
        """This cancels the rounding of the stored means."""
        return self.model.residuals(self.model.residuals(gram).mT)

    def partial_gram(self, marked: np.ndarray) -> Array:
        """Return the part of the Gram matrix that comes from the features marked true. Only they are read."""
        faults.check_square(self.storage, self.model.n_samples)
        task = self.task(kernels.weighted_gram, {"factors": self.factors()}, {})
        return self._centred_again(self.storage.sweep(task, "Gram matrix", np.flatnonzero(marked))["gram"])

    def split_gram(self, marked: np.ndarray) -> Array:
        """Return `partial_gram`, and add the rest to make the whole, so that no feature is read twice."""
        part = self.partial_gram(marked)
        if self._gram is None:
            self._gram = part + self.partial_gram(~marked)
        return part

    def _products(self, features: Array | None = None) -> Array:
        columns = None if features is None else self.storage.support(features)
        task = self.task(kernels.weighted_gram, {"factors": self.factors(features)}, {})
        return self.storage.sweep(task, "Gram matrix", columns)["gram"]

    def columns(self, features: Array | None, columns: np.ndarray | None) -> Array:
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
            task._replace(
                sliced=per_sample, shared=task.sliced, origin=task.origin and task.origin.transposed()
            ),
            "Covariance",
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
            origin=self.moments.origin,
        )
        return self.storage.sweep(task, "Features")

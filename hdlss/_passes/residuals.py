"""The data less its fitted values, scaled: the passes that follow the first one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, Coding, Partial, Task

from .._host import fetch, is_small, send
from .._linalg.systems import solve_each
from .._linalg.vectors import diagonal, divide_or_zero, inner_products, sqrt_or_zero, zero_unless
from .._memory import Memo, Memory
from .._samples.model import SampleModel
from .._sources.storage import Storage
from .._sources.wrappers import SomeColumns
from . import faults, kernels
from .first_pass import FirstPass, SampleSums, Sums, judged, measure
from .moments import Moments
from .scan import Scan

# A regression on what is observed trusts no less than this part of the average observed share.
_LEAST_SHARE = 0.25
_TOTALS = ("gram", "features", "observed")  # The first pass adds these up over the features.


def first_pass(
    storage: Storage,
    model: SampleModel,
    request: Scan,
    memory: Memory | None = None,
    sums: Sums | None = None,
) -> "Residuals":
    """Read the data, unless its `sums` are given. With a `memory` it is read once, in the widest type."""
    if memory is not None:
        widest = model.changed(dtype=storage.backend.widest_float(storage.like))
        arrays, origin = memory.recall("first pass", lambda: measure(storage, widest, request))
        # These are copies, since some become fields of a result, which its owner may change.
        copies = {name: storage.backend.xp.astype(a, model.dtype, copy=True) for name, a in arrays.items()}
        sums = Sums(copies, origin)
    found = judged(storage, model, request, measure(storage, model, request) if sums is None else sums)
    has_gaps = found.moments.sample_shares is not None
    later = Memo(memory, ("residuals", str(model.dtype), request.allows_constant))
    is_pairwise = has_gaps and request.missing == "pairwise"
    return Residuals(storage, model, request, found, found.moments, has_gaps, is_pairwise, later)


class Residuals(NamedTuple):
    """Unweighted residuals of `model`, standardised on request, in the unit that makes their variance one."""

    storage: Storage
    model: SampleModel
    request: Scan
    first: FirstPass
    moments: Moments
    has_gaps: bool
    is_pairwise: bool  # Whether there are gaps, and two samples are compared on the features that both have.
    later: Memo  # It keeps a Gram matrix that the first pass did not make.

    def on_features(self, kept: np.ndarray) -> "Residuals":
        """Return the residuals of the features marked true, for a model without pairwise gaps.

        Their sums are these less those of the other features, so only the others are read.
        """
        request = self.request._replace(gram=True)
        whole = {**self.first.sums.arrays, "gram": self.gram() * self.moments.unit[..., None] ** 2}
        others = measure(SomeColumns(self.storage, np.flatnonzero(~kept)), self.model, request).arrays
        columns = np.flatnonzero(kept)
        take_columns = self.storage.backend.take_columns
        arrays = {
            name: array - others[name] if name in _TOTALS else take_columns(array, columns)
            for name, array in whole.items()
            if name in others
        }
        return first_pass(SomeColumns(self.storage, columns), self.model, request, sums=Sums(arrays, None))

    def sample_sums(self) -> SampleSums:
        """Return what a sample space is made of, with a pass for the Gram matrix if the first made none."""
        found = self.first.samples
        if found.gram is not None:
            return found
        if "fetched" not in self.later.known:
            found = found._replace(gram=self.gram())
            self.later.known["fetched"] = SampleSums(*fetch(*found)) if is_small(found.gram) else found
        return self.later.known["fetched"]

    # Products

    def factors(self, features: Array | None = None) -> Array:
        """Return what each feature is multiplied by, (..., 1, d), with zeros for those not marked true."""
        moments = self.moments
        factors = (
            self.storage.backend.xp.ones_like(moments.mean) if moments.scale is None else 1 / moments.scale
        )
        if features is not None:
            factors = zero_unless(features[..., None, :], factors)
        return factors / moments.unit[..., None]

    def task(
        self,
        kernel: Callable[..., Partial],
        sliced: dict[str, Array],
        shared: dict[str, Array],
        is_linear: bool = False,
        **facts: Any,
    ) -> Task:
        """Return the task of a kernel on centred blocks. `facts` are further fields of the task.

        A result that `is_linear` in the data can lose the covariates afterwards, unless gaps must be filled
        around them.
        """
        moments = self.moments
        sliced = {**sliced, "centre": moments.mean}
        if moments.coefficients is not None and (self.has_gaps or not is_linear):
            sliced["coefficients"] = moments.coefficients
            shared = {**shared, "basis": self.model.design[1:, :].mT}
        coding = Coding(self.model.dtype, self.has_gaps)
        return Task(kernel, coding, sliced=sliced, shared=shared, origin=moments.origin, **facts)

    def scaled(self, rows: Array) -> Array:
        return rows if self.moments.scale is None else rows / self.moments.scale

    def sums(self, weights: Array, is_scaled: bool = False) -> Array:
        """Return weighted sums (..., m, d) of the samples, for weights that are orthogonal to the design.

        They are in the data's units, or if it `is_scaled` over each feature's scale.
        """
        scale = self.moments.scale
        sliced = {"factors": 1 / scale} if is_scaled and scale is not None else {}
        task = self.task(kernels.combine_samples, sliced, {"weights": weights}, is_linear=True, is_lazy=True)
        return self.storage.sweep(task, "Loadings")["product"]

    def regress(self, regressors: Array, root: Array) -> Array:
        """Each feature's coefficients (..., k, d) on orthonormal rows, over the samples that have it."""
        shares = self.moments.sample_shares
        shared = {
            "regressors": regressors,
            "root": root / self.moments.unit[..., None],
            "floor": _LEAST_SHARE * self.storage.backend.xp.mean(shares, axis=-1, keepdims=True)[..., None],
        }
        task = self.task(kernels.regress_observed, {}, shared, height=2 * regressors.shape[-2] ** 2)
        return self.scaled(self.storage.sweep(task, "Loadings")["product"])

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Return scores (..., m, n), from which a model must still remove its design."""
        scale = self.moments.scale
        unit = self.moments.unit[..., None]
        if not self.is_pairwise:
            sliced = (
                {"directions": directions}
                if scale is None
                else {"directions": directions, "factors": 1 / scale}
            )
            task = self.task(kernels.project, sliced, {}, is_linear=True, is_lazy=True)
            return self.storage.sweep(task, "Scores", support)["product"] / unit

        # Each sample is fitted to the directions on the features that it has, as `transform` does it.
        overlaps = inner_products(directions, directions)
        inverse_lengths = divide_or_zero(1.0, sqrt_or_zero(diagonal(overlaps)))[..., None]
        sliced = {"directions": self.scaled(directions), "components": directions * inverse_lengths}
        task = self.task(kernels.project_observed, sliced, {}, height=directions.shape[-2] ** 2)
        found = self.storage.sweep(task, "Scores", support)
        floor = _LEAST_SHARE * self.moments.sample_shares[..., None, :]  # type: ignore[index]
        coefficients = solve_each(found["overlap"], found["product"] * inverse_lengths, floor)
        return overlaps @ (inverse_lengths * coefficients) / unit

    def gram_times(self, vectors: Array, features: Array | None = None) -> Array:
        """Vectors that are orthogonal to the design, times the Gram matrix, without forming it."""
        sliced = {"factors": self.factors(features)}
        task = self.task(kernels.gram_times, sliced, {"vectors": vectors}, is_linear=True, is_lazy=True)
        return self.storage.sweep(task, "Iterating")["product"]

    def products(self, factors: Array, columns: np.ndarray | None = None) -> Array:
        """Return the samples' inner products with these factors, on all the columns or on some."""
        faults.check_room(self.storage, 0, self.model.n_samples)
        task = self.task(kernels.gram, {"factors": factors}, {}, is_lazy=True, is_square=True)
        return self.storage.sweep(task, "Gram matrix", columns)["gram"]

    def gram(self, features: Array | None = None) -> Array:
        """Return the samples' inner products beside the data, on all features or on those marked true."""
        pair_factors = self.first.pair_factors
        if features is not None:
            gram = self.products(self.factors(features), self.storage.support(features))
            return gram if pair_factors is None else gram * pair_factors
        if "gram" not in self.later.known and self.first.samples.gram is not None:
            self.later.known["gram"] = send(self.first.samples.gram, self.storage.like)
        return self.later.get("gram", lambda: self._centred_again(self.products(self.factors())))

    def _centred_again(self, gram: Array) -> Array:
        """This cancels the rounding of the stored means."""
        return self.model.residuals(self.model.residuals(gram).mT)

    def partial_gram(self, marked: np.ndarray) -> Array:
        """Return the part of the Gram matrix that comes from the features marked true. Only they are read."""
        return self._centred_again(self.products(self.factors(), np.flatnonzero(marked)))

    def split_gram(self, marked: np.ndarray) -> Array:
        """Return `partial_gram`, and add the rest to make the whole, so that no feature is read twice."""
        part = self.partial_gram(marked)
        self.later.known["gram"] = part + self.partial_gram(~marked)
        return part

    def columns(self, features: Array | None, columns: np.ndarray | None) -> Array:
        """A few features as rows (..., k, n)."""
        task = self.task(kernels.values, {"factors": self.factors(features)}, {})
        return self.storage.sweep(task, "Columns", columns)["values"].mT

    def _arrays_of(self, model: SampleModel) -> dict[str, Array]:
        root = model.weigh(self.storage.backend.xp.ones_like(model.design[:1, :]))
        return {
            "design": model.design_of_all,
            "estimator": model.spread(model.estimator),
            "root": model.spread(root),
        }

    def variances_under(self, model: SampleModel) -> Array:
        task = self.task(kernels.squares_under, {"factors": self.factors()}, self._arrays_of(model))
        variances = self.storage.sweep(task, "Variances")["squares"][..., 0, :] / model.degrees
        return variances / self.moments.feature_shares if self.is_pairwise else variances

    def covariance_under(self, model: SampleModel) -> Array:
        """The d x d covariance of tall data. The pass runs over the transpose, a few samples at a time."""
        faults.check_room(self.storage, 0, self.storage.shape[-1])
        task = self.task(kernels.scatter, {"factors": self.factors()}, {}, is_square=True)
        of_samples = self._arrays_of(model)
        if "basis" in task.shared:
            of_samples["covariates"] = task.shared["basis"].mT
        turned = task._replace(
            options={"centring": tuple(task.sliced)},
            sliced=of_samples,
            shared={f"own_{name}": array for name, array in task.sliced.items()},
            origin=task.origin and task.origin.transposed(),
        )
        found = self.storage.transposed().sweep(turned, "Covariance")
        return (found["products"] - found["sums"].mT @ found["coefficients"]) / model.degrees

"""The centred matrix: the few products through which every method sees its data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from hdlss_backends import Array, Partial, Task

from .._linalg import spectrum
from .._linalg.spectrum import Eigenpairs
from .._linalg.vectors import count_true, demean, diagonal, unit_rows, zero_unless
from .._options import DATA, with_defaults
from .._sources.mistakes import warn_of_mistakes
from .._sources.storage import Storage
from . import faults, kernels
from .moments import Moments
from .opening import open_storage, working_on

# Running sums down longer columns lose digits in float32.
_LONG_COLUMN = 8192
_EIGH_COPIES = 6
_PER_FEATURE_COPIES = 5


class CentredMatrix:
    """The data, centred, standardised on request, and divided by `unit` so that its total variance is one.

    Working in that unit keeps every method's squares and thresholds in range, whatever the data's size.
    Vectors are rows throughout. Nothing is read until it is first needed.
    """

    def __init__(
        self,
        storage: Storage,
        standardize: bool,
        missing: str,
        variances: bool,
    ) -> None:
        self.storage = storage
        self.backend, self.xp, self.dtype = storage.backend, storage.backend.xp, storage.dtype
        self.batch, self.n_samples, self.n_features = storage.shape[:-2], *storage.shape[-2:]
        self.samples, self.features = storage.samples, storage.features
        self.missing = missing
        self.is_tall = self.n_samples > self.n_features
        self.max_rank = min(self.n_samples - 1, self.n_features)
        self._standardize = bool(standardize)
        self._has_gaps = missing == "mean"
        self._wants_variances = variances
        self._moments: Moments | None = None
        self._gram: Array | None = None
        self._covariance: Array | None = None
        self._eigenvalues: Array | None = None

    def require_samples(self, count: int, purpose: str) -> None:
        if self.n_samples < count:
            raise ValueError(
                f"{purpose} needs at least {count} samples, but X has n_samples={self.n_samples}."
            )

    def require_room_for(self, n_directions: int) -> None:
        shape = (*self.batch, n_directions, self.n_features)
        faults.check_memory(self.storage, shape, _PER_FEATURE_COPIES, "Use fewer components or features.")
        # A block holds whole columns, at least sixteen of them.
        block = (self.n_samples, max(n_directions, min(self.n_features, 16)))
        faults.check_memory(
            self.storage, block, 3, "Use fewer samples, or pass X.T if its rows are features."
        )

    def asarray(self, values: Any) -> Array:
        """Host numbers, in the working type and on the data's device."""
        return self.backend.asarray(values, self.storage.like, self.dtype)

    def output(self, values: Array) -> Array:
        """Values in the input's floating type; a single one as a scalar, if the library has those."""
        values = self.xp.astype(values, self.storage.dtype, copy=False)
        return values if values.ndim else values[()]

    # Moments

    @property
    def moments(self) -> Moments:
        return self._moments or self._scan(gram=False)

    @property
    def total_variance(self) -> Array:
        return self.moments.total_variance

    @property
    def variances(self) -> Array:
        """Each feature's variance. Ask `centred` for them, and they come with the first pass."""
        variances = self.moments.variances
        assert variances is not None
        return variances

    @property
    def n_varying(self) -> Array:
        """The number (..., 1) of features that are not constant, as a float."""
        return count_true(self.variances > 0, self.dtype)

    def _scan(self, gram: bool) -> Moments:
        xp, degrees = self.xp, self.n_samples - 1
        self.require_room_for(1)
        options = {
            "standardize": self._standardize,
            "missing": self._has_gaps,
            "resolution": self.storage.resolution,
            "gram": gram,
            "squares": self._wants_variances or not gram,
        }
        long_columns = self.n_samples > _LONG_COLUMN and not gram
        dtype = self.backend.widest_float(self.storage.like) if long_columns else self.dtype
        found = self.storage.sweep(Task(kernels.scan, dtype, options, {}, {}), "Reading")
        found = {name: xp.astype(array, self.dtype, copy=False) for name, array in found.items()}
        squares = diagonal(found["gram"]) if gram else found["squares"][..., 0, :]
        total = xp.sum(squares, axis=-1, keepdims=True) / degrees
        faults.check_finite(total, self.storage, self._has_gaps)
        if self._has_gaps:
            faults.check_observed(found["observed"] == 0, self.storage)
        faults.check_variance(
            total / self.n_features,
            None if self._standardize else found["mean"],
            self.storage,
            self._has_gaps,
        )
        fixed_total = self.backend.stop_gradient(total)
        variances = found["squares"][..., 0, :] / degrees / fixed_total if "squares" in found else None
        if gram:
            self._gram = found["gram"] / fixed_total[..., None]
        self._moments = Moments(
            found["mean"], found.get("scale"), xp.sqrt(fixed_total), total / fixed_total, variances
        )
        return self._moments

    # Products

    def _rescaled(self, rows: Array) -> Array:
        """Rows over the features, divided as the centred data is."""
        scale = self.moments.scale
        return (rows if scale is None else rows / scale) / self.moments.unit[..., None]

    def _factors(self, features: Array | None) -> Array:
        ones = self.xp.ones_like(self.moments.mean)
        return self._rescaled(ones if features is None else zero_unless(features[..., None, :], ones))

    def _task(
        self, kernel: Callable[..., Partial], sliced: dict[str, Array], shared: dict[str, Array]
    ) -> Task:
        return Task(
            kernel, self.dtype, {"missing": self._has_gaps}, {"mean": self.moments.mean, **sliced}, shared
        )

    def combine_samples(self, weights: Array) -> Array:
        """Weighted sums (..., m, d) of the centred samples, for weights (..., m, n)."""
        # Centred weights cancel the rounding of the stored means.
        weights = demean(weights) / self.moments.unit[..., None]
        task = self._task(kernels.combine_samples, {}, {"weights": weights})
        product = self.storage.sweep(task, "Loadings")["product"]
        return product if self.moments.scale is None else product / self.moments.scale

    def support(self, directions: Array) -> np.ndarray | None:
        """The features that any direction uses, if they are few enough to be worth reading alone."""
        return self.storage.support(directions)

    def project(self, directions: Array, support: np.ndarray | None = None) -> Array:
        """Scores (..., m, n) on directions (..., m, d). With their `support`, only that is read."""
        scale = self.moments.scale
        task = self._task(
            kernels.project, {"directions": directions if scale is None else directions / scale}, {}
        )
        return demean(self.storage.sweep(task, "Scores", support)["product"]) / self.moments.unit[..., None]

    def times_covariance(self, directions: Array, sparse: bool = False) -> Array:
        return self.combine_samples(
            self.project(directions, self.support(directions) if sparse else None) / (self.n_samples - 1)
        )

    def reduce_features(
        self, kernel: Callable[..., Partial], options: dict[str, Any], shared: dict[str, Array], combine: str
    ) -> dict[str, Array]:
        """Combine `kernel(columns, **options, **shared)` over blocks of standardised columns."""
        sliced = {"mean": self.moments.mean, "scale": self.moments.scale}
        options = {"kernel": kernel, "missing": self._has_gaps, **options}
        task = Task(kernels.on_standardized, self.dtype, options, sliced, shared, combine)
        return self.storage.sweep(task, "Features")

    # Second moments

    def _require_square(self, size: int) -> None:
        faults.check_memory(self.storage, (*self.batch, size, size), _EIGH_COPIES, "Use fewer samples.")

    def gram(self, features: Array | None = None) -> Array:
        """The n x n inner products of the samples, on all features or on those marked true."""
        self._require_square(self.n_samples)
        if features is None and self._moments is None:
            self._scan(gram=True)
        if features is None and self._gram is not None:
            return self._gram
        columns = None if features is None else self.support(features)
        task = self._task(kernels.weighted_gram, {"factors": self._factors(features)}, {})
        gram = demean(demean(self.storage.sweep(task, "Gram matrix", columns)["gram"]).mT)
        if features is None:
            self._gram = gram
        return gram

    def covariance(self, samples: Array | None = None) -> Array:
        """The d x d covariance of tall data, over all samples or over those marked true."""
        self._require_square(self.n_features)
        if samples is None and self._covariance is not None:
            return self._covariance
        xp = self.xp
        included = (
            self.asarray(np.ones(self.n_samples)) if samples is None else xp.astype(samples, self.dtype)
        )
        count = xp.sum(included, axis=-1)[..., None, None]
        shared = {"mean": self.moments.mean, "factors": self._factors(None)}
        task = Task(
            kernels.scatter,
            self.dtype,
            {"missing": self._has_gaps},
            {"included": included[..., None, :]},
            shared,
        )
        by_rows = self.storage.transposed()
        found = by_rows.sweep(task, "Covariance")
        covariance = (found["products"] - found["sums"].mT @ found["sums"] / count) / (count - 1)
        if samples is None:
            self._covariance = covariance
        return covariance

    def eigenvalues(self) -> Array:
        """All min(n - 1, d) sample eigenvalues, descending, with exact zeros past the rank."""
        if self._eigenvalues is None:
            matrix = self.covariance() if self.is_tall else self.gram() / (self.n_samples - 1)
            values = spectrum.eigenvalues(matrix)[..., : self.max_rank]
            self._eigenvalues = zero_unless(values > spectrum.rounding_level(values), values)
        return self._eigenvalues

    def eigenpairs(self, count: int, features: Array | None = None) -> Eigenpairs:
        """Leading sample eigenvalues and their unit score vectors (..., count, n), from the smaller side.

        `features` restricts the data to those marked true.
        """
        degrees = self.n_samples - 1
        columns = None if features is None else self.support(features)
        if columns is not None and count <= len(columns) < self.n_samples:
            task = self._task(kernels.weighted_columns, {"factors": self._factors(features)}, {})
            few = demean(self.storage.sweep(task, "Columns", columns)["columns"].mT)
            values, directions = spectrum.eigenpairs(few @ few.mT / degrees, count)
            return Eigenpairs(values, unit_rows(directions @ few))
        if not self.is_tall:
            return spectrum.eigenpairs(self.gram(features) / degrees, count)
        covariance = self.covariance()
        if features is not None:
            covariance = zero_unless(features[..., None, :] & features[..., :, None], covariance)
        values, directions = spectrum.eigenpairs(covariance, count)
        return Eigenpairs(values, unit_rows(self.project(directions)))


@contextmanager
def centred(
    X: Any,
    given: Mapping[str, Any],
    allowed: Sequence[str] = DATA,
    *,
    variances: bool = False,
    widest: bool = False,
    studentize: bool = False,
) -> Iterator[CentredMatrix]:
    """Open `X`. A method does all its work inside this context, which fixes precision and threads.

    `variances` makes the first pass collect them, and `widest` computes in float64 where the device has it.
    `studentize` standardises whatever the options say.
    """
    options = with_defaults(given, allowed)
    standardize, missing = options["standardize"] or studentize, options["missing"]
    if standardize not in (True, False):
        raise TypeError(f"standardize must be True or False, not {standardize!r}.")
    storage = open_storage(X, options)
    data = CentredMatrix(storage, standardize, missing, variances)
    if widest:
        data.dtype = storage.backend.widest_float(storage.like)
    data.require_samples(2, "Centring")
    warn_of_mistakes(storage)
    with working_on(storage, options["progress"]):
        yield data

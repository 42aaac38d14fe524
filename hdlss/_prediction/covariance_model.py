"""A normal law for wide data, and what it says of new samples."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypedDict, Unpack

import numpy as np

from hdlss_backends import Array, namespace, record, to_host

from .._conditions import happens
from .._errors import warn
from .._labels import tables
from .._labels.designs import Design
from .._linalg.vectors import count_true
from .._matrix import Fitted, NewSamples, matched_to
from .._matrix.fitted import as_rows, is_mapped_sample
from .._names.names import Labels, Names
from .._results import STATIC, Result, on_its_device
from .._saving.writing import write_fit
from .._sources.provenance import Provenance
from .._types import Assume, Data, Missing, NameList, Sheet
from ..warnings import FewSamplesWarning
from .posterior import Judged, judge, posterior, ranked_shares, whitening_scale

_FEWEST_FOR_5_PERCENT = 19


def _unbatched(values: Array, X: Data) -> Array:
    return values[..., 0] if is_mapped_sample(X) else values


class NewOptions(TypedDict, total=False):
    covariates: Sheet
    feature_names: NameList | None
    missing: Missing
    missing_value: float | None
    sheet: Sheet
    layer: str | None
    like: Array | None
    assume: Assume
    progress: bool


@record
@dataclass(frozen=True, eq=False, repr=False)
class CovarianceModel(Provenance, Result):
    """The result of `covariance`: a normal law with the covariance diag(noise_variances) + C' C.

    Its methods take new samples, and the keywords `covariates`, `sheet`, `layer`, `feature_names`, `missing`,
    `missing_value`, `like`, `assume` and `progress` of `PCAResult.transform`. With `missing="mean"`, a sample
    with gaps is judged on the features that it has.

    Attributes:
        components: C (..., m, d), with a row for each degree of freedom, in the data's units.
        strengths: Each row's variance over the noise, (..., m).
        noise_variances: Each feature's own (..., d). With `standardize`, a feature that was constant in
            training has no unit to be judged in. It has 0 here, and is left out of every distance.
        mean: Feature means (..., d).
        distances: The squared distance (..., n) of each training sample from the others; 0 if it has none.
        subject_shares: With `subjects`, one over the size of each sample's subject, (..., n); else None.
        missing: How NaN is treated unless told otherwise.
        feature_names: A tuple of d names, or None.
        sample_names: A tuple of n names, or None.
    """

    components: Array
    strengths: Array
    noise_variances: Array
    mean: Array
    distances: Array
    _: KW_ONLY
    subject_shares: Array | None = field(default=None, repr=False)
    method: str = field(default="covariance", repr=False, metadata=STATIC)
    missing: Missing = field(default="raise", metadata=STATIC)
    feature_names: Labels | None = field(default=None, metadata=STATIC)
    sample_names: Labels | None = field(default=None, metadata=STATIC)
    design: Design | None = field(default=None, metadata=STATIC)
    coefficients: Array | None = field(default=None, repr=False)
    missing_value: float | None = field(default=None, metadata=STATIC)
    mean_remainder: Array | None = field(default=None, repr=False)
    feature_keys: Labels | None = field(default=None, repr=False, metadata=STATIC)

    @property
    def _like(self) -> Array:
        return self.components

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.components.shape[:-2])

    @property
    def _scale(self) -> Array:
        """What whitens the noise, (..., d). It is infinite for a feature that is left out."""
        return whitening_scale(self.noise_variances)

    @contextmanager
    def _opened(self, X: Data, options: NewOptions) -> Iterator[NewSamples]:
        unknown = options.keys() - NewOptions.__optional_keys__
        if unknown:
            raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
        scale = self._scale
        features = Names(self.feature_names, self.feature_keys)
        fit = Fitted(
            self.components / scale[..., None, :],
            self.mean,
            scale,
            features,
            self.mean_remainder,
            self.design,
            self.coefficients,
            provenance=self,
        )
        with matched_to(
            X, fit, {"missing": self.missing, "missing_value": self.missing_value, **options}
        ) as new:
            yield new

    def _judge(self, X: Data, options: NewOptions, with_determinant: bool = False) -> Judged:
        X, covariates = as_rows(X, options.get("covariates"))
        with self._opened(X, {**options, "covariates": covariates}) as new:
            return judge(new, self.strengths, with_determinant)

    @on_its_device
    def mahalanobis(self, X: Data, **options: Unpack[NewOptions]) -> Array:
        """Each new sample's squared distance (..., n), as scikit-learn gives it. It is differentiable."""
        return _unbatched(self._judge(X, options).distances, X)

    @on_its_device
    def log_density(self, X: Data, **options: Unpack[NewOptions]) -> Array:
        """The log density (..., n) of each new sample. It is differentiable."""
        return _unbatched(self._judge(X, options, with_determinant=True).log_density(), X)

    @on_its_device
    def pvalue(self, X: Data, **options: Unpack[NewOptions]) -> Array:
        """The rank (..., n) of each new sample's distance among those of the left-out training samples."""
        shares = ranked_shares(self.distances, self.subject_shares)
        if happens(namespace(shares).sum(shares, axis=-1) < _FEWEST_FOR_5_PERCENT - 0.5):
            warn(
                FewSamplesWarning,
                f"With under {_FEWEST_FOR_5_PERCENT} independent training samples no p-value can reach 5 %, "
                "so nothing would be flagged. Add samples, or compare mahalanobis() with the model's "
                "distances.",
            )
        n_features = count_true(self.noise_variances > 0, shares.dtype)
        return _unbatched(self._judge(X, options).pvalues(self.distances, shares, n_features), X)

    @on_its_device
    def impute(self, X: Data, **options: Unpack[NewOptions]) -> Any:
        """New samples with the likeliest values in their gaps, and with any absent features.

        A frame gives a frame that keeps its other columns. Anything else gives an array (..., n, d) in the
        order of the model's features.
        """
        rows, covariates = as_rows(X, options.get("covariates"))
        with self._opened(rows, {**options, "covariates": covariates, "missing": "mean"}) as new:
            xp = namespace(new.components)
            scores = posterior(new, self.strengths).scores
            values = new.values()
            mean = self.mean if self.mean_remainder is None else self.mean + self.mean_remainder
            likeliest = scores @ xp.astype(self.components, new.dtype) + mean[..., None, :]
            if self.coefficients is not None:
                likeliest = likeliest + new.shared["basis"] @ self.coefficients
            filled = xp.where(values == values, values, xp.astype(likeliest, values.dtype))
        if is_mapped_sample(X):
            return filled[..., 0, :]
        if not tables.is_table(X) or filled.ndim > 2:
            return filled
        columns = np.arange(filled.shape[-1]) if new.column_of_each is None else new.column_of_each
        return tables.with_columns(X, to_host(filled), columns, self.feature_names or self.feature_keys)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one `.npz` file at exactly this path, atomically. `hdlss.load` reads it."""
        write_fit(self, path)

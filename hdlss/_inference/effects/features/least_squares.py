"""Weighted least squares for each feature, and the sign flips that give family-wise p-values."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hdlss_backends import Array, to_host

from ...._conditions import happens
from ...._errors import warn
from ...._host import in_numpy
from ...._linalg.moderation import moderate_stack
from ...._linalg.multiplicity import count_reaching
from ...._linalg.projectors import residual_projector
from ...._linalg.spectrum import inverse_root
from ...._linalg.vectors import divide_or_zero, orthonormal_rows, zero_unless
from ...._matrix import CentredMatrix
from ...._types import Moderate
from ....warnings import InestimableWarning
from ...resampling import Resampling, null_distribution, share_reaching, sign_patterns, warn_of_floor
from ..question import Effect
from . import kernels as f_tests
from .weights import SampleWeights

_PATTERNS_PER_PASS = 2**14
# With more covariates for each sample than this, the residuals are rotated before they are flipped.
_HIGH_LEVERAGE = 0.15
# Of the products in hand: what stays in a CPU's cache, and the range that is worth a device's launch.
_CPU_ENTRIES = 2**17
_FEWEST_DEVICE_ENTRIES, _MOST_DEVICE_ENTRIES = 2**20, 2**25


class FeatureFit(NamedTuple):
    """The F test of each feature. Each array is (..., 1, d), or (..., H, d) for the effects."""

    effect: Array
    error: Array  # the effect's standard error
    statistic: Array
    between: Array  # the numerator's degrees of freedom; 0 for a feature that is not tested
    within: Array  # the denominator's
    mean: Array
    n_observed: Array | None = None  # It is None if there are no gaps.
    # The variance of the test is `pooling` times the residual sum of squares, plus the square of `prior`.
    pooling: Array | None = None
    prior: Array | None = None


def _warn_of_untested(data: CentredMatrix, untested: Array) -> None:
    if happens(untested):
        columns = np.flatnonzero(to_host(untested).reshape(-1, data.n_features).any(axis=0)).tolist()
        warn(
            InestimableWarning,
            f"{len(columns):,} features cannot be tested, since their gaps hide the effect or leave no "
            f"residual: {data.features.describe(columns, 'column')}. They get p = 1, and count in no "
            "adjustment. A feature that only one group has may matter all the same.",
        )


class LeastSquares:
    """The passes that regress each feature on the weighted design."""

    def __init__(self, data: CentredMatrix, effect: Effect, weights: SampleWeights) -> None:
        self.data = data
        self.effect = effect
        self.weights = weights
        design = (
            data.xp.concat([data.model.design, data.cohort.asarray(effect.columns.T)], axis=0) * weights.root
        )
        self.n_regressors = design.shape[-2]
        # Both kernels take these.
        self.settings = {
            "missing": weights.has_gaps,
            "center": data.model.has_intercept,
            "n_null": data.model.n_terms,
        }
        self.shared = {
            "design": data.cohort.output(design),
            "basis": data.cohort.output(orthonormal_rows(design)),
            "root": data.cohort.output(weights.root),
        }

    def _width(self, height: int) -> int:
        """Return the width of a block for which a kernel holds `height` numbers of each feature."""
        data = self.data
        n_problems = math.prod(data.stack)
        entries = _CPU_ENTRIES
        if not data.backend.on_cpu(data.like):
            half_of_data = n_problems * data.n_samples * data.n_features // 2
            entries = min(max(half_of_data, _FEWEST_DEVICE_ENTRIES), _MOST_DEVICE_ENTRIES)
        return max(8, entries // (n_problems * height))

    def fit(self, moderate: Moderate) -> FeatureFit:
        """Regress each feature, and shrink the variances toward a trend (True) or a constant ("flat")."""
        data = self.data
        xp = self.data.xp
        found = data.for_each_feature(
            f_tests.estimates,
            {**self.settings, "resolution": data.cohort.resolution},
            {**self.shared, "readout": data.cohort.output(data.cohort.asarray(self.effect.readout))},
            width=self._width(data.n_samples * (self.n_regressors if self.weights.has_gaps else 1)),
        )
        spread = found["spread"]
        degrees = found["within"]
        pooling = divide_or_zero(1.0, degrees)
        prior = xp.zeros_like(degrees)
        if moderate:  # Smyth (2004)
            rows = data.backend.stop_gradient(xp.concat([spread, degrees, found["level"], degrees], axis=-2))
            # With equal or given weights the prior is limma's own, so that the results are limma's too.
            shrink = functools.partial(
                moderate_stack, trend=moderate is True, cautious=data.options.estimates_weights
            )
            rows = in_numpy(shrink, rows)
            spread, degrees, pooling, prior = (rows[..., row : row + 1, :] for row in range(4))
        # Estimated weights add their error to that of the variance: 1 / df grows by the allowance.
        degrees = degrees / (1 + self.weights.allowance * degrees)

        is_testable = (found["between"] > 0) & (degrees > 0)
        if self.weights.has_gaps:
            _warn_of_untested(data, ~is_testable)
        return FeatureFit(
            effect=found["effect"],
            error=xp.where(degrees > 0, found["error"] * zero_unless(found["varies"], spread), xp.nan),
            statistic=divide_or_zero(found["explained"], spread) ** 2,
            between=zero_unless(found["varies"] & is_testable, found["between"]),
            within=degrees,
            mean=found["level"],
            n_observed=found.get("counts"),
            pooling=pooling,
            prior=prior,
        )

    def _residual_basis(self) -> Array:
        """Return orthonormal rows that span the residuals, each near one sample, or a pair's difference.

        With many covariates the residuals depend strongly on each other. Flipped one by one, they partly fall
        back into the covariates' span, and the largest F comes out far too small.
        """
        from scipy.linalg import qr

        covariates = self.effect.null
        _, order = qr(covariates.T, mode="r", pivoting=True)
        chosen = np.sort(order[covariates.shape[1] :])
        projector = residual_projector(self.data.cohort.asarray(covariates) * self.weights.root.mT)
        rows = self.data.backend.take_columns(projector, chosen).mT
        return inverse_root(rows @ rows.mT) @ rows

    def _two_groups(self) -> tuple[tuple[int, ...], ...] | None:
        """Return the samples of each group, if the kernel's shortcut for two plain groups applies."""
        _, codes = np.unique(self.effect.columns, return_inverse=True)
        is_plain = self.n_regressors == 2 and codes.max() == 1 and not self.weights.has_gaps
        if not (is_plain and self.data.backend.on_cpu(self.data.like)):
            return None
        return tuple(tuple(np.flatnonzero(codes == code).tolist()) for code in (0, 1))

    def family_wise(self, fit: FeatureFit, asked: Resampling) -> tuple[Array, Array]:
        """Return the adjusted p-values, and the largest F of each sign pattern (Westfall and Young 1993)."""
        data = self.data
        fixed = data.backend.stop_gradient
        rotates = self.effect.null.shape[1] > max(1, _HIGH_LEVERAGE * data.n_samples)
        signs = sign_patterns(data.degrees if rotates else data.n_samples, asked)
        way_out = "That does not limit pvalue or qvalue; pass n_resamples=0 to leave adjusted_pvalue out."
        warn_of_floor(signs, "adjusted_pvalue", way_out)
        data.cohort.require_memory((signs.number + data.n_features,), 16, "Use fewer resamples.")

        settings: dict[str, Any] = {**self.settings, "groups": self._two_groups()}
        shared = {name: fixed(array) for name, array in self.shared.items()}
        if rotates:
            shared["rotation"] = fixed(data.cohort.output(self._residual_basis()))
        sliced = {"between": fixed(fit.between), "pooling": fixed(fit.pooling), "prior": fixed(fit.prior)}
        n_rows = self.n_regressors
        if rotates:
            n_rows = n_rows + data.n_samples if self.weights.has_gaps else self.effect.columns.shape[1]
        width = self._width(n_rows * max(f_tests.PATTERNS_AT_ONCE, data.n_samples))

        def largest_f(patterns: Array) -> Array:
            arrays = {**shared, "signs": data.cohort.output(patterns)}
            return data.for_each_feature(f_tests.largest_f, settings, arrays, sliced, "maximum", width)[
                "largest"
            ]

        observed = fit.statistic[..., 0, :]
        null = null_distribution(observed[..., :1], signs, largest_f, _PATTERNS_PER_PASS, reads_data=True)
        count = functools.partial(count_reaching, n_null=signs.number)
        reached = in_numpy(count, data.xp.concat([null, observed], axis=-1))
        return share_reaching(reached[..., signs.number :], signs), null

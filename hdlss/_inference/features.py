"""Which features an effect moves: weighted least squares for each, and sign flips for all together."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, to_host

from .._conditions import happens
from .._docstrings import documented
from .._errors import warn
from .._labels.designs import orthonormalizer
from .._linalg.moderation import moderate_stack
from .._linalg.multiplicity import count_reaching, f_pvalues, holm
from .._linalg.spectrum import matrix_root, pseudo_inverse
from .._linalg.vectors import divide_or_zero, orthonormal_rows, zero_unless
from .._matrix import CentredMatrix, centred
from .._matrix.levels import gram_for_noise, precise_for_noise
from .._options import MODEL, ModelOptions
from .._samples.noise import fit_noise, projector
from ..warnings import FewSamplesWarning, HiddenFactorsWarning, InestimableWarning
from . import f_tests
from .assumptions import is_path, may_be_trajectory, warn_of_trajectory
from .contrasts import CONTRAST, with_contrast
from .effects import EFFECT, Effect, describe_effect, read_effect
from .feature_maps import Tested, require_plain_problem
from .feature_result import FeatureTestsResult
from .hidden_factors import KEPT_DEGREES, read_controls, with_hidden_factors
from .manova import EFFECT_NEEDS, level_floor
from .resampling import Resampling, null_distribution, read_resampling, share_reaching, sign_patterns
from .subjects import SUBJECTS, read_subjects, with_subjects

_PATTERNS_PER_PASS = 2**14
_HIGH_LEVERAGE = (
    0.15  # with more covariates for each sample, the residuals are rotated before they are flipped
)
# Of the products in hand: what stays in a CPU's cache, and the range that is worth a device's launch.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**17, (2**20, 2**25)
_FEW_DEGREES = 10  # below this, moderation gains much power
_SEEN_FEATURES = 1000  # enough to tell whether the samples lie along a path
_MANY_FINDINGS = 50


class _Fit(NamedTuple):
    """Each array is (..., 1, d), or (..., H, d) for the effects."""

    effect: Array
    error: Array
    statistic: Array
    between: Array  # 0 for a feature that is not tested
    within: Array
    pooling: Array | None = None  # with `prior`, as in `Moderated`
    prior: Array | None = None


def _root_of_weights(data: CentredMatrix, effect: Effect, estimates: bool) -> tuple[Array, bool]:
    """(..., 1, n), and whether there are gaps."""
    known = effect.columns if data.model.basis is None else np.c_[data.model.basis, effect.columns]
    model = data.model.changed(basis=known @ orthonormalizer(known))
    # A few features of large variance must not decide the levels, nor the effect itself.
    full = data.standardized(model, with_gram=estimates)
    if not estimates:
        return data.model.weigh(data.xp.ones_like(full.unit[..., None] * model.design[:1, :])), full.has_gaps
    full = precise_for_noise(full.nearby())
    noise = gram_for_noise(full)
    root = data.returned(
        fit_noise(noise, full.model, level_floor(full, full.xp.ones_like(noise.matrix[..., 0, :]))).root
    )
    return data.xp.astype(root, data.dtype)[..., None, :], full.has_gaps


def _residual_basis(data: CentredMatrix, root: Array) -> Array:
    """Orthonormal rows that span the residuals, each near one sample; for pairs, their differences.

    With many covariates the residuals depend strongly on each other. Flipped one by one, they partly fall
    back into the covariates' span, and the largest F comes out far too small.
    """
    from scipy.linalg import qr

    _, order = qr(np.c_[np.ones(data.n_samples), np.asarray(data.model.basis)].T, mode="r", pivoting=True)
    chosen = np.sort(order[data.model.n_terms :])
    rows = data.backend.take_columns(projector(data.model.design, root[..., 0, :]), chosen).mT
    return matrix_root(pseudo_inverse(rows @ rows.mT)) @ rows


class _LeastSquares:
    """The passes that regress each feature on the weighted design."""

    def __init__(self, data: CentredMatrix, effect: Effect, root: Array, has_gaps: bool) -> None:
        self.data, self.effect, self.root, self.has_gaps = data, effect, root, has_gaps
        design = data.xp.concat([data.model.design, data.asarray(effect.columns.T)], axis=0) * root
        self.n_rows, self.settings = design.shape[-2], {"missing": has_gaps, "n_null": data.model.n_terms}
        arrays = {"design": design, "basis": orthonormal_rows(design), "root": root}
        self.shared = {name: data.output(array) for name, array in arrays.items()}

    def _width(self, height: int) -> int:
        """Of a block for which a kernel holds this many numbers of each feature."""
        data, problems = self.data, math.prod(self.data.stack)
        half = problems * data.n_samples * data.n_features // 2
        entries = (
            _CPU_ENTRIES
            if data.backend.on_cpu(data.like)
            else min(max(half, _DEVICE_ENTRIES[0]), _DEVICE_ENTRIES[1])
        )
        return max(8, entries // (problems * height))

    def fit(self, moderate: bool | str) -> _Fit:
        data, xp = self.data, self.data.xp
        stride = (
            1 + data.n_features // _SEEN_FEATURES if data.estimates_weights and may_be_trajectory(data) else 0
        )
        found = data.for_each_feature(
            f_tests.estimates,
            {**self.settings, "resolution": data.resolution, "stride": stride},
            {**self.shared, "readout": data.output(data.asarray(self.effect.readout))},
            width=self._width(data.n_samples * (self.n_rows if self.has_gaps else 1)),
        )
        if stride and is_path(found["gram"]):
            warn_of_trajectory("X")
        spread, within, varies = found["spread"], found["within"], found["varies"]
        pooling, prior, degrees = divide_or_zero(1.0, within), xp.zeros_like(within), within
        if moderate:
            parts = data.backend.stop_gradient(xp.concat([spread, within, found["level"], within], axis=-2))
            parts = data.backend.on_host(functools.partial(moderate_stack, trend=moderate is True), parts)
            spread, degrees, pooling, prior = (parts[..., row : row + 1, :] for row in range(4))
            degrees = degrees * (KEPT_DEGREES if data.estimates_weights else 1)
        testable = (found["between"] > 0) & (degrees > 0)
        if self.has_gaps:
            _warn_of_untested(data, ~testable)
        return _Fit(
            found["effect"],
            xp.where(degrees > 0, found["error"] * zero_unless(varies, spread), xp.nan),
            divide_or_zero(found["explained"], spread) ** 2,
            zero_unless(varies & testable, found["between"]),
            degrees,
            pooling,
            prior,
        )

    def family_wise(self, fit: _Fit, asked: Resampling) -> tuple[Array, Array]:
        """The p-values, and the largest F of each sign pattern (Westfall and Young 1993)."""
        data, shared = self.data, dict(self.shared)
        rotates = data.model.n_terms > max(1, _HIGH_LEVERAGE * data.n_samples)
        signs = sign_patterns(data.degrees if rotates else data.n_samples, asked)
        data.require_memory((signs.number + data.n_features,), 16, "Use fewer resamples.")
        if rotates:
            shared["rotation"] = data.output(_residual_basis(data, self.root))
        shared = {name: data.backend.stop_gradient(array) for name, array in shared.items()}
        sliced = {
            name: data.backend.stop_gradient(getattr(fit, name)) for name in ("between", "pooling", "prior")
        }
        rows = self.effect.columns.shape[1] if rotates and not self.has_gaps else self.n_rows
        width = self._width(rows * max(f_tests.PATTERNS_AT_ONCE, data.n_samples))

        settings, (_, codes) = (
            dict[str, Any](self.settings),
            np.unique(self.effect.columns, return_inverse=True),
        )
        if self.n_rows == 2 and codes.max() == 1 and not self.has_gaps and data.backend.on_cpu(data.like):
            settings["groups"] = tuple(tuple(np.flatnonzero(codes == code).tolist()) for code in (0, 1))

        def largest(patterns: Array) -> Array:
            given = {**shared, "signs": data.output(patterns)}
            return data.for_each_feature(f_tests.largest_f, settings, given, sliced, "maximum", width)[
                "largest"
            ]

        null = null_distribution(data, signs, largest, _PATTERNS_PER_PASS, reads_data=True)
        joined = data.xp.concat([null, fit.statistic[..., 0, :]], axis=-1)
        reached = data.backend.on_host(functools.partial(count_reaching, n_null=signs.number), joined)
        return share_reaching(reached[..., signs.number :], signs), null


def _warn_of_untested(data: CentredMatrix, untested: Array) -> None:
    if happens(untested):
        columns = np.flatnonzero(to_host(untested).reshape(-1, data.n_features).any(axis=0)).tolist()
        warn(
            InestimableWarning,
            f"{len(columns):,} features cannot be tested, since their gaps hide the effect or leave no "
            f"residual: {data.features.describe(columns, 'column')}. They get p = 1, and count in no "
            "adjustment. A feature that only one group has may matter all the same.",
        )


def _count_findings(tested: Tested | _Fit) -> int:
    rows = [to_host(part).reshape(-1) for part in (tested.statistic, tested.between, tested.within)]
    return int(np.sum(f_pvalues(np.array(rows, float))[1] <= 0.05))


def _warn_if_absorbed(tested: Tested, plain: _Fit) -> None:
    before, after = _count_findings(plain), _count_findings(tested)
    if before >= _MANY_FINDINGS and after < before / 2:
        warn(
            HiddenFactorsWarning,
            f"hidden_factors leaves {after:,} of {before:,} findings at q <= 0.05. Either the groups follow "
            "a batch, or a broad true effect was taken for one. Pass controls=, features that are known "
            "not to respond, to tell the two apart.",
        )


@documented(EFFECT, SUBJECTS, CONTRAST, weights="auto")
def feature_tests(
    X: Any,
    effect: Any,
    *,
    moderate: bool | str = False,
    subjects: Any = None,
    contrast: Any = None,
    hidden_factors: bool = False,
    controls: Any = None,
    n_resamples: int = 9999,
    rng: Any = None,
    **options: Unpack[ModelOptions],
) -> FeatureTestsResult:
    """Test an effect in each feature, given the covariates, with adjustments for the number of features.

    A feature with gaps is tested on the samples that have it.

    Args:
        moderate: Whether to shrink each variance toward a trend in the features' means, as limma does.
            `"flat"` shrinks toward one value. `subjects` and `hidden_factors` always moderate.
        hidden_factors: Whether to remove what the features share beside the design, such as an unrecorded
            batch. It takes an effect that moves most features for such a batch.
        controls: Features that are known not to respond, as names, positions or a mask. The hidden factors
            are then estimated from those alone.
        n_resamples: The number of random sign patterns; 0 leaves the family-wise p-values out.
        weights: `"auto"` weighs the samples by their estimated noise, without which unequal noise gives many
            false findings; `subjects` and `hidden_factors` replace it. None gives equal weights, and an array
            precisions, of which 0 drops a sample.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> result = hdlss.feature_tests(data.X, data.y, n_resamples=99, feature_names=data.feature_names)
        >>> print(result.top_features(2))
        ['38319_at', '38147_at']

    References:
        Benjamini and Hochberg (1995), Journal of the Royal Statistical Society B 57,
        doi:10.1111/j.2517-6161.1995.tb02031.x.
        Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3,
        doi:10.2202/1544-6115.1027.
    """
    if moderate not in (True, False, "flat"):
        raise ValueError(f"moderate must be True, False or 'flat', not {moderate!r}.")
    if hidden_factors not in (True, False):
        raise TypeError(
            f"hidden_factors must be True or False, with no number to choose, not {hidden_factors!r}."
        )
    hidden_factors = hidden_factors or controls is not None
    if hidden_factors and subjects is not None:
        raise ValueError(
            "hidden_factors cannot be combined with subjects. Test the means of each subject's samples."
        )
    dependent = hidden_factors or subjects is not None
    moderate = moderate if moderate == "flat" else bool(moderate or dependent)
    with centred(X, options, replace(EFFECT_NEEDS, keywords=MODEL)) as data:
        asked = read_resampling(data, n_resamples, rng, optional=True)
        data, question = with_contrast(data, read_effect(data, effect), contrast)
        xp, backend, found = data.xp, data.backend, describe_effect(data, question)
        root, has_gaps = _root_of_weights(data, found, data.estimates_weights and not dependent)
        least_squares, adjusted, null = _LeastSquares(data, found, root, has_gaps), None, None
        if dependent:
            require_plain_problem(data, "hidden_factors" if hidden_factors else "subjects", has_gaps)
            design = (
                to_host(root)[0].astype(float),
                found.null,
                found.columns,
                found.readout,
                moderate is True,
            )
            if hidden_factors:
                tested = with_hidden_factors(
                    data, None if controls is None else read_controls(data, controls), *design
                )
                if controls is None:
                    _warn_if_absorbed(tested, least_squares.fit(moderate))
            else:
                tested = with_subjects(data, read_subjects(data, subjects) or [], *design)
            fit = _Fit(*(data.output(data.asarray(np.atleast_2d(part).astype(float))) for part in tested))
        else:
            if not moderate and (left := data.degrees - found.columns.shape[1]) < _FEW_DEGREES:
                warn(
                    FewSamplesWarning,
                    f"With {left} residual degrees of freedom, each feature's own variance is so rough that "
                    "much power is lost. Pass moderate=True.",
                )
            fit = least_squares.fit(moderate)
        tails = backend.on_host(f_pvalues, xp.concat([fit.statistic, fit.between, fit.within], axis=-2))
        pvalues = xp.clip(tails[..., :2, :], float(xp.finfo(tails.dtype).smallest_normal), 1.0)
        if asked.number and dependent:
            counted = to_host(fit.between)[0] > 0
            adjusted = backend.on_host(functools.partial(holm, tested=counted), pvalues[0, :])
        elif asked.number:
            adjusted, null = least_squares.family_wise(fit, asked)
        unknown = data.output(data.asarray(np.where(found.hidden, np.nan, 0.0)[:, None]))
        return FeatureTestsResult(
            effect=fit.effect + unknown,
            statistic=fit.statistic[..., 0, :],
            pvalue=pvalues[..., 0, :],
            qvalue=pvalues[..., 1, :],
            adjusted_pvalue=adjusted,
            null_distribution=null,
            weights=data.among_all_samples(data.output(root[..., 0, :] ** 2)),
            effect_names=found.names,
            feature_names=data.features.shown,
            columns=found.readings,
            standard_error=fit.error + unknown,
            log10_pvalue=tails[..., 2, :],
            degrees_of_freedom=fit.within[..., 0, :],
            alleles=data.alleles,
        )

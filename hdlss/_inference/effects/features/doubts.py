"""What may surprise in a classical F test of each feature, which equal or given weights ask for.

That test assumes normal noise whose variance the weights describe. These checks look at a few features on the
host, for the departures that the sweep of levels has found to matter.
"""

from typing import NamedTuple

import numpy as np

from hdlss_backends import Block, Coding, to_host

from ...._errors import warn
from ...._matrix import DataMatrix, regress
from ....warnings import HeavyTailsWarning, UnequalNoiseWarning
from .linear_maps import WeightedDesign, over
from .sampled import scaled_to_range

_MOST_FOR_GRAM = 512  # samples; with more, one feature shows a group's noise well enough
_HARMLESS_INFLATION = 1.2  # of F, at which 7 % of true nulls are rejected
_FALSE_ALARMS = 0.004
_HARMLESS_LEVERAGE = 0.1  # of a sample on the effect: below it, no one value can make a finding
_MOST_FINDINGS = 200  # to read again
_HARMLESS_SHARE = 0.1  # of the findings, that may rest on one sample


def _basis(design: WeightedDesign) -> np.ndarray:
    """Return orthonormal columns for the weighted covariates, followed by those for the effect."""
    return np.linalg.qr(design.root[:, None] * np.c_[design.covariates, design.effect])[0]


def _filled(weighted: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the weighted features with their fitted values in their gaps, which changes no estimate."""
    is_gap = np.isnan(weighted)
    if not is_gap.any():
        return weighted
    fit = regress(Block(weighted, Coding(weighted.dtype, has_gaps=True)), basis.T, None, dependent=0)
    return np.where(is_gap, basis @ fit.coefficients, weighted)


class Residuals(NamedTuple):
    """The weighted residuals of some features of one problem."""

    values: np.ndarray  # (n, k): each feature that varies, scaled to length one
    basis: np.ndarray  # (n, q + h): orthonormal columns for the covariates, and then for the effect
    n_tested: int  # h
    degrees: int
    observed_shares: np.ndarray  # (n,)


def unit_residuals(values: np.ndarray, design: WeightedDesign) -> Residuals:
    basis = _basis(design)
    filled = _filled(design.root[:, None] * scaled_to_range(values), basis)
    residuals = filled - basis @ (basis.T @ filled)
    lengths = np.linalg.norm(residuals, axis=0)
    varies = lengths > 1e-5 * np.linalg.norm(filled, axis=0)
    degrees = basis.shape[0] - basis.shape[1]
    shares = np.mean(values == values, axis=1)
    return Residuals(residuals[:, varies] / lengths[varies], basis, design.effect.shape[1], degrees, shares)


def effective_features(residuals: Residuals) -> float:
    """Return how many independent features would leave the samples' products as far from expected.

    Unequal noise counts as dependence here, so this errs on the low side.
    """
    n_samples, count = residuals.values.shape
    if count == 0 or n_samples > _MOST_FOR_GRAM:
        return 1.0
    products = residuals.values @ residuals.values.T / count
    misfit = np.sum(products**2) - 1 / residuals.degrees  # for one feature, this is 1 - 1 / m
    return float(np.clip((1 - 1 / residuals.degrees) / max(misfit, 1e-12), 1, count))


def warn_of_unequal_noise(residuals: Residuals, advice: str) -> None:
    """Warn if the samples that the effect rests on are noisier than the weights allow for."""
    from scipy.special import chdtrc

    basis = residuals.basis
    degrees = residuals.degrees
    if not residuals.values.size:
        return
    freedom = 1 - np.sum(basis**2, axis=1)
    on_effect = np.sum(basis[:, -residuals.n_tested :] ** 2, axis=1) / residuals.n_tested
    factors = over(on_effect, freedom * (freedom > 1e-8))

    # This is the effect's sandwich variance over the one that the test uses, for the average feature.
    squares = over(np.mean(residuals.values**2, axis=1), residuals.observed_shares)
    inflation = degrees * factors @ squares / squares.sum()
    if inflation <= _HARMLESS_INFLATION:
        return

    # With equal noise it is a quadratic form in a random unit vector, close to a mean of squared normals.
    form_squares = factors**2 @ (2 * freedom - 1) + np.sum((basis.T * factors @ basis) ** 2)
    variance = 2 * (form_squares - (factors @ freedom) ** 2 / degrees) * degrees / (degrees + 2)
    count = 2 * effective_features(residuals) / max(variance, 1e-12)
    if chdtrc(count, count * inflation) < _FALSE_ALARMS:
        warn(
            UnequalNoiseWarning,
            "The samples that the effect rests on are noisier than the others, which multiplies its variance "
            f"by about {inflation:.1f}, so p-values may be too small. {advice}",
        )


def warn_of_outlying_findings(
    data: DataMatrix, problem: tuple[int, ...], design: WeightedDesign, findings: np.ndarray
) -> None:
    """Warn if many of the features at these positions rest on one outlying value."""
    basis = _basis(design)
    on_effect = basis[:, -design.effect.shape[1] :]
    if not findings.size or np.sum(on_effect**2, axis=1).max() < _HARMLESS_LEVERAGE:
        return
    findings = findings[:: -(-len(findings) // _MOST_FINDINGS)]
    values = to_host(data.raw_features(findings))[problem].astype(float)
    weighted = _filled(design.root[:, None] * scaled_to_range(values, data.model.has_intercept), basis)

    tested = on_effect.T
    errors = weighted - basis @ (basis.T @ weighted)
    precisions = 1 - np.sum(basis**2, axis=1)
    # Leaving a sample out moves the estimate by its weight times the error of predicting it from the others.
    left_out_errors = over(errors, (precisions * (precisions > 1e-8 * precisions.max()))[:, None])
    estimates = tested @ weighted
    lost_shares = over(tested.T @ estimates * left_out_errors, np.sum(estimates**2, axis=0))
    rests_on_one = lost_shares.max(axis=0) > 0.5
    if rests_on_one.mean() > _HARMLESS_SHARE:
        doubted = findings[rests_on_one].tolist()
        warn(
            HeavyTailsWarning,
            f"{rests_on_one.mean():.0%} of the findings lose over half their effect when one sample is left "
            f"out: {data.features.describe(doubted, 'column')}. The test assumes normal noise, so an "
            "outlying value in a small group can pass for an effect. The default, weights='auto', allows "
            "for that.",
        )

"""Confidence intervals for the first eigenvalue and its share: Ishii, Yata and Aoshima, Sections 2 and 3."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

from hdlss_backends import Array, record

from .._decomposition.cross_data import SPLIT, bias_factor, choose_half, cross_spectrum, split_samples
from .._decomposition.steps import warn_if_noise
from .._docstrings import documented
from .._errors import check_choice, check_number, happens, warn
from .._linalg.pivots import f_bounds, root_product_bounds
from .._linalg.spectrum import noise_reduced
from .._linalg.vectors import divide_or_zero, epsilon
from .._matrix import CentredMatrix, centred
from .._matrix.model import with_zeros
from .._options import DataOptions
from .._results import STATIC, Result
from ..warnings import UnequalNoiseWarning
from .heteroscedastic import fit_unequal_noise

_LEVEL = """
    confidence_level: In (0, 1).
"""


@record
@dataclass(frozen=True, eq=False, repr=False)
class IntervalResult(Result):
    """A confidence interval, with one entry in each array for each problem of a batch.

    Attributes:
        estimate: The point estimate.
        low: The lower end.
        high: The upper end.
        eigenvalue: The method's estimate of the first eigenvalue.
        kappa: Its estimate of the sum of all the other eigenvalues.
        noise_levels: With `"heteroscedastic"`, each sample's noise variance summed over the features,
            (..., n), weighted, and of mean `kappa`. Otherwise None.
        confidence_level: As asked.
        method: As asked.
    """

    estimate: Array
    low: Array
    high: Array
    eigenvalue: Array
    kappa: Array
    noise_levels: Array | None
    confidence_level: float = field(metadata=STATIC)
    method: str = field(metadata=STATIC)

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape)


class _Spike(NamedTuple):
    """Estimates in the working unit."""

    eigenvalue: Array
    kappa: Array
    noise_levels: Array | None = None


def _first_spike(data: CentredMatrix, method: str) -> _Spike:
    xp = data.xp
    data.require_samples(4, "A confidence interval")
    data.needs_spectrum = True
    if method == "heteroscedastic":
        eigenvalue, energies = fit_unequal_noise(data)
        spike = _Spike(eigenvalue, xp.mean(energies, axis=-1), energies)
    largest = data.eigenpairs(1).values
    warn_if_noise(data, largest)
    if method == "heteroscedastic":
        return spike
    eigenvalue = xp.clip(noise_reduced(largest, data.total_variance, data.degrees)[..., 0], 0.0, None)
    if not data.is_tall and data.backend.readable(eigenvalue):
        robust = fit_unequal_noise(data, tolerance=1e-3).eigenvalue
        if happens(xp.abs(eigenvalue - robust) > 0.1 * robust + epsilon(robust)):
            warn(
                UnequalNoiseWarning,
                "The samples differ in noise level, which moves the eigenvalue by more than 10 %, so this "
                "interval may cover far less often than it says. Use method='heteroscedastic'.",
            )
    return _Spike(eigenvalue, xp.clip(data.total_variance[..., 0] - eigenvalue, 0.0, None))


def _result(
    data: CentredMatrix, ends: tuple[Array, ...], spike: _Spike, level: float, method: str
) -> IntervalResult:
    variance = data.unit**2
    noise_levels = None if spike.noise_levels is None else spike.noise_levels * variance
    if noise_levels is not None and data.plan.kept is not None:
        noise_levels = with_zeros(noise_levels, data.plan.kept, data.storage.whole.shape[-2])
    estimate, low, high = ends
    eigenvalue, kappa = spike.eigenvalue * variance[..., 0], spike.kappa * variance[..., 0]
    return IntervalResult(estimate, low, high, eigenvalue, kappa, noise_levels, level, method)


@documented(_LEVEL, SPLIT)
def contribution_ratio_interval(
    X: Any,
    *,
    confidence_level: float = 0.95,
    method: str = "noise_reduction",
    shortest: bool = True,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An interval for the first component's share of the total variance (Ishii, Yata and Aoshima, 3.1).

    It needs as few as four samples, but assumes one dominant spike with normal scores.

    Args:
        method: `"noise_reduction"` is the paper's. `"heteroscedastic"` also holds when samples differ
            in noise level.
        shortest: Whether to give the shortest interval, or the one with equal tails.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, ("noise_reduction", "heteroscedastic"))
    with centred(X, options, variances=True) as data:
        xp, spike = data.xp, _first_spike(data, method)
        eigenvalue, kappa, energies = spike
        inverse_degrees = None
        if energies is not None:
            # Kappa is a mean of unequal energies, and so has an error of its own.
            spread = xp.var(energies, axis=-1, correction=1)
            inverse_degrees = divide_or_zero(spread, 2 * data.n_effective * kappa**2)
        odds = eigenvalue / xp.clip(kappa, epsilon(kappa), None)
        bounds = f_bounds(data.degrees, level, odds, inverse_degrees, shortest)
        ends = tuple(eigenvalue / (bound * kappa + eigenvalue) for bound in (1.0, bounds.high, bounds.low))
        return _result(data, ends, spike, level, method)


@documented(_LEVEL, SPLIT)
def eigenvalue_interval(
    X: Any,
    *,
    confidence_level: float = 0.95,
    method: str = "noise_reduction",
    rng: Any = 0,
    first_half: Any = None,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An equal-tailed interval for the first eigenvalue (Ishii, Yata and Aoshima, Corollaries 2.1 and 2.4).

    It needs as few as four samples, but assumes one dominant spike with normal scores.

    Args:
        method: `"noise_reduction"`, `"heteroscedastic"`, or `"cross_data"`, which holds for any noise
            and is wider. It splits the samples by `rng` or `first_half`.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, ("noise_reduction", "cross_data", "heteroscedastic"))
    with centred(X, options, variances=True) as data:
        xp = data.xp
        if method == "cross_data":
            split = split_samples(data, choose_half(data, rng, first_half))
            pivot = xp.clip(cross_spectrum(data, split, 1)[0][..., 0], 0.0, None)
            warn_if_noise(data, data.eigenvalues()[..., :1])
            eigenvalue = pivot * bias_factor(split.sizes)
            spike = _Spike(eigenvalue, xp.clip(data.total_variance[..., 0] - eigenvalue, 0.0, None))
            bounds = root_product_bounds(split.sizes[0] - 1, split.sizes[1] - 1, level)
        else:
            spike = _first_spike(data, method)
            pivot = spike.eigenvalue
            bounds = f_bounds(data.degrees, level, pivot, None, shortest=False)
        ends = (spike.eigenvalue, pivot / bounds.high, pivot / bounds.low)
        return _result(data, tuple(end * data.unit[..., 0] ** 2 for end in ends), spike, level, method)

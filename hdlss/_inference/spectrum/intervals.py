"""Confidence intervals for an eigenvalue and its share: Ishii, Yata and Aoshima, Sections 2 and 3."""

from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

from hdlss_backends import Array, record

from ..._conditions import happens
from ..._decomposition.cross_data import SPLIT, Split, bias_factor, choose_half, cross_spectrum, split_samples
from ..._decomposition.no_signal import warn_if_noise
from ..._decomposition.steps import leading_eigenpairs
from ..._docstrings import documented
from ..._errors import check_choice, check_integer, check_number, warn
from ..._linalg import spikes
from ..._linalg.pivots import Bounds, f_bounds, root_product_bounds
from ..._linalg.spectrum import noise_reduced
from ..._linalg.vectors import divide_or_zero, epsilon, positions
from ..._matrix import CentredMatrix, Needs, opened, read_for_eigenpairs, sample_space, spectral_space
from ..._options import DataOptions
from ..._results import STATIC, Result
from ..._samples.space import SampleSpace
from ..._types import Data, EigenvalueMethod, Seed, ShareMethod, Sheet
from ...warnings import FewFeaturesWarning, MixedComponentsWarning, NoSignalWarning, UnequalNoiseWarning
from .heteroscedastic import fit_unequal_noise
from .kurtosis import kurtosis_bounds, warn_if_heavy_tailed

_LEVEL = """
    confidence_level: In (0, 1).
"""
_FEWEST_FOR_SHARE = 20  # features; with fewer, the sweep of levels finds intervals that cover under 90 %


@record
@dataclass(frozen=True, eq=False, repr=False)
class IntervalResult(Result):
    """A confidence interval, with one entry in each array for each problem of a stack.

    Attributes:
        estimate: The point estimate.
        low: The lower end.
        high: The upper end.
        eigenvalue: The method's estimate of the component's eigenvalue.
        kappa: Its estimate of the sum of all the other eigenvalues.
        noise_levels: With `"heteroscedastic"`, each sample's noise variance summed over the features,
            (..., n), weighted, and of mean `kappa`. Otherwise None.
        confidence_level: As asked.
        method: As asked.
        component: As asked.
    """

    estimate: Array
    low: Array
    high: Array
    eigenvalue: Array
    kappa: Array
    noise_levels: Array | None
    confidence_level: float = field(metadata=STATIC)
    method: str = field(metadata=STATIC)
    component: int = field(default=0, metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape)


class _Spike(NamedTuple):
    """Estimates in the working unit."""

    eigenvalue: Array
    kappa: Array
    noise_levels: Array | None = None


def _warn_of_doubts(space: SampleSpace, method: str, component: int) -> None:
    warn_if_noise(space)
    if method != "kurtosis":
        warn_if_heavy_tailed(space, component)
    if not component or not space.readable:
        return
    values = space.eigenvalues()
    width = min(component + 2, space.max_rank)
    distances = spikes.separations(values, space.degrees, width)[..., component, :]
    if happens(spikes.tracy_widom_count(values) <= component):
        warn(
            NoSignalWarning,
            f"Component {component} (counting from 0) does not stand out of the noise, so its interval does "
            "not hold; see count_spikes.",
        )
    elif happens((distances < spikes.MIXING) & (positions(width, values) != component)):
        warn(
            MixedComponentsWarning,
            f"Component {component} (counting from 0) has nearly the eigenvalue of a neighbour, and "
            "sampling pushes such eigenvalues apart, so its interval may cover less often than it says.",
        )


def _spike(space: SampleSpace, method: str, component: int = 0) -> _Spike:
    xp = space.xp
    if method == "heteroscedastic":
        eigenvalue, energies = fit_unequal_noise(space)
        _warn_of_doubts(space, method, component)
        return _Spike(eigenvalue, xp.mean(energies, axis=-1), energies)
    largest = leading_eigenpairs(space, component + 1).values
    _warn_of_doubts(space, method, component)
    reduced = xp.clip(noise_reduced(largest, space.total_variance, space.degrees), 0.0, None)
    if space.products is not None and space.backend.readable(reduced):
        robust = fit_unequal_noise(space, tolerance=1e-3).eigenvalue
        if happens(xp.abs(reduced[..., 0] - robust) > 0.1 * robust + epsilon(robust)):
            warn(
                UnequalNoiseWarning,
                "The samples differ in noise level, which moves the eigenvalue by more than 10 %, so this "
                "interval may cover far less often than it says. Use method='heteroscedastic', or "
                "weights='auto'.",
            )
    eigenvalue = reduced[..., component]
    return _Spike(eigenvalue, xp.clip(space.total_variance[..., 0] - eigenvalue, 0.0, None))


def _result(
    space: SampleSpace, ends: tuple[Array, ...], spike: _Spike, level: float, method: str, component: int = 0
) -> IntervalResult:
    variance = space.unit**2
    noise_levels = spike.noise_levels
    if noise_levels is not None:
        noise_levels = space.output(space.among_all_samples(noise_levels * variance))
    estimate, low, high, eigenvalue, kappa = map(
        space.output, (*ends, spike.eigenvalue * variance[..., 0], spike.kappa * variance[..., 0])
    )
    return IntervalResult(estimate, low, high, eigenvalue, kappa, noise_levels, level, method, component)


def _space_for(data: CentredMatrix, method: str, component: int) -> SampleSpace:
    purpose = f"A confidence interval for component {component}" if component else "A confidence interval"
    data.cohort.require_samples(4 + component, purpose)
    if component >= data.n_features:
        raise ValueError(f"component must be below n_features={data.n_features}, counting from 0.")
    return sample_space(data) if method == "heteroscedastic" else spectral_space(data, component + 1)


def _share_interval(space: SampleSpace, level: float, method: str, shortest: bool) -> IntervalResult:
    """Return (3.1): the share is lambda / (lambda + kappa), and the pivot bounds lambda."""
    xp = space.xp
    spike = _spike(space, method)
    eigenvalue, kappa, energies = spike
    if space.n_features < _FEWEST_FOR_SHARE and space.readable:
        warn(
            FewFeaturesWarning,
            f"The interval takes the variance outside the component as known, and {space.n_features} "
            "features do not make it so. It may cover less often than it says; eigenvalue_interval does "
            "not need that variance.",
        )
    inverse_degrees = None
    if energies is not None:
        # Kappa is a mean of unequal energies, and so has an error of its own.
        spread = xp.var(energies, axis=-1, correction=1)
        inverse_degrees = divide_or_zero(spread, 2 * space.n_effective * kappa**2)
    odds = eigenvalue / xp.clip(kappa, epsilon(kappa), None)
    if method == "kurtosis":
        bounds = kurtosis_bounds(space, 0, level)
    else:
        bounds = f_bounds(space.degrees, level, odds, inverse_degrees, shortest)
    ends = tuple(eigenvalue / (bound * kappa + eigenvalue) for bound in (1.0, bounds.high, bounds.low))
    return _result(space, ends, spike, level, method)


def _from_pivot(
    space: SampleSpace, spike: _Spike, pivot: Array, bounds: Bounds, level: float, method: str, component: int
) -> IntervalResult:
    """Return the eigenvalues for which the pivot, over the true eigenvalue, is within its bounds."""
    variance = space.unit[..., 0] ** 2
    ends = (spike.eigenvalue * variance, pivot / bounds.high * variance, pivot / bounds.low * variance)
    return _result(space, ends, spike, level, method, component)


def _eigenvalue_interval(space: SampleSpace, level: float, method: str, component: int) -> IntervalResult:
    """Return Corollary 2.1, or its form for scores that are not normal."""
    spike = _spike(space, method, component)
    degrees = space.degrees - component  # Each earlier component has taken one.
    pivot = spike.eigenvalue * (space.degrees / degrees)
    if method == "kurtosis":
        bounds = kurtosis_bounds(space, component, level)
    else:
        bounds = f_bounds(degrees, level, pivot, None, shortest=False)
    return _from_pivot(space, spike, pivot, bounds, level, method, component)


def _cross_data_interval(
    space: SampleSpace, singular_value: Array, split: Split, level: float
) -> IntervalResult:
    """Return Corollary 2.4, from the first cross-data singular value."""
    _warn_of_doubts(space, "cross_data", 0)
    pivot = space.xp.clip(singular_value, 0.0, None)
    eigenvalue = pivot * bias_factor(split.sizes)
    spike = _Spike(eigenvalue, space.xp.clip(space.total_variance[..., 0] - eigenvalue, 0.0, None))
    bounds = root_product_bounds(split.sizes[0] - 1, split.sizes[1] - 1, level)
    return _from_pivot(space, spike, pivot, bounds, level, "cross_data", 0)


@documented(_LEVEL, SPLIT)
def contribution_ratio_interval(
    X: Data,
    *,
    confidence_level: float = 0.95,
    method: ShareMethod = "noise_reduction",
    shortest: bool = True,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An interval for the first component's share of the total variance (Ishii, Yata and Aoshima, 3.1).

    It needs as few as four samples, but assumes a spike that stands apart and, by default, normal scores.

    Args:
        method: `"noise_reduction"` is the paper's. `"heteroscedastic"` also holds when samples differ
            in noise level, and `"kurtosis"` when the scores are not normal.
        shortest: Whether to give the shortest interval, or the one with equal tails. `"kurtosis"` has
            only one.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_dense_spike(10, 1000, gaussian=True, rng=1).X  # a share of 0.5
        >>> result = hdlss.contribution_ratio_interval(X)
        >>> print(f"{result.low:.2f} to {result.high:.2f}")
        0.17 to 0.59

    References:
        Ishii, Yata and Aoshima (2014), Largest eigenvalue estimation for high-dimension,
        low-sample-size data and its application.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, ShareMethod)
    with opened(X, options, Needs(variances=True, spectrum=True)) as matrix:
        data = read_for_eigenpairs(matrix)
        return _space_for(data, method, 0).apply(_share_interval, level, method, shortest)


@documented(_LEVEL, SPLIT)
def eigenvalue_interval(
    X: Data,
    *,
    confidence_level: float = 0.95,
    method: EigenvalueMethod = "noise_reduction",
    component: int = 0,
    rng: Seed = 0,
    first_half: Sheet = None,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An equal-tailed interval for an eigenvalue (Ishii, Yata and Aoshima, Corollaries 2.1 and 2.4).

    It needs as few as four samples, but assumes a spike that stands apart and, by default, normal scores.

    Args:
        method: `"noise_reduction"` is the paper's. `"kurtosis"` allows scores that are not normal, and
            `"heteroscedastic"` samples of unequal noise. `"cross_data"` allows any noise and is wider; it
            splits the samples by `rng` or `first_half`.
        component: Which eigenvalue, counting from 0. Later ones need one of the first two methods.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> result = hdlss.eigenvalue_interval(X)
        >>> print(round(result.low), round(result.high))
        197 398

    References:
        Ishii, Yata and Aoshima (2014), Largest eigenvalue estimation for high-dimension,
        low-sample-size data and its application.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, EigenvalueMethod)
    component = check_integer("component", component, 0)
    if component and method not in ("noise_reduction", "kurtosis"):
        raise ValueError(
            f"method={method!r} models the first component alone; for component={component} use "
            "'noise_reduction' or 'kurtosis'."
        )
    with opened(X, options, Needs(variances=True, spectrum=True)) as matrix:
        data = read_for_eigenpairs(matrix)
        if method != "cross_data":
            return _space_for(data, method, component).apply(_eigenvalue_interval, level, method, component)
        split = split_samples(data.cohort, choose_half(data.cohort, rng, first_half))
        singular_values, _ = cross_spectrum(data, split, 1)
        return spectral_space(data, 1).apply(_cross_data_interval, singular_values[..., 0], split, level)

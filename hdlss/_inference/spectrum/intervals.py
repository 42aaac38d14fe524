"""Confidence intervals for an eigenvalue and its share: a robust one, and Ishii, Yata and Aoshima's."""

from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

from hdlss_backends import Array, Block, Partial, dense, record

from ..._decomposition.cross_data import SPLIT, Split, bias_factor, choose_half, cross_spectrum, split_samples
from ..._decomposition.steps import leading_eigenpairs
from ..._docstrings import documented
from ..._errors import check_choice, check_integer, check_number, guessed
from ..._linalg.pivots import chi_squared_bounds, root_product_bounds
from ..._linalg.spectrum import noise_reduced
from ..._linalg.vectors import epsilon, squared_norms
from ..._matrix import (
    CentredMatrix,
    DataMatrix,
    Needs,
    opened,
    read_for_eigenpairs,
    sample_space,
    spectral_space,
)
from ..._matrix.dependence import lies_on_a_path
from ..._options import DataOptions
from ..._results import STATIC, Result
from ..._samples.paths import STEPS_ADVICE, describe_path
from ..._samples.space import SampleSpace
from ..._types import Data, EigenvalueMethod, Seed, ShareMethod, Sheet
from .robust import of_tall_data, robust_ends, without_own_noise

_LEVEL = """
    confidence_level: In (0, 1).
"""
_NEEDS = Needs(variances=True, spectrum=True, gaps="pairwise")
_MOST_CLEANED = 256  # samples of tall data; with more, no n x n matrix is made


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
        noise_levels: With `"robust"`, each sample's noise variance summed over the features,
            (..., n), and weighted. Otherwise None.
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


class _Asked(NamedTuple):
    level: float
    method: str
    component: int = 0
    is_share: bool = False
    shortest: bool = False


def _result(
    space: SampleSpace,
    ends: tuple[Array, Array, Array],
    eigenvalue: Array,
    asked: _Asked,
    energies: Array | None = None,
) -> IntervalResult:
    """`ends` are the estimate and its bounds. All are (..., 1), in the working unit."""
    xp = space.xp
    variance = xp.astype(space.unit, eigenvalue.dtype) ** 2
    kappa = xp.clip(space.total_variance - eigenvalue, 0.0, None)
    estimate, low, high = (space.output((end if asked.is_share else end * variance)[..., 0]) for end in ends)
    eigenvalue, kappa = (space.output((part * variance)[..., 0]) for part in (eigenvalue, kappa))
    levels = None if energies is None else space.output(space.among_all_samples(energies * variance))
    return IntervalResult(
        estimate, low, high, eigenvalue, kappa, levels, asked.level, asked.method, asked.component
    )


def _robust(space: SampleSpace, asked: _Asked, lengths: Array | None) -> IntervalResult:
    if lengths is None:
        cleaned = without_own_noise(space, asked.component)
    else:
        cleaned = of_tall_data(space, asked.component, lengths)
    found = robust_ends(cleaned, space.model, asked.component, asked.level)
    ends = found.eigenvalue, found.low, found.high
    if asked.is_share:
        ends = found.eigenvalue / space.total_variance, found.low_share, found.high_share
    return _result(space, ends, found.eigenvalue, asked, cleaned.energies)


def _by_noise_reduction(space: SampleSpace, asked: _Asked) -> IntervalResult:
    """Return Corollary 2.1, or (3.1) for the share lambda / (lambda + kappa)."""
    xp = space.xp
    largest = leading_eigenpairs(space, asked.component + 1).values
    eigenvalue = xp.clip(noise_reduced(largest, space.total_variance, space.degrees), 0.0, None)[..., -1:]
    if asked.is_share:
        kappa = xp.clip(space.total_variance - eigenvalue, 0.0, None)
        odds = eigenvalue / xp.clip(kappa, epsilon(kappa), None)
        a, b = chi_squared_bounds(space.degrees, asked.level, odds, asked.shortest)
        estimate, low, high = (eigenvalue / (bound * kappa + eigenvalue) for bound in (1.0, b, a))
        return _result(space, (estimate, low, high), eigenvalue, asked)
    degrees = space.degrees - asked.component  # Each earlier component has taken one.
    pivot = eigenvalue * (space.degrees / degrees)
    a, b = chi_squared_bounds(degrees, asked.level, pivot, shortest=False)
    return _result(space, (eigenvalue, pivot / b, pivot / a), eigenvalue, asked)


def _by_cross_data(space: SampleSpace, asked: _Asked, singular_value: Array, split: Split) -> IntervalResult:
    """Return Corollary 2.4, from the first cross-data singular value."""
    pivot = space.xp.clip(singular_value, 0.0, None)
    eigenvalue = pivot * bias_factor(split.sizes)
    a, b = root_product_bounds(split.sizes[0] - 1, split.sizes[1] - 1, asked.level)
    return _result(space, (eigenvalue, pivot / b, pivot / a), eigenvalue, asked)


def _squared_lengths(block: Block) -> Partial:
    return Partial({"lengths": squared_norms(dense(block))}, {})


def _read(matrix: DataMatrix, component: int) -> CentredMatrix:
    purpose = f"A confidence interval for component {component}" if component else "A confidence interval"
    matrix.cohort.require_samples(4 + component, purpose)
    if component >= matrix.n_features:
        raise ValueError(f"component must be below n_features={matrix.n_features}, counting from 0.")
    data = read_for_eigenpairs(matrix, component + 1)
    if lies_on_a_path(data):
        raise guessed(
            f"{describe_path('X')} An interval needs independent samples. {STEPS_ADVICE}", "independent"
        )
    return data


def _interval(data: CentredMatrix, asked: _Asked) -> IntervalResult:
    if asked.method == "noise_reduction":
        return spectral_space(data, asked.component + 1).apply(_by_noise_reduction, asked)
    if not data.is_tall or data.n_samples <= _MOST_CLEANED:
        return sample_space(data).apply(_robust, asked, None)
    lengths = data.for_each_centred(_squared_lengths, {})["lengths"].mT
    lengths = data.model.weigh(data.model.weigh(lengths))[..., 0, :]
    return spectral_space(data, asked.component + 1).apply(_robust, asked, lengths)


@documented(_LEVEL, SPLIT)
def contribution_ratio_interval(
    X: Data,
    *,
    confidence_level: float = 0.95,
    method: ShareMethod = "robust",
    shortest: bool = True,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An interval for the first component's share of the total variance.

    It needs as few as four samples. Gaps are always treated pairwise.

    Args:
        method: `"robust"` allows samples of unequal noise, scores that are not normal, and spikes that are
            tied or weak. `"noise_reduction"` is (3.1) of Ishii, Yata and Aoshima, which is narrower, and
            assumes one strong spike with normal scores, in even noise.
        shortest: For `"noise_reduction"`, whether to give the shortest interval, or that with equal tails.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_dense_spike(10, 1000, gaussian=True, rng=1).X  # a share of 0.5
        >>> result = hdlss.contribution_ratio_interval(X)
        >>> print(f"{result.low:.2f} to {result.high:.2f}")
        0.16 to 0.71

    References:
        Ishii, Yata and Aoshima (2014), Largest eigenvalue estimation for high-dimension,
        low-sample-size data and its application.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, ShareMethod)
    with opened(X, options, _NEEDS) as matrix:
        return _interval(_read(matrix, 0), _Asked(level, method, is_share=True, shortest=shortest))


@documented(_LEVEL, SPLIT)
def eigenvalue_interval(
    X: Data,
    *,
    confidence_level: float = 0.95,
    method: EigenvalueMethod = "robust",
    component: int = 0,
    rng: Seed = 0,
    first_half: Sheet = None,
    **options: Unpack[DataOptions],
) -> IntervalResult:
    """An equal-tailed interval for an eigenvalue.

    It needs as few as four samples. Gaps are always treated pairwise.

    Args:
        method: `"robust"` allows samples of unequal noise, scores that are not normal, and spikes that are
            tied or weak. The others are Corollaries 2.1 and 2.4 of Ishii, Yata and Aoshima, and assume a
            strong spike that stands apart, with normal scores. `"noise_reduction"` also assumes even noise.
            `"cross_data"` splits the samples by `rng` or `first_half`.
        component: Which eigenvalue, counting from 0. `"cross_data"` gives only the first.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> result = hdlss.eigenvalue_interval(X)
        >>> print(round(result.low), round(result.high))
        193 399

    References:
        Ishii, Yata and Aoshima (2014), Largest eigenvalue estimation for high-dimension,
        low-sample-size data and its application.
    """
    level = check_number("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, EigenvalueMethod)
    component = check_integer("component", component, 0)
    if component and method == "cross_data":
        raise ValueError(
            f"method='cross_data' models the first component alone; for component={component} use 'robust'."
        )
    asked = _Asked(level, method, component)
    with opened(X, options, _NEEDS) as matrix:
        data = _read(matrix, component)
        if method != "cross_data":
            return _interval(data, asked)
        split = split_samples(data.cohort, choose_half(data.cohort, rng, first_half))
        singular_values, _ = cross_spectrum(data, split, 1)
        return spectral_space(data, 1).apply(_by_cross_data, asked, singular_values[..., :1], split)

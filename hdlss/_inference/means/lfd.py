"""The least favorable direction test of Wang and Xu."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from hdlss_backends import Array, record, to_host

from ..._conditions import first_true, happens, in_problem
from ..._docstrings import documented
from ..._errors import check_integer, warn
from ..._host import in_numpy, send
from ..._linalg import spectrum
from ..._linalg.limit_laws import largest_eigenvalue_tail
from ..._linalg.spikes import ratio_count
from ..._linalg.vectors import diagonal, epsilon, identity, positions, positive_signs, unit_rows, zero_unless
from ..._matrix import CentredMatrix, Needs, opened, read, spectral_space
from ..._matrix.prepared import Prepared
from ..._options import SCALING, ScalingOptions
from ..._random import generator
from ..._types import Data, Seed, Sheet, TestMethod
from ...warnings import ApproximationWarning
from ..assumptions import check_exchangeable
from ..resampling import LEVEL, Resampling, null_distribution, rank_among, relabellings
from ..spectrum.spike_count import MIN_RATIO, least_ratio
from .groups import Groups, inner_products, times
from .permutation import (
    RESAMPLING,
    MeanTestResult,
    Statistic,
    TestPlan,
    asymptotic_result,
    permutation_result,
    plan_test,
)

_CHECKING_RESAMPLES = 999


class Deferred(NamedTuple):
    compute: Callable[[], Array]


@record
@dataclass(frozen=True, eq=False, repr=False)
class LFDResult(MeanTestResult):
    """The result of `lfd_test`.

    Attributes:
        direction: The unit vector (..., d) along which the groups differ most with no spread within them.
            For prepared data it takes its pass when it is first used.
        standardized_statistic: The paper's Q, if asymptotic; otherwise None.
        n_spikes: The number of spikes used for Q, if asymptotic; otherwise None.
    """

    direction: Array
    standardized_statistic: Array | None
    n_spikes: Array | None

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if isinstance(value, Deferred):
            object.__setattr__(self, name, value := value.compute())
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}


def _too_few_features(data: CentredMatrix, count: int) -> ValueError:
    return ValueError(
        f"lfd_test needs at least n - 1 = {data.n_samples - 1} features that vary, but X has {count}. "
        "With so few features, use classical MANOVA, or schott_test."
    )


def _explain_rank(data: CentredMatrix, deficient: Array) -> ValueError:
    problem = first_true(deficient)[:-1]
    n_varying = int(to_host(data.n_varying)[problem][0])
    if n_varying < data.n_samples - 1:
        return _too_few_features(data, n_varying)
    if data.is_pairwise:
        return ValueError(
            "With missing='pairwise', these gaps leave the Gram matrix with eigenvalues that are not "
            "positive, and lfd_test must invert it. Use hdlss.manova."
        )
    gram = to_host(data.gram())[problem]
    lengths = np.diag(gram)[:, None] + np.diag(gram)
    duplicates = np.argwhere(np.triu(lengths - 2 * gram <= 100 * np.finfo(gram.dtype).eps * lengths, 1))
    if len(duplicates):
        pairs = "; ".join(f"{first} and {second}" for first, second in duplicates[:5])
        if data.cohort.samples.shown:
            pairs += f" (samples {data.cohort.samples.describe(duplicates[:5].ravel().tolist())})"
        return ValueError(
            f"lfd_test cannot use duplicate samples: rows {pairs}{in_problem(problem)}. Keep one of each."
        )
    return ValueError(
        f"The samples{in_problem(problem)} are linearly dependent, as after centring within batches, "
        "regressing "
        "out covariates, or with too few independent features. Test the data from before that step, "
        "with strata or with the covariates of hdlss.manova; "
        "for few features use classical MANOVA. Features in very different units need standardize=True."
    )


def _inverse_gram(data: CentredMatrix) -> Array:
    """The pseudo-inverse of the centred Gram matrix. (2.4) inverts the raw one, which may be singular."""
    degrees = data.n_samples - 1
    if data.n_features < degrees:
        raise _too_few_features(data, data.n_features)
    gram = data.gram()
    values = send(spectral_space(data).eigenvalues(), data.like)
    if happens(values[..., -1:] == 0):
        raise _explain_rank(data, values[..., -1:] == 0)
    if happens(values[..., -1] < 500 * epsilon(values) * values[..., 0]):
        raise ValueError(
            "The samples are nearly dependent, so rounding leaves few right digits in the statistic. Use "
            "float64, or standardize=True, and remove near duplicates."
        )
    # Filling the one null direction, along which no contrast lies, makes the matrix invertible.
    return data.backend.linalg("inv", gram + 1 / data.n_samples)


def _smallest_eigenvalue(data: CentredMatrix, matrices: Array) -> Array:
    """Of symmetric matrices. For 2 x 2 it is the determinant over the largest, which cancels least."""
    xp = data.xp
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] > 2:
        return data.backend.linalg("eigvalsh", matrices)[..., 0]
    first = matrices[..., 0, 0]
    second = matrices[..., 1, 1]
    between = matrices[..., 0, 1]
    largest = (first + second) / 2 + xp.sqrt(((first - second) / 2) ** 2 + between**2)
    return (first * second - between**2) / largest


def _standardize(
    data: CentredMatrix, groups: Groups, statistic: Array, n_spikes: int | None, min_ratio: float | None
) -> tuple[Array, Array]:
    """The paper's Q, and the number of spikes that it uses."""
    xp = data.xp
    degrees = data.n_samples - groups.count
    basis = groups.within_basis()
    within = basis @ data.gram() @ basis.mT
    values = spectrum.eigenvalues(within)
    count = ratio_count(values, least_ratio(min_ratio, data.n_samples))
    if n_spikes is not None:
        count = xp.full_like(count, n_spikes)
    noise_trace = (
        xp.sum(zero_unless(positions(degrees, values) >= count[..., None], values), axis=-1) / degrees
    )
    # The leave-two-out products w_ij, from one inverse.
    inverse = data.backend.linalg("inv", within)
    lengths = diagonal(inverse)
    off_diagonal = identity(degrees, inverse) == 0
    determinants = xp.where(off_diagonal, lengths[..., :, None] * lengths[..., None, :] - inverse**2, 1.0)
    squared_trace = xp.sum(zero_unless(off_diagonal, inverse / determinants) ** 2, axis=(-2, -1)) / (
        degrees * (degrees - 1)
    )
    noise_features = data.n_varying[..., 0] - xp.astype(count, data.dtype)
    return (statistic - (noise_features - degrees) / noise_features * noise_trace) / xp.sqrt(
        squared_trace
    ), count


def _warn_unless_confirmed(
    groups: Groups, plan: TestPlan, statistic: Statistic, observed: Array, pvalue: Array
) -> None:
    """The limit is often too liberal, and permutations are cheap, so they check a significant p-value."""
    if not happens(pvalue <= LEVEL):
        return
    resamples = relabellings(groups.codes, plan.strata, Resampling(_CHECKING_RESAMPLES, generator(0)))
    null = null_distribution(observed[..., None], resamples, statistic, at_once=100)
    if happens((pvalue <= LEVEL) & (rank_among(observed[..., None], null, resamples)[..., 0] > 1.5 * LEVEL)):
        warn(
            ApproximationWarning,
            "The asymptotic p-value is below 0.05, but that of permutations is not, so the limit does not "
            "hold for this data. Use method='permutation'.",
        )


def _direction(data: CentredMatrix, weights: Array) -> Array:
    with data.backend.computing(data.like, (*data.stack, data.n_samples, data.n_features)):
        direction = unit_rows(data.combine_samples(weights))
        return data.cohort.output((direction * positive_signs(direction))[..., 0, :])


@documented(RESAMPLING, MIN_RATIO)
def lfd_test(
    X: Data,
    groups: Sheet,
    *,
    method: TestMethod = "permutation",
    n_resamples: int = 9999,
    rng: Seed = None,
    strata: Sheet = None,
    n_spikes: int | None = None,
    min_ratio: float | None = None,
    **options: Unpack[ScalingOptions],
) -> LFDResult:
    """Test whether groups differ in mean, along the least favorable direction (Wang and Xu, 2.3).

    It projects the variation within groups away, and so stays powerful when features are strongly
    correlated. It needs at least n - 1 features and no duplicate samples.

    Args:
        method: `"permutation"`, or the paper's `"asymptotic"` form, which does not hold its level.
        n_spikes: For the asymptotic form, instead of the paper's estimate.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.make_two_class_mixture(20, 200, rng=0)
        >>> print(hdlss.lfd_test(data.X, data.y, n_resamples=999, rng=0).pvalue)
        0.001

    References:
        Wang and Xu (2021), Statistica Sinica 31, 723-747.
    """
    with opened(X, options, Needs(SCALING, variances=True, purpose="test")) as data:
        labels = Groups(data, groups, "lfd_test", smallest=2)
        plan = plan_test(labels, method, n_resamples, rng, strata)
        data = read(data, gram=True)
        if n_spikes is not None and not plan.asymptotic:
            raise ValueError(
                "n_spikes belongs to the asymptotic form; pass method='asymptotic' or leave it out."
            )
        if min_ratio is not None and (n_spikes is not None or not plan.asymptotic):
            raise ValueError(
                "min_ratio counts the spikes of the asymptotic form; pass method='asymptotic' and no "
                "n_spikes."
            )
        if n_spikes is not None and check_integer("n_spikes", n_spikes, 0) >= data.n_samples - labels.count:
            raise ValueError(
                f"n_spikes must be below n - k = {data.n_samples - labels.count}, not {n_spikes}."
            )
        inverse = _inverse_gram(data)
        variance = data.unit**2

        def reduced(assignments: Array) -> Array:
            contrasts = labels.contrasts(assignments)
            return inner_products(times(contrasts, inverse), contrasts)

        def statistic(assignments: Array) -> Array:
            return variance / _smallest_eigenvalue(data, reduced(assignments))

        standardized = count = None
        if plan.asymptotic:
            check_exchangeable(data, labels.codes, plan.strata)
            observed = statistic(labels.observed())[..., 0]
            standardized, count = _standardize(data, labels, observed / variance[..., 0], n_spikes, min_ratio)
            tail = functools.partial(largest_eigenvalue_tail, size=labels.count - 1)
            result = asymptotic_result(data, observed, in_numpy(tail, standardized))
            _warn_unless_confirmed(labels, plan, statistic, observed, result.pvalue)
            standardized = data.cohort.output(standardized)
        else:
            result = permutation_result(data, labels, plan, statistic)
        best = spectrum.eigenpairs(-reduced(labels.observed())[..., 0, :, :], 1).vectors
        find = functools.partial(
            _direction, data, best @ labels.contrasts(labels.observed())[:, 0, :] @ inverse
        )
        shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        # Prepared data is read once, unless the direction is asked for.
        later = (
            isinstance(X, Prepared)
            and data.backend.readable(inverse)
            and not data.backend.tracks_gradient(inverse)
        )
        direction = Deferred(find) if later else find()
        return LFDResult(**shared, direction=direction, standardized_statistic=standardized, n_spikes=count)

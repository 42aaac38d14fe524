"""Which features load on a component."""

from dataclasses import dataclass, field
from typing import Unpack

from hdlss_backends import Array, Block, Partial, record, to_host
from hdlss_backends.operations import left

from ..._conditions import happens, name_components
from ..._decomposition.counts import COMPONENTS, Count, read_and_count
from ..._decomposition.steps import check_rank
from ..._docstrings import documented
from ..._errors import warn
from ..._labels import tables
from ..._linalg import spikes
from ..._linalg.multiplicity import qvalues
from ..._linalg.tails import log_f_tail
from ..._linalg.vectors import divide_or_zero, positions, positive_signs, sqrt_or_zero, zero_unless
from ..._matrix import Needs, opened, spectral_space
from ..._names.names import Labels
from ..._options import DataOptions
from ..._results import STATIC, Result
from ..._samples.cohort import Cohort
from ..._samples.space import SampleSpace
from ..._types import Data, Frame
from ...warnings import MixedComponentsWarning, NoSignalWarning


@record
@dataclass(frozen=True, eq=False, repr=False)
class LoadingTestsResult(Result):
    """The result of `loading_tests`. Each array is (..., m, d).

    Attributes:
        statistic: t, with the sign that the feature has in `pca`'s component.
        pvalue: Two-sided, and not adjusted.
        qvalue: Benjamini and Hochberg's, within each component.
        feature_names: A tuple of d names, or None.
    """

    statistic: Array
    pvalue: Array
    qvalue: Array
    feature_names: Labels | None = field(metadata=STATIC)

    @property
    def _stack(self) -> tuple[int, ...]:
        return tuple(self.statistic.shape[:-2])

    def feature_table(self, *, as_given: bool = False) -> Frame:
        """A pandas frame, indexed by the features' names, with columns such as `qvalue_0`."""
        self._require_one("A table holds")
        arrays = {name: to_host(getattr(self, name)) for name in ("statistic", "pvalue", "qvalue")}
        columns = {
            f"{name}_{i}": rows[i] for i in range(self.statistic.shape[0]) for name, rows in arrays.items()
        }
        return tables.table(columns, self.feature_names, "feature", None, as_given)


def _t_statistics(block: Block, *, vectors: Array, pulls: Array, mixing: Array) -> Partial:
    coordinates = left(block, vectors)
    own = coordinates[..., : pulls.shape[-2], :]
    squares = coordinates * coordinates
    # (C3) t = c_j / ((1 + pull) sqrt(variance)), where c holds the coordinates.
    statistic = divide_or_zero(own, (1 + pulls @ squares) * sqrt_or_zero(mixing @ squares))
    return Partial({}, {"own": own, "statistic": statistic})


def _warn_of_doubts(cohort: Cohort, values: Array, count: int, n_spikes: Array) -> None:
    index = positions(min(count + 1, cohort.max_rank), values)
    close = spikes.separations(values, cohort.degrees, index.shape[0])[..., :count, :] < spikes.MIXING
    unseen = index[:count] >= n_spikes
    if happens(unseen):
        warn(
            NoSignalWarning,
            f"Nothing stands out of the noise in {name_components(unseen)}; use fewer components.",
        )
    mixed = cohort.xp.any(close & (index != index[:count, None]), axis=-1) & ~unseen
    if happens(mixed):
        warn(
            MixedComponentsWarning,
            f"Sampling mixes {name_components(mixed)} with a neighbour of nearly the same eigenvalue, so few "
            "features can be shown to load on one alone. Read close components together.",
        )


def _perturbation(space: SampleSpace, count: int) -> tuple[Array, Array, Array]:
    """Return all the score vectors, and two sets of weights (..., m, rank) for a feature's squares on them.

    The first gives the feature's own pull on each tested component, and the second its noise variance.
    """
    vectors = space.eigenpairs(space.max_rank).vectors
    values = space.eigenvalues()
    vectors = zero_unless(values[..., None] > 0, vectors)  # Beyond the rank, rounding would choose them.
    check_rank(space, values[..., :count], "the centred data")
    n_spikes = spikes.tracy_widom_count(values)[..., None]
    _warn_of_doubts(space, values, count, n_spikes)

    index = positions(space.max_rank, values)
    is_other = index != index[:count, None]
    own = values[..., :count, None]
    inverse_gaps = divide_or_zero(1.0, zero_unless(is_other, space.xp.abs(own - values[..., None, :])))

    # (C4) The pull weighs c_k^2 by 1 / (m |l_j - l_k|). The variance weighs it by g_k / (m - 1), where g_k is
    # (l_j / (l_j - l_k))^2 for a spike, and else 1.
    is_spike = ((index < n_spikes) | (index < count))[..., None, :]
    mixing = zero_unless(is_other, space.xp.where(is_spike, (own * inverse_gaps) ** 2, 1.0))
    return vectors, inverse_gaps / space.degrees, mixing / (space.degrees - 1)


@documented(COMPONENTS)
def loading_tests(X: Data, n_components: Count = 2, **options: Unpack[DataOptions]) -> LoadingTestsResult:
    """Test whether each feature loads on each leading component of the population.

    It allows for a feature's own pull on a component, and for the mixing of spikes, so that the features
    of another component do not pass. It is an approximation, and errs on the safe side.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> result = hdlss.loading_tests(data.X, 1, feature_names=data.feature_names)
        >>> result.feature_table().columns.tolist()
        ['statistic_0', 'pvalue_0', 'qvalue_0']

    References:
        Chung and Storey (2015), Bioinformatics 31, doi:10.1093/bioinformatics/btu674.
    """
    with opened(X, options, Needs(variances=True, spectrum=True, gaps="filled")) as matrix:
        matrix.cohort.require_samples(4, "Testing loadings")
        data, count = read_and_count(matrix, n_components, matrix.degrees - 1)
        data.require_filled_gaps("loading_tests")
        xp = data.xp
        vectors, pulls, mixing = spectral_space(data, data.cohort.max_rank).apply(_perturbation, count)
        shared = {"vectors": data.model.adjoint(vectors), "pulls": pulls, "mixing": mixing}
        found = data.for_each_centred(_t_statistics, shared)
        varies = data.variances[..., None, :] > 0
        statistic = data.cohort.output(zero_unless(varies, found["statistic"] * positive_signs(found["own"])))
        one = xp.ones_like(statistic[..., :1])
        pvalues = xp.exp(log_f_tail(statistic**2, one, one * (data.degrees - 1)))
        least = float(xp.finfo(statistic.dtype).smallest_normal)
        pvalue, qvalue = (
            data.cohort.output(xp.clip(p, least, 1.0)) for p in (pvalues, qvalues(pvalues, varies))
        )
        return LoadingTestsResult(statistic, pvalue, qvalue, data.features.shown)

"""Bias-adjusted scores for new samples: Lee, Zou and Wright, and Dey and Lee (2019)."""

from typing import Unpack

from .._conditions import happens, name_components
from .._docstrings import documented
from .._errors import check_choice, check_integer, warn
from .._host import is_small, on_host_if
from .._linalg.shrinkage import NEIGHBOURS, Shrinkage, estimate_shrinkage
from .._matrix import CentredMatrix, DataMatrix, Needs, analyse, spectral_space
from .._options import FIT, FitOptions
from .._samples.space import SampleSpace
from .._types import Data, ShrinkageMethod
from ..warnings import NoSignalWarning
from .counts import COMPONENTS, Count, read_and_count
from .finish import decompose
from .no_signal import warn_if_noise
from .results import BiasAdjustedResult
from .steps import Axes, ordinary_axes, principal_axes


def _warn_of_undetected(found: Shrinkage) -> None:
    if happens(~found.detected):
        warn(
            NoSignalWarning,
            f"Below the detection edge: {name_components(~found.detected)}. Such a component cannot be told "
            "from noise, so it gets the noise's variance and no correction; use fewer components.",
        )


def fit_bias_adjusted(
    data: CentredMatrix,
    count: int,
    method: ShrinkageMethod,
    n_spikes: int | None,
) -> BiasAdjustedResult:
    if n_spikes is not None and check_integer("n_spikes", n_spikes, count) >= data.degrees:
        raise ValueError(f"n_spikes must be at most {data.degrees - 1}, to leave an eigenvalue of noise.")

    def find_axes(some: CentredMatrix) -> Axes:
        # Calibration needs only the directions of its refits.
        return _adjusted_axes(data, count, method, n_spikes) if some is data else ordinary_axes(some, count)

    return decompose(data, "bias_adjusted_pca", find_axes, BiasAdjustedResult)


def _shrinkage(
    space: SampleSpace,
    n_vectors: int,
    count: int,
    method: ShrinkageMethod,
    n_spikes: int | None,
) -> Shrinkage:
    vectors = space.eigenpairs(n_vectors).vectors
    arrays = (space.eigenvalues(), vectors, space.model.freedom, space.n_varying)
    found = on_host_if(is_small(vectors), estimate_shrinkage, *arrays, space.degrees, count, method, n_spikes)
    _warn_of_undetected(found)
    warn_if_noise(space)
    return found


def _adjusted_axes(data: CentredMatrix, count: int, method: ShrinkageMethod, n_spikes: int | None) -> Axes:
    n_vectors = (
        data.cohort.max_rank if method == "jackknife" else min(count + NEIGHBOURS, data.cohort.max_rank)
    )
    space = spectral_space(data, n_vectors)
    space.eigenpairs(n_vectors)  # One decomposition then serves the axes too.
    axes = principal_axes(data, space, count)
    found = space.apply(_shrinkage, n_vectors, count, method, n_spikes)
    fields = {
        "shrinkage": data.xp.where(
            found.detected, data.xp.clip(found.factors * axes.attenuation, None, 1.0), 1.0
        ),
        "raw_shrinkage": found.raw,
        "direction_cosine": found.cosine * axes.attenuation,
        "score_correlation": found.correlation,
        "detected": found.detected,
        "mixed": found.mixed,
    }
    return axes._replace(values=found.eigenvalues, fields=fields)


@documented(COMPONENTS)
def bias_adjusted_pca(
    X: Data,
    n_components: Count = 2,
    *,
    method: ShrinkageMethod = "jackknife",
    n_spikes: int | None = None,
    **options: Unpack[FitOptions],
) -> BiasAdjustedResult:
    """PCA whose `transform` undoes the shrinkage of new samples toward zero (Lee, Zou and Wright).

    Components and scores are those of `pca`. Each eigenvalue is that of `pca` times its factor, held in
    descending order. A component below the detection edge gets the noise's variance, and a warning.

    Args:
        n_components: At most n - 2; or `"auto"`; or a share of the variance, as for `pca`.
        method: `"jackknife"` is the paper's leave-one-out factor, computed exactly with no refit, and
            pooled over components with close eigenvalues.
            `"spiked"` is the paper's formula for white noise. `"general"` is Dey and Lee's, for any noise.
        n_spikes: How many eigenvalues are signal, when the noise is estimated from the others. The jackknife
            needs it only for its cosines and correlations. By default `"spiked"` takes all that are
            detected, and the others the count of `count_spikes`, or at least the component's own rank.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> fit = hdlss.bias_adjusted_pca(X[:48], 1)
        >>> print(fit.shrinkage.round(2), fit.transform(X[48:]).shape)
        [0.75] (16, 1)

    References:
        Lee, Zou and Wright (2010), Annals of Statistics 38, doi:10.1214/10-AOS821.

        Dey and Lee (2019), Journal of Multivariate Analysis 173, doi:10.1016/j.jmva.2019.02.007.
    """
    check_choice("method", method, ShrinkageMethod)

    def fit(matrix: DataMatrix) -> BiasAdjustedResult:
        data, count = read_and_count(matrix, n_components, matrix.degrees - 1)
        return fit_bias_adjusted(data, count, method, n_spikes)

    return analyse(X, options, Needs(FIT, variances=True, spectrum=True), fit)

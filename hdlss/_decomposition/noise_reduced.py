"""The noise-reduction method: Yata and Aoshima, Section 2.3."""

from typing import Unpack

from hdlss_backends import Array

from .._docstrings import documented
from .._matrix import CentredMatrix, DataMatrix, Needs, analyse, leading_space
from .._matrix.dependence import warn_if_path
from .._options import FIT, FitOptions
from .._samples.space import SampleSpace
from .._types import Data
from .counts import COMPONENTS, Count, read_and_count
from .finish import decompose
from .no_signal import warn_if_noise
from .results import PCAResult
from .steps import Axes, leading_eigenpairs, noise_reduced_eigenvalues


def _noise_reduced_weights(space: SampleSpace, count: int) -> tuple[Array, Array, Array]:
    """Return the eigenvalues (1.3), the samples' weights in each direction, and their scores on it."""
    sample_values, vectors = leading_eigenpairs(space, count)
    values = noise_reduced_eigenvalues(space, sample_values)
    warn_if_noise(space)
    weights = vectors / space.xp.sqrt(space.degrees * values)[..., None]
    scores = space.degrees * sample_values[..., None] * weights
    return values, weights, scores


def noise_reduced_axes(data: CentredMatrix, count: int) -> Axes:
    """Take steps 1 to 3 of Section 3.2."""
    values, weights, scores = leading_space(data, count).apply(_noise_reduced_weights, count)
    return Axes(values, data.combine_samples(weights), scores)


@documented(COMPONENTS)
def noise_reduced_pca(
    X: Data,
    n_components: Count = 2,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """PCA with the noise taken out of its eigenvalues (Yata and Aoshima, equation 1.3).

    The directions are those of `pca`, lengthened so that their inner product with the true ones is
    near one. At most n - 2 components exist.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.noise_reduced_pca(X, 2).eigenvalues.round())
        [271.  77.]

    References:
        Yata and Aoshima (2012), Journal of Multivariate Analysis 105, doi:10.1016/j.jmva.2011.09.002.
    """

    def fit(matrix: DataMatrix) -> PCAResult:
        data, count = read_and_count(matrix, n_components, matrix.degrees - 1)
        warn_if_path(data)
        return decompose(data, "noise_reduced_pca", lambda data: noise_reduced_axes(data, count), PCAResult)

    return analyse(X, options, Needs(FIT), fit)

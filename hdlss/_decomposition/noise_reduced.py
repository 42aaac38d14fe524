"""The noise-reduction method: Yata and Aoshima, Section 2.3."""

from typing import Any, Unpack

from .._docstrings import documented
from .._matrix import CentredMatrix, Needs, centred
from .._options import FIT, FitOptions
from .counts import COMPONENTS, Count, choose_count
from .finish import decompose
from .no_signal import warn_if_noise
from .results import PCAResult
from .steps import Axes, leading_eigenpairs, noise_reduced_eigenvalues


def noise_reduced_axes(data: CentredMatrix, count: int) -> Axes:
    """Steps 1 to 3 of Section 3.2."""
    small = data if data.knows_variances or data.may_iterate else data.nearby()
    sample_values, vectors = leading_eigenpairs(small, count)
    values = noise_reduced_eigenvalues(small, sample_values)
    warn_if_noise(small)
    weights = vectors / small.xp.sqrt(data.degrees * values)[..., None]
    scores = data.degrees * sample_values[..., None] * weights
    return Axes(data.returned(values), data.combine_samples(data.returned(weights)), data.returned(scores))


@documented(COMPONENTS)
def noise_reduced_pca(
    X: Any,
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
    with centred(X, options, Needs(FIT, takes_view=True)) as data:
        count = choose_count(data, n_components, data.degrees - 1)
        return decompose(data, "noise_reduced_pca", lambda data: noise_reduced_axes(data, count), PCAResult)

"""Ordinary principal component analysis."""

from typing import Any, Unpack

from .._docstrings import documented
from .._matrix import Needs, centred
from .._options import FIT, FitOptions
from .counts import COMPONENTS, Count, choose_count
from .finish import decompose
from .results import PCAResult
from .steps import principal_axes


@documented(COMPONENTS)
def pca(
    X: Any,
    n_components: Count = 2,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """Ordinary PCA, exact, through the smaller of the Gram and covariance matrices.

    In wide data its eigenvalues are too large and its directions are noisy. It is the baseline.

    Args:
        n_components: At most min(n - 1, d), or `"auto"` for the count of `count_spikes`.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.pca(X, 2).eigenvalues.round())
        [338. 142.]

    References:
        Pearson (1901), Philosophical Magazine 2, doi:10.1080/14786440109462720.
    """
    with centred(X, options, Needs(FIT, takes_view=True)) as data:
        count = choose_count(data, n_components)
        return decompose(data, "pca", lambda data: principal_axes(data, count), PCAResult)

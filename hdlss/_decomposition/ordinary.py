"""Ordinary principal component analysis."""

from typing import Unpack

from .._docstrings import documented
from .._matrix import DataMatrix, Needs, analyse
from .._options import FIT, FitOptions
from .._types import Data
from .counts import COMPONENTS, Count, read_and_count
from .finish import decompose
from .results import PCAResult
from .steps import ordinary_axes


@documented(COMPONENTS)
def pca(
    X: Data,
    n_components: Count = 2,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """Ordinary PCA, exact, through the smaller of the Gram and covariance matrices.

    In wide data its eigenvalues are too large and its directions are noisy. It is the baseline.

    Args:
        n_components: At most min(n - 1, d), or `"auto"` for the count of `count_spikes`. A float between 0
            and 1 asks for the fewest components that explain more than that share of the variance.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.pca(X, 2).eigenvalues.round())
        [338. 142.]

    References:
        Pearson (1901), Philosophical Magazine 2, doi:10.1080/14786440109462720.
    """

    def fit(matrix: DataMatrix) -> PCAResult:
        data, count = read_and_count(matrix, n_components)
        return decompose(data, "pca", lambda data: ordinary_axes(data, count), PCAResult)

    return analyse(X, options, Needs(FIT), fit)

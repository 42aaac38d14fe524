"""PCA with a fixed threshold: (1.4) and (1.5) of Yata and Aoshima, after Shen, Shen and Marron (2013)."""

from typing import Unpack

from ..._docstrings import documented
from ..._errors import check_number
from ..._linalg.thresholds import at_least
from ..._linalg.vectors import unit_rows, zero_unless
from ..._matrix import CentredMatrix, Needs, leading_space, opened
from ..._options import FIT, FitOptions
from ..._types import Data
from ..counts import COMPONENTS, Count, read_and_count
from ..finish import decompose
from ..no_signal import warn_if_noise
from ..results import PCAResult
from ..steps import Axes, principal_axes


@documented(COMPONENTS)
def thresholded_pca(
    X: Data,
    n_components: Count = 2,
    *,
    threshold: float = 0.05,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """The directions of `pca` without their small entries, at unit length (Yata and Aoshima, 1.5).

    The eigenvalues are those of `pca`.

    Args:
        threshold: Entries of smaller magnitude become zero. The largest entry always stays.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_single_feature_spikes(rng=0).X  # features 0 and 1 are spikes
        >>> print(hdlss.thresholded_pca(X, 2, threshold=0.1).support_size)
        [1 1]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    threshold = check_number("threshold", threshold, 0, ends="[)")

    def find_axes(data: CentredMatrix) -> Axes:
        space = leading_space(data, count)
        values, directions, *_ = principal_axes(data, space, count)
        warn_if_noise(space)
        magnitudes = data.xp.abs(directions)
        level = data.xp.clip(data.xp.max(magnitudes, axis=-1, keepdims=True), None, threshold)
        return Axes(values, unit_rows(zero_unless(at_least(magnitudes, level), directions)))

    with opened(X, options, Needs(FIT)) as matrix:
        data, count = read_and_count(matrix, n_components)
        return decompose(data, "thresholded_pca", find_axes, PCAResult)

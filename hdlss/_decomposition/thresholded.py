"""PCA with a fixed threshold: (1.4) and (1.5) of Yata and Aoshima, after Shen, Shen and Marron (2013)."""

from typing import Any, Unpack

from .._docstrings import documented
from .._errors import check_number
from .._linalg.thresholds import at_least
from .._linalg.vectors import unit_rows, zero_unless
from .._matrix import centred
from .._options import DataOptions
from .result import PCAResult
from .steps import COMPONENTS, Count, choose_count, finish, principal_axes


@documented(COMPONENTS)
def thresholded_pca(
    X: Any,
    n_components: Count = 2,
    *,
    threshold: float = 0.05,
    **options: Unpack[DataOptions],
) -> PCAResult:
    """The directions of `pca` without their small entries, at unit length (Yata and Aoshima, 1.5).

    The eigenvalues are those of `pca`.

    Args:
        threshold: Entries of smaller magnitude become zero. The largest entry always stays.
    """
    threshold = check_number("threshold", threshold, 0, ends="[)")
    with centred(X, options) as data:
        xp = data.xp
        values, directions, _ = principal_axes(data, choose_count(data, n_components))
        magnitudes = xp.abs(directions)
        level = xp.clip(xp.max(magnitudes, axis=-1, keepdims=True), None, threshold)
        directions = unit_rows(zero_unless(at_least(magnitudes, level), directions))
        return finish(
            data,
            "thresholded_pca",
            values,
            directions,
            data.project(directions, data.support(directions)),
            PCAResult,
        )

"""Automatic sparse PCA: Yata and Aoshima, Sections 3.2 and 5.1."""

from collections.abc import Sequence
from typing import Any, Unpack

from hdlss_backends import is_array, to_host

from ..._docstrings import documented
from ..._errors import check_number
from ..._linalg.thresholds import keep_mass
from ..._linalg.vectors import unit_rows
from ..._matrix import CentredMatrix, DataMatrix, Needs, analyse
from ..._options import FIT, FitOptions
from ..._types import Data
from ..counts import Count, read_and_count
from ..finish import decompose
from ..noise_reduced import noise_reduced_axes
from ..results import PCAResult
from ..steps import Axes

Omega = float | Sequence[float]


def _checked_omegas(omega: Any, count: int) -> list[float]:
    omega = to_host(omega).tolist() if is_array(omega) else omega
    if not isinstance(omega, (list, tuple)):
        return [check_number("omega", omega, 0, 1, "(]")] * count
    if len(omega) != count:
        raise ValueError(
            f"omega must be one value, or one for each of the {count} components, not {len(omega)}."
        )
    return [check_number("omega", value, 0, 1, "(]") for value in omega]


def fit_automatic_sparse(matrix: DataMatrix, n_components: Count, omega: Omega, normalize: bool) -> PCAResult:
    data, count = read_and_count(matrix, n_components, matrix.degrees - 1)
    mass = data.cohort.asarray([[share] for share in _checked_omegas(omega, count)])

    def find_axes(data: CentredMatrix) -> Axes:
        dense = noise_reduced_axes(data, count)
        masses = data.xp.broadcast_to(mass, (*dense.values.shape, 1))
        directions = keep_mass(dense.directions, masses)  # Steps 4 and 5, and (5.2).
        if normalize:  # Remark 5.
            directions = unit_rows(directions)
        return Axes(dense.values, directions)  # The scores (5.3) take a pass.

    return decompose(data, "automatic_sparse_pca", find_axes, PCAResult)


@documented()
def automatic_sparse_pca(
    X: Data,
    n_components: Count = 2,
    *,
    omega: Omega = 1.0,
    normalize: bool = False,
    **options: Unpack[FitOptions],
) -> PCAResult:
    """Sparse directions and noise-reduced eigenvalues, with no threshold to tune (Yata and Aoshima).

    Each noise-reduced direction keeps its largest entries, until their squares sum to `omega`. Entries
    that tie with the last are kept too.

    Args:
        n_components: At most n - 2; or `"auto"`; or a share of the variance, as for `pca`.
        omega: In (0, 1]; one value, or one for each component. At 1 the components estimate the true
            directions. Smaller values keep only their strongest features.
        normalize: Whether to scale the components to unit length. Otherwise their squared length is
            just above `omega`.

    Examples:
        >>> import hdlss
        >>> data = hdlss.datasets.load_leukemia(balanced=True)
        >>> print(hdlss.automatic_sparse_pca(data.X, 2, omega=0.1).support_size)
        [17 50]

    References:
        Yata and Aoshima (2025), Statistica Sinica 35, doi:10.5705/ss.202022.0319.
    """
    return analyse(
        X, options, Needs(FIT), lambda matrix: fit_automatic_sparse(matrix, n_components, omega, normalize)
    )

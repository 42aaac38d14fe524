"""Eigenvalues alone, for a loss that must stay finite on any minibatch."""

from typing import Any, Unpack

from hdlss_backends import Array

from ..._docstrings import documented
from ..._errors import check_integer
from ..._linalg import spectrum
from ..._matrix import Needs, centred
from ..._options import DataOptions


@documented()
def eigenvalues(
    X: Any, n_components: int = 2, *, noise_reduced: bool = True, **options: Unpack[DataOptions]
) -> Array:
    """The leading eigenvalues (..., m), with finite values and gradients whatever the rank and the ties.

    A decomposition refuses a component that has no direction. Here such a component, and one beyond what
    the samples allow, has the eigenvalue 0.

    Args:
        n_components: How many to give.
        noise_reduced: Whether to give those of `noise_reduced_pca`, or those of `pca`.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.eigenvalues(X).round(), hdlss.eigenvalues(0 * X))
        [271.  77.] [0. 0.]

    References:
        Yata and Aoshima (2012), Journal of Multivariate Analysis 105, doi:10.1016/j.jmva.2011.09.002.
    """
    count = check_integer("n_components", n_components, 1)
    with centred(X, options, Needs(allows_constant=True)) as data:
        xp = data.xp
        found = max(1, min(count, data.max_rank, data.degrees - noise_reduced))
        values = data.eigenpairs(found).values
        if noise_reduced:
            values = (
                spectrum.noise_reduced(values, data.total_variance, data.degrees)
                if data.degrees > 1
                else 0 * values
            )
        padding = xp.broadcast_to(xp.zeros_like(values[..., :1]), (*data.stack, count - found))
        return data.output(xp.concat([xp.clip(values, 0.0, None), padding], axis=-1) * data.unit**2)

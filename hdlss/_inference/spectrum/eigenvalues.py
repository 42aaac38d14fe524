"""Eigenvalues alone, for a loss that must stay finite on any minibatch."""

from typing import Unpack

from hdlss_backends import Array

from ..._docstrings import documented
from ..._errors import check_integer, check_switch
from ..._linalg import spectrum
from ..._linalg.vectors import divide_or_zero, expanded, positions, zero_unless
from ..._matrix import Needs, leading_space, opened, read_for_eigenpairs
from ..._matrix.masks import Mask, apply_mask
from ..._options import DataOptions
from ..._samples.space import SampleSpace
from ..._types import Data


def _eigenvalues(
    space: SampleSpace, n_found: int, count: int, noise_reduced: bool, mask: Mask | None
) -> Array:
    """Return the first `n_found` eigenvalues in the data's units, padded with zeros to `count`."""
    xp = space.xp
    values = space.eigenpairs(n_found).values
    degrees = expanded(space.degrees if mask is None else space.beside(mask.degrees), values[..., :1])
    is_allowed = positions(n_found, values, values.dtype) < degrees - int(noise_reduced)
    if noise_reduced:
        values = spectrum.noise_reduced(values, space.total_variance, degrees)
    values = zero_unless(is_allowed, values * divide_or_zero(float(space.degrees), degrees))
    padding = xp.broadcast_to(xp.zeros_like(values[..., :1]), (*space.stack, count - n_found))
    return space.output(xp.concat([xp.clip(values, 0.0, None), padding], axis=-1) * space.unit**2)


@documented()
def eigenvalues(
    X: Data,
    n_components: int = 2,
    *,
    noise_reduced: bool = True,
    center: bool = True,
    **options: Unpack[DataOptions],
) -> Array:
    """The leading eigenvalues (..., m), with finite values and gradients whatever the rank and the ties.

    A decomposition refuses a component that has no direction. Here such a component, and one beyond what
    the samples allow, has the eigenvalue 0. `weights` may be a padding mask, also a traced one.

    Args:
        n_components: How many to give.
        noise_reduced: Whether to give those of `noise_reduced_pca`, or those of `pca`.
        center: Whether to subtract each feature's mean. Without that, they are second moments about zero.

    Examples:
        >>> import hdlss
        >>> X = hdlss.datasets.make_block_spikes(rng=0).X  # eigenvalues 257 and 65
        >>> print(hdlss.eigenvalues(X).round(), hdlss.eigenvalues(0 * X))
        [271.  77.] [0. 0.]

    References:
        Yata and Aoshima (2012), Journal of Multivariate Analysis 105, doi:10.1016/j.jmva.2011.09.002.
    """
    count = check_integer("n_components", n_components, 1)
    check_switch("center", center)
    X, given, mask = apply_mask(X, options, center)
    with opened(X, given, Needs(allows_constant=True, about_zero=mask is not None or not center)) as data:
        n_found = max(1, min(count, data.cohort.max_rank, data.degrees - noise_reduced))
        space = leading_space(read_for_eigenpairs(data, n_found), n_found)
        return space.apply(_eigenvalues, n_found, count, noise_reduced, mask)

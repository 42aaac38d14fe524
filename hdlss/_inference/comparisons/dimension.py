"""The effective dimension of the features, (tr S)^2 / tr(S^2), where S is their covariance.

The products of different samples give U, an unbiased tr(S^2). Each sample's product with itself gives its
energy D, which has the share s in the trace. Plain samples have s = 1 / n, and f = n - 1 degrees of freedom.
Then

    (S3)  N = (sum(s D)^2 - sum((s D)^2)) / (1 - sum(s^2)) + 2 U / (f (f - 1))
    (S4)  dimension = (N + E) / (U + E)

E holds the squares of any samples that are far larger than the rest, and is 0 in ordinary data.
"""

from typing import Unpack

from hdlss_backends import Array, namespace

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import warn
from ..._linalg.vectors import divide_or_zero, epsilon, expanded
from ..._matrix import CentredMatrix, Needs, opened, read
from ..._matrix.dependence import warn_if_path
from ..._matrix.masks import Mask, apply_mask
from ..._matrix.spaces import sample_space
from ..._options import DataOptions
from ..._types import Data
from ...warnings import InestimableWarning
from .unbiased import Selves, is_very_tall, large_rows, pairs_of, plain_selves, tall_form


def _participation_ratio(U: Array, selves: Selves, f: Array, has_pairs: Array) -> Array:
    """Return (S4), from the unbiased tr(S^2), which is U, and the degrees of freedom f. Each is (...,)."""
    xp = namespace(U)
    D, s = selves
    T = xp.sum(s * D, axis=-1)  # the trace
    # (S3) The squared trace, from pairs of different samples. The last term undoes their shared mean.
    N = divide_or_zero(T**2 - xp.sum((s * D) ** 2, axis=-1), 1 - xp.sum(s**2, axis=-1))
    N = N + divide_or_zero(2 * U, f * (f - 1))
    # (S4) The large samples' own squares count above and below.
    large = large_rows(selves)
    E = xp.sum(large.weights * large.excess**2, axis=-1)
    is_unknown = ~has_pairs | ((epsilon(T) * T) ** 2 >= U + E)
    ratio = (N + E) / xp.where(is_unknown | (T <= 0), 1.0, U + E)
    return xp.where(T <= 0, 0.0, xp.where(is_unknown, xp.nan, xp.clip(ratio, 1.0, None)))


def _sums(data: CentredMatrix, mask: Mask | None) -> tuple[Array, Array | float, Selves]:
    """Return the sum of the U-centred matrix's squares, twice the number of its free entries, and D and s."""
    if is_very_tall(data):
        tall = tall_form(data)
        n = data.n_samples
        return tall.times(tall), float(n * (n - 3)), plain_selves(tall.lengths[..., 0, :])
    matrix, free, selves = sample_space(data).apply(pairs_of, mask)
    warn_if_path(data)
    return data.xp.sum(matrix**2, axis=(-2, -1)), free, selves


@documented()
def effective_dimension(X: Data, **options: Unpack[DataOptions]) -> Array:
    """The participation ratio of the population, (tr S)^2 / tr(S^2), for each problem.

    The usual estimate cannot pass the number of samples. This one divides unbiased estimates of both, and is
    at most the number of features. A sample that is far larger than the rest counts as a direction. Samples
    that have collapsed to a point have the dimension 0. `weights` may be a padding mask, also a traced one.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> X = np.random.default_rng(0).standard_normal((40, 500))
        >>> print(round(hdlss.effective_dimension(X)))
        498

    References:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    X, given, mask = apply_mask(X, options)
    needs = Needs(allows_constant=True, about_zero=mask is not None, gaps="pairwise")
    with opened(X, given, needs) as unread:
        data = read(unread, gram=not is_very_tall(unread))
        xp = data.xp
        squares, free, selves = _sums(data, mask)
        free = expanded(free, squares)
        f = expanded(data.degrees if mask is None else mask.degrees[..., 0], squares)
        dimension = _participation_ratio(divide_or_zero(squares, free), selves, f, free >= 1)
        if happens(xp.isnan(dimension)):
            warn(InestimableWarning, "These samples show no covariance at all, so their dimension is NaN.")
        return data.cohort.output(xp.clip(dimension, None, float(data.n_features)))

"""The effective dimension of the features."""

from typing import Unpack

from hdlss_backends import Array

from ..._conditions import happens
from ..._docstrings import documented
from ..._errors import warn
from ..._linalg.vectors import diagonal, epsilon, expanded
from ..._matrix import Needs, opened, read
from ..._options import DataOptions
from ..._types import Data
from ...warnings import FewSamplesWarning
from .similarity import (
    is_very_tall,
    tall_form,
    u_centred,
)


@documented()
def effective_dimension(X: Data, **options: Unpack[DataOptions]) -> Array:
    """The participation ratio of the population, (tr S)^2 / tr(S^2), for each problem.

    The usual estimate cannot pass the number of samples. This one divides by an unbiased tr(S^2), and is at
    most the number of features. In a loss, a minibatch that has collapsed to a point has the dimension 0.

    Examples:
        >>> import numpy as np
        >>> import hdlss
        >>> X = np.random.default_rng(0).standard_normal((40, 500))
        >>> print(round(hdlss.effective_dimension(X)))
        498

    References:
        Szekely and Rizzo (2014), Annals of Statistics 42, doi:10.1214/14-AOS1255.
    """
    with opened(X, options, Needs(constant_data="allowed in a loss")) as unread:
        data = read(unread, gram=not is_very_tall(unread))
        xp = data.xp
        n = data.n_samples
        if is_very_tall(data):
            tall = tall_form(data)
            squares = tall.times(tall)
            free = float(n * (n - 3))
            trace = xp.sum(tall.lengths, axis=(-2, -1))
        else:
            matrix, free = u_centred(data)
            squares = xp.sum(matrix**2, axis=(-2, -1))
            trace = xp.sum(diagonal(data.gram()), axis=-1)
        trace = trace / data.degrees
        unknown = ((squares <= (n * epsilon(trace) * trace) ** 2) | (expanded(free, trace) < 1)) & (trace > 0)
        if happens(unknown):
            warn(
                FewSamplesWarning,
                "These samples show no covariance at all, so the dimension is given as the number of "
                "features.",
            )
        estimate = trace**2 * free / xp.where(unknown | (trace <= 0), 1.0, squares)
        # An unbiased tr(S^2) can come out smaller than any covariance of this trace allows.
        most = float(data.n_features)
        return data.cohort.output(xp.where(unknown, most, xp.clip(estimate, None, most)))

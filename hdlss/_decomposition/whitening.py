"""Each feature's noise variance, from what the other samples cannot predict of it.

Everything here is in closed form, so that it can be traced and needs no host read.
"""

from typing import NamedTuple

from hdlss_backends import Array, Partial, backend_of, namespace

from .._linalg.spectrum import eigenpairs
from .._linalg.vectors import count_true, diagonal, expanded, identity, zero_unless
from .._matrix import CentredMatrix

_LEAST_EXCESS = 1e-3  # of the logarithms' variance over chance: it bounds the prior's degrees of freedom


class Noise(NamedTuple):
    """Moderated variances (prior + squares) / degrees."""

    squares: Array  # (..., d)
    prior: Array  # (..., 1)
    degrees: Array  # (..., 1)

    @property
    def variances(self) -> Array:
        return (self.prior + self.squares) / self.degrees

    @property
    def factors(self) -> Array:
        """What whitens each feature."""
        return self.variances**-0.5


def moderate(squares: Array, degrees: int) -> Noise:
    """Smyth's (2004) estimator, by the first terms of its series. Constant features take no part."""
    xp, varies = namespace(squares), squares > 0
    count, logs = count_true(varies, squares.dtype), xp.log(xp.where(varies, squares / degrees, 1.0))
    mean = xp.sum(logs, axis=-1, keepdims=True) / count
    variance = xp.sum(zero_unless(varies, (logs - mean) ** 2), axis=-1, keepdims=True) / count
    strength = 1 + 2 / xp.clip(variance - 2 / (degrees - 1), _LEAST_EXCESS, None)
    return Noise(squares, strength * xp.exp(mean + 1 / degrees - 1 / strength), strength + degrees)


def total_spread(data: CentredMatrix) -> Noise:
    return moderate(data.variances * data.degrees, data.degrees)


def _squares(block: Array, *, rows: Array) -> Partial:
    return Partial({}, {"squares": backend_of(block).column_squares(rows @ block)})


def noise_of_features(data: CentredMatrix, root: Array) -> Noise:
    """From x' P x for each feature x, where P is `root`' `root`."""
    rows = data.model.adjoint(data.xp.astype(root, data.dtype))
    squares = data.for_each_centred(_squares, {"rows": rows})["squares"][..., 0, :]
    return moderate(zero_unless(data.variances > 0, squares), data.degrees)


def residual_eigenpairs(data: CentredMatrix, gram: Array) -> tuple[Array, Array]:
    """All those off the design, in the widest type.

    Lifting them keeps zero eigenvalues apart from its own.
    """
    xp, model = data.xp, data.model.changed(dtype=data.backend.widest_float(gram))
    gram = xp.astype(gram, model.dtype)
    lift = xp.mean(diagonal(gram), axis=-1, keepdims=True)
    values, vectors = eigenpairs(
        gram + lift[..., None] * model.remove(expanded(identity(data.n_samples, gram), gram)), data.degrees
    )
    return xp.clip(values - lift, 0.0, None), vectors
